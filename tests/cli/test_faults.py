"""Tables on which a smooth model is sure and wrong. A true risk is that of the function behind."""

import shutil
from pathlib import Path

import pytest

import gprisk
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


def risk_of(path):
    file = read_study(path)
    study = fit_study(file, all_runs(file, None), 0, None)
    return gprisk.failure_risk(study.model, study.inputs, study.specs)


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
    with may_warn("outside_the_runs"):
        low, high = risk_of(path).interval(0.99)
    assert low <= 0.0092 <= high < 0.04


@pytest.mark.parametrize(("missing", "status"), [("unknown", 3), ("fail", 3), ("ignore", 0)])
def test_the_gate_counts_a_dead_part_unless_it_is_explained(cli, tmp_path, missing, status):
    path = edited("dead-part", tmp_path, "600e-12", f'600e-12, missing = "{missing}"')
    got, _, err = cli("assess", path, "--max-risk", 0.002, *QUICK)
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
