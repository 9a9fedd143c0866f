"""A night's campaign: edits, outages, kills and hand-made changes lose no run and mix none."""

import csv
import io
import json
import math
import os
import shutil
import signal
import sqlite3
import subprocess
import time
from contextlib import closing
from pathlib import Path

import psutil
import pytest
from scipy import stats

from tests import preloaded
from tests.warned import warns

STUDY = """[inputs]
r = { distribution = "normal", mean = 4, std = 1 }
s = { distribution = "normal", mean = 2, std = 1 }
[model]
kernel = "rbf"
hyperparameters = "mode"
response = "smooth"
directions = "axes"
transform = "none"
[simulator]
command = ["sh", "sim.sh", "{{r}}", "{{s}}"]
"""
# A call's number is that of its own line, since two that start together would count the same lines.
SCRIPT = """echo "$1 $2" >> {here}/calls
calls=$(grep -nxF -e "$1 $2" {here}/calls | tail -n 1 | cut -d: -f1)
{before}
awk "BEGIN {{ OFMT = \\"%.17g\\"; r = $1; s = $2; print \\"g =\\", {g}; print \\"h =\\", r + s }}"
"""
RISK, SHIFTED_RISK = stats.norm.sf(2**0.5), stats.norm.sf(0.5**0.5)
SAVED = Path(__file__).parents[1] / "study" / "saved"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("calls").touch()


def simulator(g="r - s", before=""):
    Path("sim.sh").write_text(SCRIPT.format(here=Path.cwd(), g=g, before=before))


def study(runs=10, more="", specs="", top=""):
    text = f"{top}{STUDY}{more}\n[specs]\ng = {{ lower = 0 }}\n{specs}\n[stop]\nmax_runs = {runs}\n"
    Path("study.toml").write_text(text)


def calls():
    return Path("calls").read_text().splitlines()


def exported(cli, *more):
    rows = csv.DictReader(io.StringIO(cli("export", "study.toml", *more)[1]))
    return [{name: float(cell) for name, cell in row.items()} for row in rows]


def sql(statement):
    with closing(sqlite3.connect("study.db")) as journal, journal:
        return journal.execute(statement).fetchall()


def near(risk):
    return pytest.approx(risk, rel=0.03)


def test_an_edited_simulator_is_named_and_its_runs_are_kept_or_set_aside(cli, cli_json):
    simulator(), study()
    assert cli_json("run", "study.toml")["risk"]["mean"] == near(RISK)
    simulator("r - s - 1")
    status, _, err = cli("run", "study.toml")
    assert (status, len(calls())) == (2, 10)
    assert all(words in err for words in ("sim.sh has changed", "--keep-runs", "--start-over"))
    with warns("simulator_changed"):
        assert cli_json("assess", "study.toml")["risk"]["mean"] == near(RISK)

    assert cli_json("run", "study.toml", "--start-over")["risk"]["mean"] == near(SHIFTED_RISK)
    assert sql("SELECT count(*) FROM runs WHERE outputs IS NOT NULL") == [(20,)]
    assert [row["g"] - row["r"] + row["s"] for row in exported(cli)] == pytest.approx([-1] * 10)

    simulator("r - s - 1", before="# a comment"), study(11)
    assert cli_json("run", "study.toml", "--keep-runs")["runs"]["used"] == 11
    assert (cli("run", "study.toml")[0], len(calls())) == (0, 21)
    Path("sim.sh").unlink()
    assert cli_json("assess", "study.toml")["risk"]["mean"] == near(SHIFTED_RISK)


def test_the_old_simulators_steps_do_not_stop_the_new_ones_study(cli_json):
    simulator(), study("30\nrelative_width = 0.2")
    first = cli_json("run", "study.toml")
    simulator("r - s - 1")
    second = cli_json("run", "study.toml", "--start-over")
    assert second["runs"] == first["runs"]
    assert [step["mean"] for step in second["history"]] == near([SHIFTED_RISK] * 4)


def test_an_edit_during_a_campaign_stops_it_before_any_run_is_mixed(cli):
    simulator(before=f"[ $calls = 4 ] && sed -i 's/r - s/r - s - 1/' {Path.cwd()}/sim.sh"), study()
    status, _, err = cli("run", "study.toml")
    assert (status, "has changed while it was in use" in err) == (2, True)
    assert [row["g"] - row["r"] + row["s"] for row in exported(cli)] == pytest.approx([0] * 4)


@pytest.mark.may_warn("failed_runs")
def test_a_journal_of_version_1_keeps_every_run_and_takes_the_next_fingerprint(cli):
    shutil.copy(SAVED / "version1.db", "study.db")
    simulator(), study(13)
    text = Path("study.toml").read_text().replace("\ng = ", '\n"0" = ')
    for old, new in (("\nr =", "\nx1 ="), ("\ns =", "\nx2 ="), ("{r}", "{x1}"), ("{s}", "{x2}")):
        text = text.replace(old, new)
    Path("study.toml").write_text(text)
    before = sql("SELECT * FROM runs")
    assert (len(exported(cli)), sql("PRAGMA user_version")) == (13, [(1,)])
    assert cli("run", "study.toml")[0] == 0
    assert sql("SELECT id, purpose, inputs, outputs, message FROM runs") == before
    assert sql("PRAGMA user_version") == [(2,)]
    simulator("r")
    assert "sim.sh has changed" in cli("run", "study.toml")[2]


@pytest.mark.parametrize(("jobs", "first_lost"), [(1, 7), (3, 7), (1, 12)])
def test_an_outage_stops_the_study_and_costs_no_budget(cli, cli_json, jobs, first_lost):
    down = f"[ $calls -ge {first_lost} -a -e {Path.cwd()}/down ]"
    simulator(before=f"{down} && echo 'no licence' >&2 && exit 1"), study(12, f"jobs = {jobs}")
    Path("down").touch()
    status, _, err = cli("run", "study.toml")
    assert (status, "no licence" in err) == (2, True)
    assert len(calls()) <= first_lost + 2 + 2 * jobs
    assert cli_json("assess", "study.toml")["runs"]["failed"] == 0
    lost = set(calls()[first_lost + jobs - 2 : -1])
    Path("down").unlink(), Path("calls").write_text("")
    record = cli_json("run", "study.toml")
    assert (record["runs"]["used"], record["runs"]["failed"]) == (12, 0)
    assert lost <= set(calls())


def test_a_slow_run_that_ends_amid_an_outage_does_not_vouch_for_its_failures(cli, cli_json):
    wait = f"while [ $calls = 8 -a $(wc -l < {Path.cwd()}/calls) -lt 10 ]; do sleep 0.3; done"
    simulator(before=f"{wait}; [ $calls -gt 8 ] && exit 1"), study(more="jobs = 2")
    assert "has stopped working" in cli("run", "study.toml")[2]
    assert not any(math.isnan(row["g"]) for row in exported(cli))


def test_fewer_licences_than_jobs_fail_no_part(cli_json):
    hold = f"while [ $(wc -l < {Path.cwd()}/calls) -lt 6 ]; do sleep 0.1; done; sleep 0.5"
    seat = f"if mkdir {Path.cwd()}/seat; then {hold}; touch {Path.cwd()}/free; else exit 1; fi"
    simulator(before=f"[ -e {Path.cwd()}/free ] || {seat}"), study(more="jobs = 3")
    assert cli_json("run", "study.toml")["runs"] == {"used": 10, "failed": 0}


def test_an_output_that_the_first_runs_rightly_lack_does_not_block_the_study(cli, cli_json):
    simulator(before='[ $calls -gt 6 ] && echo "z = $1"')
    study(16, specs='z = { upper = 5, missing = "pass" }')
    assert "gave only some of the outputs" in cli("run", "study.toml")[2]
    assert cli("run", "study.toml")[0] == 0
    assert (len(calls()), len(exported(cli))) == (17, 16)


def test_data_outside_the_study_count_unless_the_runs_write_to_them(cli):
    simulator(before="echo >> $4"), study()
    Path("data.json").write_text("{}")
    named = f'"{{{{s}}}}", "{Path.cwd()}/data.json", "{Path.cwd()}/notes.yaml"]'
    Path("study.toml").write_text(Path("study.toml").read_text().replace('"{{s}}"]', named))
    assert cli("run", "study.toml")[0] == 0
    Path("notes.yaml").write_text("cleared")
    assert cli("export", "study.toml")[2] == ""
    Path("data.json").write_text("[]")
    assert "data.json has changed" in cli("run", "study.toml")[2]


def test_mistakes_after_a_campaign_cost_no_run(cli):
    simulator(), study()
    cli("run", "study.toml")
    assert cli("run", "study.toml", "--start-over", "--device", "nonsense")[0] == 2
    study(more='outputs.h.file = "h.txt"', specs="h = { upper = 9 }")
    assert 'the reading of output "h" has changed' in cli("run", "study.toml")[2]
    study()
    Path("study.toml").write_text(Path("study.toml").read_text().replace("\ng =", "\ngg ="))
    assert 'Did you mean "g"?' in cli("assess", "study.toml")[2]
    assert len(exported(cli)) == 10


def test_failures_that_a_control_run_confirms_stand_until_they_are_retried(cli, cli_json):
    simulator(before="case $calls in 3|4|5) exit 1;; esac"), study(13)
    with warns("failed_runs"):
        runs = cli_json("run", "study.toml")["runs"]
    assert (runs["used"], runs["failed"]) == (10, 3)
    assert (len(calls()), calls()[5]) == (14, calls()[1])
    assert cli_json("run", "study.toml", "--retry")["runs"]["used"] == 13
    assert calls()[14:] == calls()[2:5]


def test_a_failed_row_of_the_table_is_retried_too(cli, cli_json):
    Path("runs.csv").write_text("r,s,g\n4,1,nan\n")
    simulator(), study(top='runs = "runs.csv"\n')
    assert cli_json("run", "study.toml", "--retry")["runs"]["used"] == 10
    assert exported(cli)[0] == {"r": 4, "s": 1, "g": 3, "h": 5}


def test_rows_deleted_by_hand_never_cost_the_others(cli, cli_json):
    simulator(), study()
    cli("run", "study.toml")
    sql("DELETE FROM runs WHERE id IN (2, 3, 10)")
    kept = sql("SELECT * FROM runs")
    assert cli_json("run", "study.toml")["runs"]["used"] == 10
    assert sql("SELECT * FROM runs WHERE id <= 10") == kept
    assert sql("SELECT id FROM runs WHERE id > 10") == [(11,), (12,), (13,)]


def test_a_new_spec_keeps_the_earlier_runs_for_the_outputs_that_they_have(cli, cli_json):
    simulator(before='awk "BEGIN { print $2 }" > z.txt'), study()
    cli("run", "study.toml")
    new = 'outputs.z.file = "z.txt"', 'z = { upper = 4, missing = "fail" }'
    study(10, *new)
    assert "only 0 have every output" in cli("run", "study.toml")[2]
    study(20, *new)
    record = cli_json("run", "study.toml")
    assert (record["runs"]["used"], record["runs"]["failed"], len(calls())) == (20, 0, 20)
    assert record["specs"]["z"]["mean"] == near(stats.norm.sf(2))
    assert "z: not measured in 10 earlier runs" in cli("assess", "study.toml")[1]
    Path("all.csv").write_text(cli("export", "study.toml")[1])
    assert cli_json("assess", "study.toml", "--runs", "all.csv")["runs"] == record["runs"]


def test_an_output_that_some_runs_did_not_print_is_missing_there_once_it_has_a_spec(cli, cli_json):
    simulator(before='[ $calls != 1 ] && echo "late = $1"'), study()
    cli("run", "study.toml")
    study(specs="late = { upper = 5 }")
    with warns("failed_runs"):
        assert cli_json("assess", "study.toml")["runs"]["failed"] == 1


def test_an_export_has_every_output_and_doubles_no_run_when_it_is_read_back(cli):
    simulator(), study(top='runs = "runs.csv"\n')
    cli("run", "study.toml")
    rows = exported(cli)
    assert [row["h"] for row in rows] == pytest.approx([row["r"] + row["s"] for row in rows])
    for digits, first in ((17, {"g": 99}), (5, {"g": 99}), (15, {}), (5, {})):
        table = [rows[0] | first, *rows[1:]]
        lines = (",".join(f"{x:.{digits}g}" for x in row.values()) for row in table)
        Path("runs.csv").write_text("\n".join(["r,s,g,h", *lines]))
        assert [x["g"] for x in exported(cli)] == pytest.approx([x["g"] for x in table], rel=1e-4)
    simulator("r - s - 1")
    assert "copies of runs that were set aside" in cli("run", "study.toml", "--start-over")[2]
    assert [row["g"] - row["r"] + row["s"] for row in exported(cli)] == pytest.approx([-1] * 10)


def test_too_many_inputs_are_refused_before_the_first_run(cli):
    simulator(), study()
    laws = "".join(
        f'x{at} = {{ distribution = "normal", mean = 0, std = 1 }}\n' for at in range(2000)
    )
    Path("study.toml").write_text(Path("study.toml").read_text().replace("]\n", f"]\n{laws}", 1))
    assert ("inputs is 2,002" in cli("run", "study.toml")[2], calls()) == (True, [])
    study()
    assert cli("export", "study.toml")[:2] == (0, "r,s,g\n")


def started(command, call):
    """Start gprisk, and return once the simulator has been called so often."""
    process = preloaded.started(*command)
    while len(calls()) < call and process.is_alive():
        time.sleep(0.01)
    return process


def left_going():
    here = str(Path.cwd())
    found = psutil.process_iter(["cwd", "cmdline", "status"])
    return [x.info for x in found if (x.info["cwd"] or "").startswith(f"{here}/study.runs")]


@pytest.mark.parametrize("ends_first", [True, False])
def test_a_run_that_outlives_gprisk_is_collected_and_not_paid_for_twice(cli, cli_json, ends_first):
    wait = f"while [ $calls = 4 -a ! -e {Path.cwd()}/go ]; do sleep 0.02; done"
    simulator(before=wait), study()
    process = started(["run", "study.toml"], 4)
    process.kill(), process.join()
    with subprocess.Popen(["sh", "-c", f"sleep {0 if ends_first else 1}; touch go"]):
        while ends_first and left_going():
            time.sleep(0.02)
        assert cli_json("run", "study.toml")["runs"]["used"] == 10
    assert len(calls()) == len(set(calls())) == 10
    assert not os.listdir("study.runs")


def test_a_hang_up_ends_the_runs_and_prints_the_estimate_so_far():
    simulator(before="[ $calls = 11 ] && { setsid sleep 60 & sleep 60; }"), study(20)
    process = started(["run", "study.toml", "--json"], 11)
    os.kill(process.pid, signal.SIGHUP)
    status, out, err = preloaded.ended(process)
    assert (status, left_going(), "To resume" in err) == (1, [], True)
    record = json.loads(out)
    assert (record["stop_reason"], record["runs"]["used"]) == ("interrupted", 10)
    assert record["risk"]["mean"] == near(RISK)


def test_a_hang_up_ends_the_run_of_a_check():
    simulator(before="sleep 60"), study()
    process = started(["check", "study.toml"], 1)
    os.kill(process.pid, signal.SIGHUP)
    status, _, err = preloaded.ended(process)
    assert (status, left_going(), "Traceback" in err) == (1, [], False)
