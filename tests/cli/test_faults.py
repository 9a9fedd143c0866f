"""Tables on which a smooth model is sure and wrong. A true risk is that of the function behind."""

import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

import gprisk
from gprisk.study.commands.curve import curve_of
from gprisk.study.commands.export import all_runs
from gprisk.study.commands.fitted import fit_study
from gprisk.study.config.study_file import read_study
from tests.warned import may_warn, warns

FAULTS = Path(__file__).parent / "faults"
QUICK = "--samples", 2**13


def edited(folder, tmp_path, old, new):
    path = shutil.copytree(FAULTS / folder, tmp_path / folder) / "study.toml"
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))
    return path


def risk_of(path, samples=None):
    file = read_study(path)
    study = fit_study(file, all_runs(file, None), 0, None)
    return gprisk.failure_risk(study.model, study.inputs, study.specs, samples=samples)


def curve_in(folder):
    file = read_study(FAULTS / folder / "study.toml")
    return curve_of(fit_study(file, all_runs(file, None), 0, None), None, None)


@pytest.mark.parametrize(
    ("folder", "truth", "widest", "codes"),
    [
        ("jump", 0.0166, 0.06, ()),
        ("kink", 0.0968, 0.005, ()),
        ("steep-tail", 5.3e-3, 5e-4, ("no_run_fails", "outside_the_runs")),
        ("sentinel", 0.0629, 0.003, ("wild_runs", "failed_runs")),
        ("two-levels", 0.0462, 1, ("poor_design",)),
        ("one-at-a-time", 0.0616, 0.2, ("poor_design",)),
        ("flag-on-limit", 0.117, 0.06, ()),
    ],
)
def test_the_99_percent_interval_holds_the_true_risk(folder, truth, widest, codes):
    with warns(*codes):
        low, high = risk_of(FAULTS / folder / "study.toml").interval(0.99)
    assert low <= truth <= high
    assert high - low < widest


def test_a_dead_part_is_in_the_risk_if_its_spec_says_so(tmp_path):
    path = edited("dead-part", tmp_path, "600e-12", '600e-12, missing = "fail"')
    with may_warn("outside_the_runs", "needs_samples"):
        low, high = risk_of(path, 2**14).interval(0.99)
    assert low <= 0.0092 <= high < 0.04


@pytest.mark.parametrize(("missing", "status"), [("unknown", 3), ("fail", 3), ("ignore", 0)])
def test_the_gate_counts_a_dead_part_unless_it_is_explained(cli, tmp_path, missing, status):
    path = edited("dead-part", tmp_path, "600e-12", f'600e-12, missing = "{missing}"')
    got, _, err = cli("assess", path, "--max-risk", 0.002, "--samples", 2**11)
    assert got == status
    assert ("Settle that in the spec: missing =" in err) == (missing == "unknown")
    assert ("1 of 200 runs failed (runs.csv, line 2)" in err) == (missing == "unknown")


def test_a_steep_tail_does_not_pass_the_gate(cli):
    status, out, _ = cli("assess", FAULTS / "steep-tail/study.toml", "--max-risk", 1e-6, *QUICK)
    assert status == 3
    assert "a kink at about" in out


@pytest.mark.may_warn("needs_samples")
def test_a_sentinel_is_named_by_its_line_and_counts_in_the_gate(cli_json):
    with warns("wild_runs", "failed_runs", match="runs.csv, line 9"):
        record = cli_json("assess", FAULTS / "sentinel/study.toml", *QUICK)
    (found,) = record["specs"]["y"]["model"]["findings"]
    assert (found["kind"], found["runs"]) == ("wild", [7])
    assert record["risk"]["interval"][1] < record["crash_bounds"]["as_bad"] < record["gate"]


def test_the_study_file_can_overrule_what_is_found(cli, tmp_path):
    settings = '[model]\nresponse = { y = "smooth" }\noutliers = "keep"\n[specs]'
    status, out, _ = cli("assess", edited("jump", tmp_path, "[specs]", settings), *QUICK)
    assert status == 0
    assert "jump" not in out
    wrong = tmp_path / "jump/study.toml"
    wrong.write_text(wrong.read_text().replace("{ y = ", "{ yy = ", 1))
    status, _, err = cli("assess", wrong)
    assert status == 2
    assert '"yy" has no spec' in err


@pytest.mark.parametrize(
    ("folder", "advice"),
    [("two-levels", "lie between those levels"), ("one-at-a-time", "move several inputs at once")],
)
def test_a_poor_design_is_told_which_runs_to_add(cli, folder, advice):
    _, out, err = cli("assess", FAULTS / folder / "study.toml", *QUICK)
    assert advice in err
    assert "Verdict: too few runs" in out


def test_a_high_risk_is_told_as_the_mirror_of_a_low_one(cli):
    _, out, _ = cli("assess", FAULTS / "high-risk/study.toml", *QUICK)
    assert "% of the yield" in out
    _, out, err = cli("assess", FAULTS / "high-risk/certain.toml", *QUICK)
    assert "the model foresees no good part" in out
    assert "< 2e-13" in out
    assert "samples" not in out + err


def test_what_was_found_is_in_the_page(cli, tmp_path, monkeypatch):
    monkeypatch.setattr("gprisk.study.commands.sensitivity.drivers_of", lambda *_: None)
    page = tmp_path / "flag.html"
    status, *_ = cli("assess", FAULTS / "sentinel/study.toml", "--report", page, *QUICK)
    assert status == 0
    assert "1 run whose value is not real (runs.csv, line 9)" in page.read_text()


@pytest.mark.may_warn("needs_samples", "wild_runs", "failed_runs")
def test_each_group_has_its_own_gate(cli_json, tmp_path):
    folder = shutil.copytree(FAULTS / "sentinel", tmp_path / "groups")
    head, *rows = (folder / "runs.csv").read_text().splitlines()
    lost = [row.replace("-999.0", "").replace("-999", "") for row in rows]
    groups = {"wild": rows, "lost": lost, "sound": rows[:7] + rows[8:]}
    lines = [f"{name},{row}" for name, own in groups.items() for row in own]
    (folder / "runs.csv").write_text("\n".join([f"lot,{head}", *lines]))
    record = cli_json("assess", folder / "study.toml", "--by", "lot", *QUICK)
    wild, lost, sound = record["groups"].values()
    assert sound["gate"] == sound["risk"]["interval"][1] < 0.07
    assert wild["gate"] == pytest.approx(lost["gate"], rel=0.05)
    assert record["gate"] == max(wild["gate"], lost["gate"]) > 0.1


@pytest.mark.may_warn("needs_samples")
def test_a_floor_on_the_limit_is_good():
    low, high = risk_of(FAULTS / "floor-on-limit/study.toml", 2**14).interval(0.99)
    assert 0.05 < low < 0.0629 < high < 0.075


def test_hits_and_misses_give_a_band_that_holds_the_true_curve():
    curve = curve_in("hit-miss")
    (low, high), truth = curve.band(0.99), torch.special.ndtr(curve.grid.log() / 0.4)
    assert ((low <= truth) & (truth <= high)).all()
    assert curve.mean[-1] > 0.99
    for fit in (curve, curve.classic):
        assert fit.crossing(0.9, 0.005) < 1.670 < fit.crossing(0.9, 0.95) < 2.5
    assert (curve.classic.kind, curve.classic.log_size) == ("probit", True)


def test_the_band_of_a_low_tail_spans_decades():
    curve = curve_in("thin-band")
    low, high = (end[1] for end in curve.band(0.99))
    assert curve.grid[1] == pytest.approx(0.1405, abs=1e-4)
    assert 0 < 100 * low < 4.6e-7 < high < 1e-3


def test_a_curve_that_falls_back_does_not_reach_a90(cli):
    status, out, _ = cli("curve", FAULTS / "falling-curve/study.toml", "--samples", 1024)
    assert status == 0
    assert re.search(r"This model +1\.1\d+ +not reached +not reached", out)
    assert re.search(r"a90 is not reached: .* back at 53\.\d% at a = 4\.", out)


def test_any_level_can_be_asked_for(cli, cli_json, tmp_path):
    path = edited(
        "hit-miss", tmp_path, "log = true", "log = true\nlevels = [0.8]\nconfidence = 0.9"
    )
    assert re.search(r"a50 +a80 +a80/90\n", cli("curve", path)[1])
    record = cli_json("curve", path, "--level", 0.975, "--level", 0.9, "--confidence", 0.95)[
        "curve"
    ]
    for fit in (record, record["classic"]):
        high, usual = fit["crossings"]
        assert usual == {"level": 0.9, "confidence": 0.95, "at": fit["a90"], "bound": fit["a90_95"]}
        assert usual["at"] < high["at"] < high["bound"]
    line = record["classic"]
    assert high["at"] == pytest.approx(line["a50"] * math.exp(1.96 * line["dispersion"]), rel=1e-4)
    for option, value in (("--level", "95"), ("--confidence", "nan")):
        status, _, err = cli("curve", path, option, value)
        assert (status, f"{option} {value}: it is not between 0 and 1" in err) == (2, True)
    path.write_text(path.read_text().replace("[0.8]", "[80]"))
    assert re.search("curve.levels: 80 is not between 0 and 1", cli("curve", path)[2])


def test_noise_that_the_model_does_not_follow_is_named(cli, cli_json, tmp_path):
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 150))
    columns = a, b, a + 0.3 * noise, a + 0.3 * np.exp(np.tanh(b)) * noise
    table = np.column_stack(columns)
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header="a,b,even,uneven", comments="")
    law, path = '{ distribution = "normal", mean = 0, std = 1 }', tmp_path / "study.toml"
    text = (
        f'runs = "runs.csv"\n[inputs]\na = {law}\nb = {law}\n[model]\nresponse = "smooth"\n'
        'outliers = "keep"\nkernel = "rbf"\nnoise = "constant"\n[specs]\neven = { upper = 1 }\n'
    )
    path.write_text(text)
    assert "Left-out runs" not in cli("assess", path, *QUICK)[1]
    path.write_text(text + "uneven = { upper = 1 }\n")
    out = cli("assess", path, *QUICK)[1]
    assert re.findall(r"(\w+): its errors ([\w ]+)", out) == [("uneven", "are larger at high b")]
    with may_warn("needs_samples", "leave_one_out"):
        trends = cli_json("assess", path, *QUICK)["specs"]["uneven"]["size_trends"]
    assert trends["b"]["p_value"] < 1e-4 < trends["a"]["p_value"]
