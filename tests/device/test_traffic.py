"""What a block of the sweep would cost a GPU, counted on the simulated device."""

import math
from itertools import pairwise
from unittest.mock import patch

import pytest
import torch

import gprisk
from gprisk.problems import PROBLEMS
from gprisk.risk.sampling import policy
from tests.device.simulated import COUNTS, NAME


def blocks(device, samples, long_sweep=math.inf):
    """Return the counts and the points of each block after the first. By default, unthinned."""
    problem = PROBLEMS["borehole"]
    inputs = gprisk.Inputs(problem.inputs)
    X = inputs.design(150)
    model = gprisk.fit(X, problem.g(X.numpy()), kernel="rbf").to(device)
    marks = []

    def mark(done, _):
        marks.append(COUNTS + type(COUNTS)(points=done))

    with patch.object(policy, "LONG_SWEEP", long_sweep):
        gprisk.failure_risk(model, inputs, gprisk.Spec(0), samples=samples, progress=mark)
    return [after - before for before, after in pairwise(marks)]


def test_a_block_waits_for_the_host_only_a_few_times(device):
    counts = blocks(device, 2**21)
    print(dict(counts[-1]))
    assert max(block["synchronisations"] for block in counts) <= 5
    assert max(block["uploads"] for block in counts) == 0
    assert max(block["launches"] for block in counts) <= 450


def test_a_thinned_block_waits_once_more_for_each_of_its_tiles(device, monkeypatch):
    monkeypatch.setattr(torch.get_device_module(NAME), "memory", 2**26)
    block = blocks(device, 2**20, long_sweep=0)[-1]
    print(dict(block))
    assert block["points"] >= 8 * 2**15
    assert block["synchronisations"] <= 5 + block["points"] // 2**14
    assert block["uploads"] == 0


@pytest.mark.parametrize("memory", [2**26, 2**28])
def test_blocks_follow_the_devices_memory(device, memory, monkeypatch):
    monkeypatch.setattr(torch.get_device_module(NAME), "memory", memory)
    assert blocks(device, 2**18)[0]["points"] == memory // 2**11
