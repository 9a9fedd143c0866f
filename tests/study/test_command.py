import json
import math
import sys
import time
from pathlib import Path

import pytest

from gprisk import InputError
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
