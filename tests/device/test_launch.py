import os
import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend")
    and not os.environ.get("CI"),
    reason="this torch is too old for a back end that is written in Python",
)
def test_on_the_simulated_device():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(Path(__file__).parent)]
    environment = os.environ | {"GPRISK_SIMULATE_DEVICE": "1"}
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-6000:]
