import json
import math
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from gprisk import InputError
from gprisk.study.campaign.fingerprints import changes
from gprisk.study.config.study_file import read_study
from gprisk.study.simulator.setup import command_of

NETLISTS = Path(__file__).parent / "netlists"


@pytest.fixture
def run(tmp_path):
    def run(command, output="y", more=""):
        (tmp_path / "study.toml").write_text(
            '[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n'
            f'[specs]\n"{output}" = {{ lower = 0 }}\n'
            f"[simulator]\ncommand = {json.dumps([str(word) for word in command])}\n{more}"
        )
        outcome = command_of(read_study(tmp_path / "study.toml")).run([2.5e-12], "run")
        return outcome.outputs[output], outcome.message

    return run


@pytest.mark.parametrize(
    ("netlist", "output", "value"),
    [
        ("ok_control_noquit", "V(b)", 1.0),
        ("singular_control", "v(b)", None),
        ("abort_control", "vmax", None),
        ("abort_status", "vmax", None),
        ("measfail_control", "t2", None),
        ("measfail_control", "v(b)", None),
        ("measfail_dot", "p2", None),
        *(("nan_inf", f"a{k}", None) for k in range(1, 7)),
        ("complex_echo", "v(b)", None),
        ("complex_echo", "g", 1 / math.hypot(1, 0.2 * math.pi)),
    ],
)
def test_ngspice_gives_the_right_value_or_a_failed_run(ngspice, run, netlist, output, value):
    y, message = run(["ngspice", "-b", NETLISTS / f"{netlist}.cir"], output)
    assert y == pytest.approx(math.nan if value is None else value, rel=1e-6, nan_ok=True)
    assert bool(message) == (value is None)


@pytest.mark.parametrize(
    ("printed", "more", "value"),
    [
        ("y = 1.5 at= 3e-6", "", 1.5),
        ("y = 1M", "", None),
        ("y = 1\ny = 2", "", None),
        ("gain: 2.5 dB", "outputs.y.pattern = 'gain: (\\S+)'", 2.5),
        ("gain: 2.5e-3", "outputs.y.pattern = 'gain: ([\\d.]+)'", None),
        ("y = 1\nDIVERGED", "failure_pattern = 'DIVERGED'", None),
    ],
)
def test_what_is_printed(run, printed, more, value):
    y, _ = run([sys.executable, "-c", f"print({printed!r})"], more=more)
    assert y == pytest.approx(math.nan if value is None else value, nan_ok=True)


def test_templates_keep_their_own_braces_and_a_file_gives_the_output(run, tmp_path):
    (tmp_path / "deck.in").write_text("{x} $x {{x}} µ")
    (tmp_path / "sim.py").write_text(
        "a, b, x, mu = open('deck', encoding='utf-8').read().split()\n"
        "assert (a, b, mu) == ('{x}', '$x', '\\xb5')\nopen('out', 'w').write(x)"
    )
    more = 'templates = ["deck.in"]\noutputs.y.file = "out"'
    assert run([sys.executable, "sim.py"], more=more) == (2.5e-12, "")
    assert not list((tmp_path / "study.runs").iterdir())


def test_no_shell_reads_the_arguments(run, tmp_path):
    _, message = run(["echo", "y = $(echo 1); touch made"])
    (folder,) = (tmp_path / "study.runs").iterdir()
    assert str(folder) in message
    assert sorted(path.name for path in folder.iterdir()) == ["stderr.txt", "stdout.txt"]


def test_a_timeout_ends_the_whole_process_group(run, tmp_path):
    _, message = run(
        ["sh", "-c", f"(sleep 0.6; touch {tmp_path}/late) & sleep 60"], more="timeout = 0.2"
    )
    time.sleep(1)
    assert "timeout" in message
    assert not (tmp_path / "late").exists()


@pytest.mark.parametrize(
    ("command", "message"), [(["echo", "{{z}}"], "is not an input"), (["no such"], "not a program")]
)
def test_a_command_that_cannot_work_is_refused_before_any_run(run, command, message):
    with pytest.raises(InputError, match=message):
        run(command)


def test_a_timeout_asks_first_and_reaches_children_in_other_sessions(run, tmp_path):
    script = (
        f"trap 'touch {tmp_path}/asked; exit' TERM; "
        f"(setsid sh -c 'echo $$ > {tmp_path}/pid; exec sleep 60' &); "
        f"env -i setsid sh -c 'echo $$ >> {tmp_path}/own; exec sleep 60' & wait"
    )
    assert "timeout" in run(["sh", "-c", script], more="timeout = 1")[1]
    assert (tmp_path / "asked").exists()
    for name in ("pid", "own"):
        with suppress(psutil.NoSuchProcess):
            status = psutil.Process(int((tmp_path / name).read_text())).status()
            assert status == psutil.STATUS_ZOMBIE


@pytest.mark.parametrize(
    ("listed", "name"),
    [('files = ["out"]', "out"), ('files = ["deck"]', "deck/out"), ('templates = ["out"]', "out")],
)
@pytest.mark.parametrize(
    ("script", "value"),
    [
        ("true", math.nan),
        ("echo 'it failed' >> $0", math.nan),
        ("echo 'y = 2' >> $0", 2),
        ("echo 'y = 1' > $0", 1),
    ],
)
def test_a_result_that_was_copied_in_is_never_read(run, tmp_path, listed, name, script, value):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("y = 1\n")
    y, _ = run(["sh", "-c", script, name], more=f'{listed}\noutputs.y.file = "{name}"')
    assert y == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("netlist", "output", "value"),
    [("abort_control", "vmax", math.nan), ("ok_control_noquit", "v(b)", 1.0)],
)
def test_ngspices_words_are_sought_in_its_log(ngspice, run, netlist, output, value):
    command = ["ngspice", "-b", "-o", "out.txt", NETLISTS / f"{netlist}.cir"]
    y, _ = run(command, output, f'outputs."{output}".file = "out.txt"')
    assert y == pytest.approx(value, nan_ok=True)


@pytest.mark.parametrize(
    ("script", "fails"),
    [("echo DIVERGED > sub.lis", True), ("echo DIVERGED >> old.log", True), ("true", False)],
)
def test_the_failure_pattern_is_sought_in_the_logs_that_the_run_wrote(run, tmp_path, script, fails):
    (tmp_path / "old.log").write_text("DIVERGED\n")
    more = "files = ['old.log']\nfailure_pattern = 'DIVERGED'"
    assert bool(run(["sh", "-c", f"{script}; echo y = 1"], more=more)[1]) == fails


@pytest.mark.parametrize(
    ("edited", "named"),
    [
        ("deck.in", "the template of deck has changed"),
        ("models/nmos.lib", "the file models has changed"),
        ("models/new.lib", "the file models has changed"),
        ("sim", "the file ./sim has changed"),
        ("elsewhere/post.py", "post.py has changed"),
        ("elsewhere/calls.txt", "calls.txt has changed"),
        ("models/.#nmos.lib", None),
        ("models/__pycache__", None),
        ("models/result", None),
        ("run.log", None),
    ],
)
def test_the_fingerprint_sees_the_simulators_parts_and_not_its_products(tmp_path, edited, named):
    for name in ("deck.in", "models/nmos.lib", "sim", "elsewhere/post.py", "elsewhere/calls.txt"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("old")
    (tmp_path / "sim").chmod(0o755)
    outside = [str(tmp_path / "elsewhere" / name) for name in ("post.py", "calls.txt")]
    (tmp_path / "study.toml").write_text(
        '[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n[specs]\ny = { lower = 0 }\n'
        f"[simulator]\ncommand = {json.dumps(['./sim', 'run.log', *outside])}\n"
        'templates = ["deck.in"]\nfiles = ["models"]\noutputs.y.file = "models/result"'
    )
    before = command_of(read_study(tmp_path / "study.toml")).fingerprint
    (tmp_path / edited).write_text("edited")
    found = changes(before, command_of(read_study(tmp_path / "study.toml")).fingerprint)
    assert [named in clause for clause in found] == ([True] if named else [])


def test_a_copied_header_serves_the_lines_that_the_run_adds(run, tmp_path):
    (tmp_path / "out").write_text("v1,rel_error\n")
    more = "files = ['out']\nfailure_pattern = 'error'\noutputs.y = { file = 'out', pattern = "
    assert run(["sh", "-c", "echo 2,error >> out"], more=more + r"'error\n(\d+),' }") == (2, "")
