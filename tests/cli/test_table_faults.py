"""Tables from which runs were once lost or invented, and options that were once dropped."""

import re
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer

from gprisk.cli.app import app
from tests.warned import may_warn, warns

FAULTS = Path(__file__).parent / "faults"
QUICK = "--samples", 2**14
DOUBTS = "needs_samples", "no_run_fails", "outside_the_runs", "spec_unresolved", "leave_one_out"


@pytest.mark.parametrize(
    ("folder", "runs", "kinds", "risk"),
    [
        ("wrapped", (40, 0), ["title"] * 2, 0.0169),
        ("overflow-stars", (27, 3), [], None),
        ("summary-rows", (30, 0), ["summary"] * 4, 0.186),
        ("voided", (25, 0), ["comment", *["voided_run"] * 15, "comment"], 0.0127),
    ],
)
def test_the_right_rows_are_runs_and_the_others_are_listed(cli_json, folder, runs, kinds, risk):
    with may_warn("skipped_rows", "failed_runs", *DOUBTS):
        record = cli_json("assess", FAULTS / folder / "study.toml", *QUICK)
    assert (record["runs"]["used"], record["runs"]["failed"]) == runs
    assert [line["kind"] for line in record["skipped"]] == kinds
    assert ("skipped_rows" in record["warning_codes"]) == (folder in ("summary-rows", "voided"))
    assert risk is None or record["risk"]["mean"] == pytest.approx(risk, rel=0.03)


def test_a_group_whose_label_starts_with_a_mark_is_assessed(cli):
    study = FAULTS / "hash-label/study.toml"
    status, out, _ = cli("assess", study, "--by", "g", "--max-risk", 0.15, *QUICK)
    counts = re.findall(r"(?m)^(\S.*?)  +(\d+)  ", out)
    assert (status, sum(int(count) for _, count in counts)) == (3, 80)
    assert "The highest risk: #3 SS" in out


def test_by_combines_its_columns(cli_json):
    with may_warn(*DOUBTS):
        record = cli_json(
            "assess", FAULTS / "corners/study.toml", "--by", "corner", "--by", "temp", *QUICK
        )
    pairs = pd.read_csv(FAULTS / "corners/runs.csv", dtype=str)[["corner", "temp"]]
    labels = [group["labels"] for group in record["groups"].values()]
    assert labels == pairs.drop_duplicates().to_dict("records")
    assert (len(labels), record["by_columns"]) == (5, ["corner", "temp"])
    assert record["risk"]["mean"] == pytest.approx(0.0171, rel=0.05)


def options():
    for name, command in typer.main.get_command(app).commands.items():
        for each in command.params:
            if each.param_type_name == "option" and not (each.multiple or each.is_flag):
                yield name, each.opts[0]


def test_an_option_that_takes_one_value_is_refused_when_repeated(cli):
    assert len(list(options())) > 40
    for command, option in options():
        status, _, err = cli(command, "absent", option, 1, option, 2)
        assert (status, f"{option} is given 2 times" in err) == (2, True), (command, option)


@pytest.fixture
def summarised(tmp_path):
    """A study with a curve, whose table has a title, a commented-out run and four summary rows."""
    folder = shutil.copytree(FAULTS / "summary-rows", tmp_path / "own")
    frame = pd.read_csv(folder / "runs.csv").assign(lot=["<b>", "x,y"] * 17, site="n")
    text = frame.to_csv(index=False).replace("\nr3,", "\n# r3,")
    (folder / "runs.csv").write_text("<i>Title</i>\n" + text)
    more = '[curve]\nalong = "a"\nlower = -1\nupper = 2\npoints = 3\n[model]\nkernel = "rbf"\n'
    (folder / "study.toml").write_text((folder / "study.toml").read_text() + more)
    return folder / "study.toml"


ACCOUNT = [
    "Not used in runs.csv: 1 commented-out run (line 6).",
    "Not used in runs.csv: 4 summary rows (lines 33-36).",
    "Not used in runs.csv: 1 title line (line 1).",
]


@pytest.mark.parametrize("command", ["curve", "sensitivity --delta 1", "assess --by lot --by site"])
def test_every_analysis_accounts_for_the_lines_that_it_did_not_use(
    cli, cli_json, summarised, command
):
    name, *rest = command.split()
    arguments = name, summarised, *rest, "--samples", 512
    assert cli(*arguments)[1].splitlines()[1:4] == ACCOUNT
    with may_warn(*DOUBTS, "degenerate_weights", "grid_outside_the_runs"), warns("skipped_rows"):
        record = cli_json(*arguments)
    assert [line["line"] for line in record["skipped"]] == [1, 6, 33, 34, 35, 36]
    assert record["runs"]["used"] == 29
    if name == "assess":
        assert [x["labels"]["lot"] for x in record["groups"].values()] == ["<b>", "x,y"]


def test_the_report_has_the_same_account_as_the_text(cli, summarised, tmp_path, monkeypatch):
    monkeypatch.setattr("gprisk.report.figures.rendered", lambda *_: b"")  # the plots take long
    _, out, _ = cli("assess", summarised, "--report", tmp_path / "r.html", "--samples", 512)
    page = (tmp_path / "r.html").read_text()
    assert all(line in page and line in out for line in ACCOUNT)


def drafted(cli, *arguments):
    """Return the inputs and the outputs of a draft, and what was said beside it."""
    status, out, err = cli("init", *arguments)
    assert status == 0, err
    return list(tomllib.loads(out)["inputs"]), re.findall(r"(?m)^# (\S+) = \{", out), err


@pytest.mark.parametrize(
    ("table", "inputs", "outputs", "said"),
    [
        ("footer/runs.res", ["R1", "R2"], ["VOUT"], "1 footer line (line 14)"),
        ("units-row/differ.csv", ["speed", "pressure"], ["stress"], "1 row of units (line 2)"),
        ("units-row/same.csv", ["accel_x", "accel_y"], ["drift"], "1 row of units (line 2)"),
        ("related-inputs/runs.csv", ["width", "area", "height", "load"], ["stress"], ""),
    ],
)
def test_a_draft_has_the_right_names_in_the_right_roles(cli, table, inputs, outputs, said):
    *roles, err = drafted(cli, FAULTS / table)
    assert (roles, said in err) == ([inputs, outputs], True)


def test_a_draft_tells_a_derived_input_from_the_first_of_several_outputs(cli, tmp_path):
    a, b, c, noise = np.random.default_rng(0).normal(size=(4, 30))
    columns = {"a": a, "run_id": np.arange(30)[::-1] * 7, "b": b, "sum": a + b, "c": c}
    outputs = {"y": a + c + 0.1 * b**2, "rough": noise, "z": a * b}
    pd.DataFrame(columns | outputs).to_csv(tmp_path / "t.csv", index=False)
    assert drafted(cli, tmp_path / "t.csv")[:2] == (["a", "b", "sum", "c"], list(outputs))
    assert re.search(r"(?m)^sum = .*# it follows from", cli("init", tmp_path / "t.csv")[1])


def test_a_draft_keeps_the_convention_for_suffixes(cli, tmp_path):
    (tmp_path / "t.csv").write_text("c,f\n1p,1.5M\n2p,950k\n4p,0.5M\n")
    status, out, _ = cli("init", tmp_path / "t.csv", "--cadence-suffixes")
    assert (status, tomllib.loads(out)["table"]) == (0, {"cadence_suffixes": True})
    assert "runs span 5e+05 to 1.5e+06" in out
    assert cli("init", tmp_path / "t.csv", "--cadence-suffixes", "--spice-suffixes")[0] == 2
