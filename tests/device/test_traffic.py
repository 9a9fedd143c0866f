"""What a block of the sweep would cost a GPU, counted on the simulated device."""

from itertools import pairwise

import pytest
import torch

import gprisk
from gprisk.problems import PROBLEMS
from tests.device.simulated import COUNTS, NAME


def blocks(device, samples):
    """Return the counts and the points of each block after the first."""
    problem = PROBLEMS["borehole"]
    inputs = gprisk.Inputs(problem.inputs)
    X = inputs.design(150)
    model = gprisk.fit(X, problem.g(X.numpy()), kernel="rbf").to(device)
    marks = []

    def mark(done, _):
        marks.append(COUNTS + type(COUNTS)(points=done))

    gprisk.failure_risk(model, inputs, gprisk.Spec(0), samples=samples, progress=mark)
    return [after - before for before, after in pairwise(marks)]


def test_a_block_waits_for_the_host_only_a_few_times(device):
    counts = blocks(device, 2**21)
    print(dict(counts[-1]))
    assert max(block["synchronisations"] for block in counts) <= 5
    assert max(block["uploads"] for block in counts) == 0
    assert max(block["launches"] for block in counts) <= 450


@pytest.mark.parametrize("memory", [2**26, 2**28])
def test_blocks_follow_the_devices_memory(device, memory, monkeypatch):
    monkeypatch.setattr(torch.get_device_module(NAME), "memory", memory)
    assert blocks(device, 2**18)[0]["points"] == memory // 2**11
