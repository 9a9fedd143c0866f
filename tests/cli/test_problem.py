"""Labels, corners, derived outputs and systems, through the commands."""

import csv
import io
import json
import sys
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gprisk.study.config.study_file import read_study

NORMAL = '{ distribution = "normal", mean = 0, std = 1 }'
LABELS = ["=µ; $HOME", "{{x}} b"]
STUDY = f"""[inputs]
x = {NORMAL}
grade = {{ distribution = "choice", values = {json.dumps(LABELS)}, weights = [0.7, 0.3] }}
cracks = {{ distribution = "poisson", mean = 2 }}
vdd = 2.0
[corners]
cold = {{ process = "ff", temp = -40 }}
hot = {{ process = "ss", temp = 125 }}
[derived]
margin = "4 - load / vdd"
[specs]
margin = {{ lower = 0 }}
[simulator]
command = [{json.dumps(sys.executable)}, "-S", "sim.py", "{{{{grade}}}}", "{{{{cracks}}}}"]
templates = ["deck.in"]
[stop]
max_runs = 10
"""
SCRIPT = f"""import sys
x, grade, vdd, process, temp = open("deck", encoding="utf-8").read().split("|")
assert grade == sys.argv[1] and vdd == "2.0"
load = float(x) + {LABELS!a}.index(grade) + int(sys.argv[2]) + int(temp) / 100
print("load =", load + ["ff", "ss"].index(process))
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def simulated():
    Path("sim.py").write_text(SCRIPT)
    Path("deck.in").write_text("{{x}}|{{grade}}|{{vdd}}|{{process}}|{{temp}}")
    Path("s.toml").write_text(STUDY)


def records(text):
    return list(csv.DictReader(io.StringIO(text)))


def holds(risk, truth):
    return risk["mean"] == pytest.approx(truth, rel=0.03)


def test_check_visits_each_label_and_corner(simulated, cli, cli_json):
    found = cli_json("check", "s.toml")
    assert found["nominal"] == {"margin": pytest.approx(4 - (2 - 0.4) / 2)}
    assert found["effects"] == {"x": {"margin": pytest.approx(-0.5)}}
    assert {name: own["margin"] for name, own in found["switches"].items()} == pytest.approx(
        {"grade = {{x}} b": -0.5, "cracks = 3": -0.5, "corner hot": -2.65 / 2}
    )
    Path("deck.in").write_text("{{x}}|{{grade}}|{{vdd}}|{{process}}|27")
    out = cli("check", "s.toml")[1]
    assert 'The setting "temp" does not reach' in out
    assert ["corner", "hot", "-0.5"] in map(str.split, out.splitlines())


def test_suggest_writes_labels_whole_numbers_and_the_corner(simulated, cli):
    rows = records(cli("suggest", "s.toml")[1])
    assert {row["grade"] for row in rows} == {"'" + LABELS[0], LABELS[1]}
    assert all(row["cracks"].isdecimal() for row in rows)
    settings = {(row["process"], row["temp"], row["corner"]) for row in rows}
    assert settings == {("ff", "-40", "cold"), ("ss", "125", "hot")}


@pytest.mark.may_warn("needs_samples", "outside_the_runs", "too_few_runs")
def test_runs_outlast_an_edited_expression_and_their_own_export(simulated, cli):
    status, _, err = cli("run", "s.toml", "--samples", 256)
    assert status == 0, err
    exported = cli("export", "s.toml")[1]
    table = pd.read_csv(io.StringIO(exported))
    assert table.margin.tolist() == pytest.approx((4 - table.load / 2).tolist())
    table.drop(columns=["vdd", "process", "temp"]).to_csv("t.csv", float_format="%.5g")
    Path("s.toml").write_text('runs = "t.csv"\n' + STUDY.replace("4 - load / vdd", "load + temp"))
    _, out, err = cli("export", "s.toml")
    again = pd.read_csv(io.StringIO(out))
    assert (err, again.grade.tolist()) == ("", table.grade.tolist())
    assert again.margin.tolist() == pytest.approx((table.load + table.temp).tolist(), abs=1e-3)


def test_an_expression_without_a_value_does_not_spend_the_budget(simulated, cli):
    Path("s.toml").write_text(STUDY.replace("4 - load", "log(load - 99)").replace("= 10", "= 99"))
    assert "nominal run failed: derived output" in cli("check", "s.toml")[1]
    status, _, err = cli("run", "s.toml")
    assert (status, "Correct [derived]" in err) == (2, True)
    assert len(records(cli("export", "s.toml")[1])) == 10
    cli("run", "s.toml", "--retry")
    assert "retry" not in [entry.purpose for entry in read_study(Path("s.toml")).journal().entries]


def test_an_outage_is_told_by_the_operands(simulated, cli):
    counting = f"log = open({str(Path('n').absolute())!r}, 'a')\nlog.write('.')\n"
    Path("sim.py").write_text(f"{counting}assert log.tell() not in (3, 4, 5)\n{SCRIPT}")
    Path("s.toml").write_text(STUDY.replace("4 - load", "log(load - 99)").replace("= 10", "= 99"))
    assert "Correct [derived]" in cli("run", "s.toml")[2]  # the control run has worked


@pytest.mark.may_warn("needs_samples", "outside_the_runs")
def test_corners_together_and_by_themselves_have_their_closed_forms(cli_json):
    x, corner = 1.8 * np.random.default_rng(0).normal(size=24), ["cold", "hot"] * 12
    y = x + np.where(np.array(corner) == "hot", 1, -0.5)
    pd.DataFrame({"corner": corner, "x": x, "y": y}).to_csv("t.csv", index=False)
    Path("s.toml").write_text(
        f'runs = "t.csv"\ninputs.x = {NORMAL}\nspecs.y = {{ lower = -2, upper = 2 }}\n'
        "[corners]\ncold = { temp = -40 }\nhot = { temp = 125 }"
    )
    tail = stats.norm.sf
    assert holds(cli_json("assess", "s.toml", "--samples", 4096)["risk"], tail(1) + tail(1.5))
    groups = cli_json("assess", "s.toml", "--samples", 4096, "--by", "corner")["groups"]
    assert holds(groups["hot"]["risk"], tail(1) + tail(3))
    assert holds(groups["cold"]["risk"], tail(1.5) + tail(2.5))


@pytest.mark.may_warn("needs_samples", "outside_the_runs")
def test_two_out_of_three_in_each_grade(cli_json):
    table = pd.DataFrame(1.8 * np.random.default_rng(1).normal(size=(40, 3)), columns=[*"abc"])
    table["grade"] = ["weak", "strong"] * 20
    for name in "abc":
        table[f"m_{name}"] = table[name] - 0.5 * (table.grade == "strong")
    table.to_csv("t.csv", index=False)
    Path("s.toml").write_text(
        f'runs = "t.csv"\n[inputs]\na = {NORMAL}\nb = {NORMAL}\nc = {NORMAL}\n'
        'grade = { distribution = "choice", values = ["strong", "weak"] }\n'
        '[specs]\n"m_*" = { upper = 0.5 }\n[system]\ngood = "at_least(2, m_c, m_b, m_a)"'
    )
    groups = cli_json("assess", "s.toml", "--samples", 8192, "--by", "grade")["groups"]
    for grade, one in (("weak", stats.norm.sf(0.5)), ("strong", stats.norm.sf(1))):
        assert holds(groups[grade]["risk"], stats.binom.sf(1, 3, one))
        assert holds(groups[grade]["specs"]["m_a"], one)


def test_a_correlated_input_cannot_be_held_in_groups(cli):
    Path("t.csv").write_text("x,k,y\n0.5,1,2\n")
    Path("s.toml").write_text(
        f'runs = "t.csv"\ncorrelation.x.k = 0.5\nspecs.y.upper = 1\n[inputs]\nx = {NORMAL}\n'
        'k = { distribution = "poisson", mean = 2 }'
    )
    assert "--by k: it is correlated" in cli("assess", "s.toml", "--by", "k")[2]


def test_a_draft_has_constants_choices_counts_and_corners(cli):
    random = np.random.default_rng(0)
    columns = {
        "name": [f"run {at}" for at in range(90)],
        "lot": ["A", "B"] * 45,
        "corner": ["tt", "ss", "ff"] * 30,
        "temp": [27, 125, -40] * 30,
        "vdd": 1.8,
        "grade": ["S235"] * 63 + ["S355"] * 27,
        "fy": random.choice([235, 355], 90),
        "cracks": random.poisson(2, 90),
        "slot": np.arange(90) * 7 % 15,
        "x": random.normal(size=90),
        "y": random.normal(size=90),
        "status": "ok",
        "temper": 25,
        "mode": ["ductile", "brittle"] * 45,
    }
    pd.DataFrame(columns).to_csv("t.csv", index=False)
    draft = cli("init", "t.csv")[1]
    inputs = tomllib.loads(draft)["inputs"]
    assert inputs.pop("vdd") == 1.8
    assert '\n# mode = { distribution = "choice"' in draft
    laws = ["choice", "choice", "poisson", "integers", "normal"]
    assert [law["distribution"] for law in inputs.values()] == laws
    assert (inputs["grade"]["weights"], inputs["fy"]["values"]) == ([0.7, 0.3], [235, 355])
    assert tomllib.loads(draft)["corners"]["ff"] == {"temp": -40}
    Path("s.toml").write_text(draft + "y = { upper = 3 }")
    assert len(records(cli("export", "s.toml")[1])) == 90


@pytest.mark.may_warn("needs_samples")
def test_the_mirrors_runs_give_its_reference_risk(cli, cli_json):
    assert "gprisk run mirror/mirror.toml" in cli("example", "mirror", "--name", "mirror")[2]
    found = cli_json(
        "assess", "mirror/mirror.toml", "--runs", "mirror/runs.csv", "--samples", 16384
    )
    assert found["risk"]["mean"] == pytest.approx(0.0296, rel=0.1)
    # The current is all but normal, even at the corners whose risk the sample cannot resolve.
    assert not any(own["specs"]["iout"]["cpk_misleads"] for own in found["corners"].values())


def test_the_mirrors_netlist_feels_every_input_and_corner(cli, cli_json, ngspice):
    cli("example", "opamp", "--name", "mirror")
    found = cli_json("check", "opamp/mirror.toml")
    assert (len(found["effects"]), len(found["switches"])) == (5, 4)
    # The square law, with 100 kΩ from 1.8 V and no channel-length modulation, gives 11.3 µA.
    assert found["nominal"]["iout"] == pytest.approx(11.3e-6, rel=0.02)
