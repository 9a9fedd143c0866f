"""The section [design]: `gprisk optimize`, and the other commands beside it."""

import csv
import io
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from tests.warned import warns

STUDY = """runs = "runs.csv"
[inputs]
load = { distribution = "normal", mean = 4, std = 1 }
price = 3
[design]
variables = { side = [1, 4] }
cost = "price * side^2"
max_risk = 0.1
[specs]
g = { lower = 0 }
[model]
kernel = "rbf"
hyperparameters = "mode"
directions = "axes"
transform = "none"
"""
AREA = 4 + stats.norm.isf(0.1)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runs = stats.qmc.Sobol(2, seed=0).random(32) * [8, 3] + [0, 1]
    table = np.column_stack([runs, runs[:, 1] ** 2 - runs[:, 0]])
    np.savetxt("runs.csv", table, delimiter=",", header="load,side,g", comments="")
    Path("study.toml").write_text(STUDY)


def edit(old, new):
    assert old in STUDY
    Path("study.toml").write_text(STUDY.replace(old, new))


def test_the_json_has_the_design_and_the_risk_at_it(cli_json):
    found = cli_json("optimize", "study.toml", "--plot", "costs.svg")
    design = found["design"]
    assert design["cost"] == pytest.approx(3 * AREA, rel=3e-3)
    assert design["point"] == {"side": pytest.approx((design["cost"] / 3) ** 0.5)}
    assert found["risk"]["mean"] == pytest.approx(stats.norm.sf(design["cost"] / 3 - 4), rel=0.01)
    assert (design["feasible"], found["verdict_code"]) == (True, "enough_runs")
    assert design["binding"] == {"specs": ["g"], "bounds": {}}
    targets, costs = design["tradeoff"]["max_risk"], design["tradeoff"]["cost"]
    assert costs == pytest.approx(3 * (4 + stats.norm.isf(targets)), rel=0.025)
    assert "Specs that bind: g" in Path("costs.svg").read_text()


def test_the_text_and_the_page_of_assess_lead_with_the_design(cli):
    status, out, _ = cli("assess", "study.toml", "--report", "page.html")
    assert status == 0
    assert out.splitlines()[2] == "The cheapest design that meets the target:"
    assert float(out.splitlines()[4].split()[1]) == pytest.approx(AREA**0.5, rel=2e-3)
    page = Path("page.html").read_text()
    assert page.index("The cheapest design") < page.index("Cost against risk") < page.index("Yield")


def test_a_target_that_cannot_be_met_has_its_verdict(cli_json):
    edit("[1, 4]", "[1, 2]")
    with warns("no_feasible_design"):
        found = cli_json("optimize", "study.toml")
    assert (found["design"]["feasible"], found["design"]["point"]) == (False, {"side": 2})
    assert found["risk"]["mean"] == pytest.approx(0.5, abs=0.01)
    assert found["verdict_code"] == "no_feasible_design"


def test_the_gate_is_the_bound_that_the_target_limits(cli):
    edit("max_risk = 0.1", "max_risk = 0.1\nper_spec = true")
    other = '[derived]\nh = "side^2 + load - 8"\n[specs]\nh = { lower = 0 }'
    Path("study.toml").write_text(Path("study.toml").read_text().replace("[specs]", other))
    status, out, err = cli("optimize", "study.toml", "--json", "--max-risk", 0.09)
    found = json.loads(out)
    assert found["risk"]["mean"] == pytest.approx(0.2, rel=0.05)
    assert found["gate"] == found["design"]["risk_bound"] <= 0.1
    assert (status, "The bound on the design's risk" in err) == (3, True)


def test_failures_beyond_the_runs_make_the_design_an_extrapolation(cli_json):
    edit("mean = 4", "mean = 9")
    with warns("outside_the_runs"):
        assert cli_json("optimize", "study.toml")["verdict_code"] == "extrapolation"


def test_suggest_aims_at_the_optimum(cli):
    rows = list(csv.DictReader(io.StringIO(cli("suggest", "study.toml", "-n", 2)[1])))
    assert list(rows[0]) == ["load", "price", "side"]
    assert [float(row["side"]) for row in rows] == pytest.approx([AREA**0.5] * 2, rel=0.01)


@pytest.mark.skipif(not shutil.which("awk"), reason="the simulator is written in awk")
def test_run_stops_at_the_optimum(cli_json):
    command = ["awk", 'BEGIN { printf "g = %.12g", ({{side}})^2 - ({{load}}) }']
    edit('runs = "runs.csv"', f"[simulator]\ncommand = {json.dumps(command)}")
    assert cli_json("check", "study.toml")["effects"]["side"]["g"] > 1
    found = cli_json("run", "study.toml")
    assert (found["stop_reason"], found["history"][-1]["feasible"]) == ("optimum", True)
    assert found["design"]["cost"] == pytest.approx(3 * AREA, rel=5e-3)


def test_the_example_is_sized_as_its_formula_says(cli, examples):
    assert "gprisk optimize mirror/sizing.toml" in cli("example", "mirror", "--name", "sizing")[2]
    status, out, _ = cli("suggest", "mirror/sizing.toml", "--runs", "mirror/runs.csv")
    (row,) = csv.DictReader(io.StringIO(out))
    assert (status, float(row["w"]) * float(row["l"])) == (0, pytest.approx(11.44, rel=0.03))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("[1, 4]", "[4, 1]", "line 6, design.variables.side: give its lower bound"),
        ("side^2", "sid^2", "line 7, design.cost: "),
        ("side^2", "load", '"load" is neither a variable nor a constant'),
        ("price * side^2", "price", "it names no variable"),
        ("side^2", "log(side - 2)", "line 7, design.cost: the cost has no value at side = 1"),
        ("max_risk = 0.1", "", "with a cost and no max_risk"),
        ("max_risk = 0.1", "max_risk = 10", "line 8, design.max_risk: 10 is not between"),
        ("price = 3", 'side = { distribution = "poisson", mean = 2 }', "separate values"),
        ("[specs]", "[corners]\nhot = { side = 2 }\n[specs]", "a setting of the corners"),
        ("[specs]", '[curve]\nalong = "side"\nlower = 1\nupper = 2\n[specs]', "beside [design]"),
        (STUDY[STUDY.index("[design]") : STUDY.index("[specs]")], "", "Add [design]"),
    ],
)
def test_mistakes_name_their_place(cli, old, new, words):
    edit(old, new)
    status, _, err = cli("optimize", "study.toml")
    assert (status, words in err) == (2, True), err
