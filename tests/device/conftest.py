"""The device tests run on CUDA when there is one, and otherwise on a simulated device.

That needs a process of its own, which `test_launch.py` starts.
"""

import os

import pytest
import torch

SIMULATING = bool(os.environ.get("GPRISK_SIMULATE_DEVICE"))

if SIMULATING:
    from tests.device import simulated

    DEVICE, LIBRARY = simulated.register()
    collect_ignore = ["test_launch.py"]
else:
    DEVICE = torch.device("cuda", 0) if torch.cuda.is_available() else None
    collect_ignore = ["test_traffic.py", "test_placement.py", "test_faults.py"]
    collect_ignore += [] if DEVICE else ["test_results.py"]


@pytest.fixture
def device():
    return DEVICE
