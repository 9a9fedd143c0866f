import csv
import io
import json
import random
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from scipy import stats

from gprisk.study.campaign.journal import Journal
from tests import preloaded
from tests.warned import warns

STUDY = """[inputs]
r = { distribution = "normal", mean = 4, std = 1 }
s = { distribution = "normal", mean = 2, std = 1 }
[specs]
g = { lower = 0 }
"""
SIMULATOR = f"""[simulator]
command = [{json.dumps(sys.executable)}, "-S", "sim.py", "{{{{r}}}}", "{{{{s}}}}"]
timeout = 2
"""
READ = "import random, sys, time\nr, s = map(float, sys.argv[1:])\n"
PLAIN = (
    '[model]\nkernel = "rbf"\nhyperparameters = "mode"\ndirections = "axes"\ntransform = "none"\n'
)
RISK = stats.norm.sf(2**0.5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(script, more=""):
    Path("sim.py").write_text(READ + script)
    Path("study.toml").write_text(STUDY + SIMULATOR + more)


def rows(text):
    return [list(map(float, row)) for row in list(csv.reader(io.StringIO(text)))[1:]]


def finished():
    return [entry for entry in Journal(Path("study.db"), ["r", "s"]).entries if entry.outcome]


def test_suggest_serves_a_user_who_runs_by_hand(cli, cli_json):
    Path("study.toml").write_text('runs = "runs.csv"\n' + STUDY)
    Path("runs.csv").write_text("r,s,g\n")
    for count in (4, 4, 4, 2):
        points = rows(cli("suggest", "study.toml", "-n", count)[1])
        with Path("runs.csv").open("a") as table:
            table.writelines(f"{r:.5g},{s:.5g},{r - s}\n" for r, s in points)
    assert len({tuple(row) for row in rows(cli("export", "study.toml")[1])}) == 14
    assert cli_json("assess", "study.toml")["risk"]["mean"] == pytest.approx(RISK, rel=0.003)
    assert not Path("study.db").exists()


def test_one_chosen_run_among_random_ones_ends_the_plain_count(cli_json):
    write("print('g =', r - s)", PLAIN + "[stop]\nmax_runs = 41\n")
    Path("study.toml").write_text('runs = "runs.csv"\n' + Path("study.toml").read_text())
    points = stats.norm([4, 2]).ppf(stats.qmc.Halton(2, seed=0).random(40)).tolist()
    Path("runs.csv").write_text("r,s,g\n" + "".join(f"{r},{s},{r - s}\n" for r, s in points))
    assert cli_json("assess", "study.toml")["checks"]["count"] is not None
    assert cli_json("run", "study.toml")["checks"]["count"] is None


@pytest.mark.parametrize(
    ("script", "status", "message"),
    [
        ("print('g =', r - s)", 0, "The simulator works"),
        ("print('g =', r)", 0, 'Input "s" has no effect'),
        ("print('g =', r - s + random.random())", 0, "noisy"),
        ("print('h =', r)", 2, 'output "g" was not printed'),
    ],
)
def test_check_finds_what_is_wrong(cli, script, status, message):
    write(script)
    code, out, _ = cli("check", "study.toml")
    assert code == status
    assert message in out


def test_a_simulator_that_misbehaves_on_a_fifth_of_its_runs(cli, cli_json):
    write(
        "luck = random.Random(r).randrange(15)\n"
        "if luck == 10: raise SystemExit('crashed')\n"
        "if luck == 14: time.sleep(99)\n"
        "print('g =', '#!?' if luck == 6 else r - s)",
        f"jobs = 2\n[stop]\nmax_runs = 30\n{PLAIN}",
    )
    with warns("failed_runs"):
        record = cli_json("run", "study.toml")
    # A run that failed beside another may be tried alone, which leaves it a second folder.
    kept = {folder.name.split("-")[1] for folder in Path("study.runs").iterdir()}
    assert record["runs"]["failed"] == len(kept) > 0
    assert sum(record["runs"].values()) == 30
    assert record["risk"]["mean"] == pytest.approx(RISK, rel=0.003)
    assert (
        record["crash_bounds"]["as_good"]
        < record["risk"]["mean"]
        < record["crash_bounds"]["as_bad"]
    )
    Path("all.csv").write_text(cli("export", "study.toml")[1])
    with warns("failed_runs"):
        assert cli_json("assess", "study.toml", "--runs", "all.csv")["runs"] == record["runs"]


def test_first_runs_that_all_fail_show_the_simulators_words(cli):
    write("raise SystemExit('no licence')")
    status, _, err = cli("run", "study.toml")
    assert status == 2
    assert "no licence" in err


def started(runs):
    """Start `gprisk run`, and return once the journal holds so many runs."""
    command = [sys.executable, "-m", "gprisk", "run", "study.toml"]
    process = subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        # A background job ignores Ctrl-C, and would hand that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    while len(finished()) < runs and process.poll() is None:
        time.sleep(0.01)
    return process


def test_ctrl_c_says_how_to_resume_and_fails_no_run():
    write("time.sleep(0.3); print('g =', r - s)")
    process = started(1)
    process.send_signal(signal.SIGINT)
    err = process.communicate(timeout=60)[1]
    assert (process.returncode, "Traceback" in err) == (1, False)
    assert "To resume: gprisk run study.toml" in err
    assert not any(entry.outcome.message for entry in finished())


def test_killed_at_20_random_moments_it_ends_as_an_unbroken_study_does(cli):
    write(
        "print('g =', r * r - 4 * s)",
        f'[stop]\nmax_runs = 36\n{PLAIN}response = "smooth"',
    )
    assert cli("run", "study.toml")[0] == 0
    unbroken = finished()
    Path("study.db").unlink()
    luck, kept = random.Random(0), []
    for _ in range(20):
        process = preloaded.started("run", "study.toml")
        while len(finished()) <= len(kept) and process.is_alive():
            time.sleep(0.03)
        time.sleep(luck.uniform(0, 0.06))
        seen = finished()
        process.kill()
        process.join()
        assert len(seen) > len(kept) or len(kept) == 36
        kept = finished()
        assert kept[: len(seen)] == seen
    assert cli("run", "study.toml")[0] == 0
    assert finished() == unbroken


def test_the_opamp_with_ngspice_from_no_runs(ngspice, cli_json, examples):
    shutil.copy(examples / "opamp/opamp.cir.in", ".")
    study = (examples / "opamp/opamp.toml").read_text()
    Path("opamp.toml").write_text(
        study.replace('runs = "runs.csv"', "").replace("jobs = 2", "jobs = 1")
    )
    record = cli_json("run", "opamp.toml")
    assert (record["stop_reason"], record["runs"]["failed"]) == ("relative_width", 0)
    assert record["runs"]["used"] <= 60
    assert record["risk"]["mean"] == pytest.approx(0.0494, abs=0.004)
