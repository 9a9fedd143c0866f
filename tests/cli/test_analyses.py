"""Curves, drivers, decisions, measured and correlated inputs, and groups, from study files."""

import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr, ndtri

import gprisk
from benchmarks.harness import SINGLE_FIT
from tests.warned import warns

NORMAL = '{ distribution = "normal", mean = 0, std = 1 }'
CURVE = '[curve]\nalong = "a"\nlower = -4\nupper = 4\npoints = 9\n'


@pytest.fixture(autouse=True)
def runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    laws = {"a": stats.uniform(-5, 10), "u": stats.norm(), "v": stats.norm()}
    table = pd.DataFrame(gprisk.Inputs(laws).design(24).numpy(), columns=list(laws))
    table.assign(y=table.sum(axis=1), z=table.u + table.v).to_csv("runs.csv", index=False)
    return table


def study(top="", inputs=f"u = {NORMAL}\nv = {NORMAL}", spec="z = { upper = 2 }", rest=""):
    model = '[model]\nhyperparameters = "mode"'
    text = f'runs = "runs.csv"\n{top}\n[inputs]\n{inputs}\n[specs]\n{spec}\n{model}\n{rest}'
    Path("s.toml").write_text(text)
    return "s.toml"


def test_a_curve_as_json_text_and_plot(cli, cli_json):
    curve = cli_json("curve", study(spec="y = { upper = 0 }", rest=CURVE), "--plot", "c.png")[
        "curve"
    ]
    np.testing.assert_allclose(curve["mean"], ndtr(np.arange(-4, 5) / 2**0.5), atol=0.002)
    assert curve["a90"] == pytest.approx(2**0.5 * ndtri(0.9), abs=0.03)
    assert curve["a50"] < curve["a90"] < curve["a90_95"]
    assert Path("c.png").read_bytes().startswith(b"\x89PNG")
    out = cli("curve", study(spec="y = { upper = 3 }", rest=CURVE), "--samples", 999)[1]
    assert re.search(r"This model +[23]\.\d+ +not reached +not reached", out)
    assert "Add [curve]" in cli("curve", study())[2]


def test_drivers_in_a_designers_words(cli, cli_json):
    result = cli_json("sensitivity", study(), "--delta", -0.5, "--delta", 1)
    ratios = ndtr((np.array([-0.5, 1]) - 2) / 2**0.5) / ndtr(-(2**0.5))
    assert result["pli"]["inputs"]["u"]["index"] == pytest.approx(
        [1 - 1 / ratios[0], ratios[1] - 1], rel=0.01
    )
    assert result["sobol"]["z"]["v"]["first"] == pytest.approx(0.5, abs=0.004)
    assert re.search(
        r"(?s)risk of 7.8\d% .* mean -0.5 std +mean \+0.5 std\n.*u +1 +3.8\d% +14.4%",
        cli("sensitivity", "s.toml")[1],
    )


@pytest.mark.may_warn("needs_samples")
def test_a_decision_and_the_limits_for_a_yield(cli_json, monkeypatch):
    monkeypatch.setattr("gprisk.risk.analyses.quantiles.USUAL_PATHS", 32)  # the model is sure
    result = cli_json(
        "assess", study(), "--cost-ratio", 19, "--limits-for", 0.999, "--samples", 4096
    )
    assert result["decision"]["risk"] == pytest.approx(result["risk"]["interval"][1])
    assert result["limits"]["z"]["upper"]["mean"] == pytest.approx(2**0.5 * ndtri(0.999), abs=0.01)


def test_a_measured_input_from_a_file(cli, cli_json):
    x = stats.norm.rvs(size=15, random_state=0)
    pd.DataFrame({"gauge": [*x, np.nan], "other": 1}).to_csv("m.csv")
    entry = 'u = { distribution = "normal", measurements = "m.csv", column = "gauge" }'
    result = cli_json("assess", study(inputs=f"{entry}\nv = {NORMAL}"))
    likeliest = ndtr((x.mean() - 2) / (1 + x.var()) ** 0.5)
    assert result["estimates"]["maximum_likelihood"] == pytest.approx(likeliest, rel=0.003)
    assert result["verdict_code"] == "more_measurements"
    assert "100% the inputs' laws (measure more)" in cli("assess", "s.toml")[1]


@pytest.mark.parametrize("top", ["correlation.v.u = 0.6", "correlation = [[1, 0.6], [0.6, 1]]"])
@pytest.mark.may_warn("needs_samples")
def test_correlated_inputs(cli, cli_json, top):
    risk = cli_json("assess", study(top), "--samples", 2**14)["risk"]["mean"]
    assert risk == pytest.approx(ndtr(-2 / 3.2**0.5), rel=0.01)
    status, _, err = cli("sensitivity", "s.toml")
    assert (status, "correlated" in err) == (2, True)
    assert re.search(
        "line 2, correlation: .*not positive definite",
        cli("assess", study(top.replace("0.6", "1")))[2],
    )


@pytest.mark.may_warn("needs_samples")
def test_inputs_from_a_table_of_samples(cli_json):
    normals = gprisk.Inputs(dict.fromkeys("uv", stats.norm()), correlation=[[1, -0.5], [-0.5, 1]])
    pd.DataFrame(normals.sample(1024).numpy(), columns=["u", "v"]).to_csv("parts.csv")
    rest = '[from_samples]\ntable = "parts.csv"\ninputs = ["v", "u"]'
    risk = cli_json("assess", study(inputs="", rest=rest), "--samples", 2**15)["risk"]["mean"]
    assert risk == pytest.approx(ndtr(-2), rel=0.02)


def test_a_row_for_each_corner(cli, cli_json, runs):
    corners = {"slow": (24, 0), "=fast": (20, 1), "hot": (24, -5), "lone": (2, 0)}
    groups = (runs[:n].assign(corner=k, z=runs.u + runs.v + x) for k, (n, x) in corners.items())
    pd.concat(groups).sort_values("u").to_csv("runs.csv")
    with warns("groups_not_fitted", match='"lone"'), warns("no_run_fails"):
        result = cli_json("assess", study(), "--by", "corner")
    for name, (count, shift) in list(corners.items())[:3]:
        assert result["groups"][name]["runs"]["used"] == count
        assert result["groups"][name]["risk"]["mean"] == pytest.approx(
            ndtr((shift - 2) / 2**0.5), rel=0.015
        )
    assert (result["worst"], result["groups"]["lone"]["risk"]) == ("=fast", None)
    status, out, _ = cli("assess", "s.toml", "--by", "corner", "--max-risk", 0.5, "--samples", 999)
    assert (status, bool(re.search("lone +2 +no answer", out))) == (3, True)


@pytest.mark.may_warn("leave_one_out")  # the echo has a kink, and this fit looks for none
def test_runs_for_a90_gather_there():
    def echo(x):
        return x[:, 1] + np.sin(3 * x[:, 1]) / 3 + 0.5 * np.abs(x[:, 0]) + 0.2 * x[:, 0]

    inputs, spec, grid = (
        gprisk.Inputs({"x": stats.norm()}),
        gprisk.Spec(upper=4),
        np.linspace(0, 8, 33),
    )
    every = inputs.with_laws({"a": stats.uniform()})
    a90 = gprisk.risk_curve(echo, every, spec, along="a", grid=grid, sampler="plain").crossing(0.9)
    spreads, options = [], {"kernel": "matern52", "response": "smooth"} | SINGLE_FIT
    for crossing in (0.9, None):
        loop = gprisk.Study(
            inputs, spec, along="a", grid=grid, crossing=crossing, fit_options=options
        )
        loop.run(echo, max_runs=20)
        spreads.append((loop.X[12:, 1] - a90).abs().mean())
        if crossing:
            found = gprisk.risk_curve(
                loop.model, inputs, spec, along="a", grid=grid, paths=16, sampler="plain"
            )
            assert found.crossing(0.9) == pytest.approx(a90, abs=0.02)
    assert spreads[0] < spreads[1] / 2


TABLES = [
    ["dakota_truss/qfem-0001_dakotaTab.out"],
    ["irsn5d/dataIRSN5D.txt"],
    ["irsn5d/testIRSN5D.txt"],
    ["ot_flood/crue-4vars-fails.csv"],
    ["ot_flood/crue-4vars-sample-size-450.csv"],
    ["otpod_ndt/kriging_25.csv"],
    ["otpod_ndt/linear_100.csv"],
    ["otpod_ndt/inputs_first4000.txt", "otpod_ndt/outputs_first4000.txt"],
    ["pwr_lattice_k/xs.csv"],
    ["seismic_pelicun/response.csv"],
]
INPUTS = [
    4,
    5,
    5,
    4,
    4,
    4,
    1,
    4,
    8,
    None,
]  # nothing in the last table tells which column is the input


@pytest.mark.parametrize(("names", "inputs"), list(zip(TABLES, INPUTS, strict=True)), ids=str)
@pytest.mark.may_warn(
    "needs_samples", "no_run_fails", "outside_the_runs", "failed_runs", "correlated_runs"
)
def test_a_draft_of_each_real_table_needs_only_its_limits(
    cli, cli_json, shared_data, names, inputs
):
    copies = [shutil.copy(shared_data / name, ".") for name in names]
    assert cli("init", *copies, "--to", "d.toml")[0] == 0
    assert "Give an output its limits" in cli("assess", "d.toml")[2]
    text = Path("d.toml").read_text()
    assert inputs in (None, text.count("guessed = true }"))
    filled = re.sub(r"# (\S+) = \{ lower.* to (\S+)", r"\1 = { upper = \2 }", text, count=1)
    Path("d.toml").write_text(filled)
    rows = len(cli("export", "d.toml")[1].splitlines()) - 1
    assert rows == len(Path(copies[0]).read_text().strip().splitlines()) - (len(names) == 1)
    if rows <= 100:
        with warns("guessed_laws"):
            cli_json("assess", "d.toml", "--samples", 999)
