"""A forked process pool, which is Linux's default, works after torch has used its threads."""

import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from tests.risk.forked_pools import CASES

pytestmark = pytest.mark.skipif(
    sys.platform != "linux", reason="pools fork by default only on Linux"
)


@pytest.fixture(scope="module")
def output():
    """Run the cases in a new process, since pytest's has threads and a history of its own."""
    process = subprocess.Popen(
        [sys.executable, "-m", "tests.risk.forked_pools"],
        cwd=Path(__file__).parents[2],
        env=os.environ | {"OMP_NUM_THREADS": "2", "OMP_WAIT_POLICY": "passive"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    try:
        return process.communicate(timeout=300)  # only so that a hang cannot stop the suite
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


@pytest.mark.parametrize("case", [case.__name__ for case in CASES])
def test_forked_pools(output, case):
    passed, errors = output
    assert case in passed.split(), errors
