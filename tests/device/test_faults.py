"""What is known to go wrong on CUDA, as the simulated device acts it out."""

import json

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from benchmarks.precision import Products
from gprisk import Spec
from gprisk.numerics import linalg
from gprisk.numerics.devices import tile_size
from tests.device import simulated
from tests.device.simulated import COUNTS, MODULE

pytestmark = pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning")
LAWS = {"a": stats.norm(), "b": stats.norm()}
X = gprisk.Inputs(LAWS).design(14)
Y = X.sum(1)
QUICK = {"kernel": "rbf", "response": "smooth", "outliers": "keep", "noise": "constant"}
QUICK |= SINGLE_FIT


@pytest.fixture
def model(device):
    return gprisk.fit(X, Y, **QUICK).to(device)


def test_a_solve_with_more_right_hand_sides_than_cuda_gets_right(device):
    factor = torch.tensor([[[2.0, 0], [1, 4]]], dtype=torch.float64).to(device)
    rows = torch.ones(530_000, 1, 1, 2, dtype=torch.float64).to(device)
    assert (linalg.whiten(factor, rows).cpu() == torch.tensor([0.5, 0.125])).all()


def test_tiles_follow_the_free_memory_with_what_torch_has_cached(device, monkeypatch):
    whole = tile_size(device)
    monkeypatch.setattr(MODULE, "cached", MODULE.memory // 8)
    assert tile_size(device) == whole
    monkeypatch.setattr(MODULE, "others", MODULE.memory * 3 // 4)
    assert tile_size(device) == whole // 4


def test_a_sweep_that_runs_out_of_memory_goes_on_in_smaller_blocks(model, monkeypatch):
    def mean():
        COUNTS.clear()
        return gprisk.failure_risk(model, LAWS, Spec(upper=1), samples=2**16).mean

    with_room = mean()
    monkeypatch.setattr(MODULE, "largest", COUNTS["largest"] // 3)
    assert mean() == pytest.approx(with_room, rel=1e-9)
    assert with_room == pytest.approx(stats.norm.sf(0.5**0.5), rel=0.01)
    assert COUNTS["refusals"] > 0


def test_so_does_a_prediction(model, monkeypatch):
    points = gprisk.Inputs(LAWS).sample(2**14)
    COUNTS.clear()
    model.predict(points)
    monkeypatch.setattr(MODULE, "largest", COUNTS["largest"] // 3)
    torch.testing.assert_close(model.predict(points).mean.cpu(), points.sum(1), atol=0.02, rtol=0)
    assert COUNTS["refusals"] > 0


def test_memory_that_no_block_fits_in_ends_in_torchs_error_with_a_way_out(model, monkeypatch):
    monkeypatch.setattr(MODULE, "largest", 2**12)
    with pytest.raises(torch.cuda.OutOfMemoryError, match="Free some memory"):
        gprisk.failure_risk(model, LAWS, Spec(upper=1), samples=2**12)


def test_many_specs_do_not_enlarge_the_tensors_of_a_batch(model, monkeypatch):
    monkeypatch.setattr(MODULE, "memory", 2**29)
    specs = [Spec(upper=torch.linspace(0, 1, 128) + at / 20) for at in range(6)]
    COUNTS.clear()
    gprisk.failure_risk(model, LAWS, specs, samples=64, sampler="plain")
    assert COUNTS["largest"] < MODULE.memory / 16


def test_a_card_multiplies_in_float32_from_fewer_runs_than_the_cpu_and_agrees(device):
    runs = gprisk.Inputs(LAWS).design(200)
    y = runs.sum(1) + torch.tensor(np.random.default_rng(0).normal(size=len(runs)))
    model, found = gprisk.fit(runs, y, **QUICK), []
    for place in ("cpu", device):
        with Products() as products:
            risk = gprisk.failure_risk(model.to(place), LAWS, Spec(upper=1), samples=2**15)
        found.append((products.share > 0.4, risk.interval()))
    assert found[1] == (True, pytest.approx(found[0][1], rel=1e-6))
    assert not found[0][0]


def test_a_fit_to_repeated_runs_repeats_to_the_last_bit(device):
    runs = X[:8].repeat(12, 1)
    y = runs.sum(1) + 0.1 * torch.tensor(np.random.default_rng(0).normal(size=len(runs)))
    first, second = (gprisk.fit(runs, y, device=device, **QUICK).describe() for _ in range(2))
    assert first == second


def test_torchs_default_device_changes_no_result(device):
    def results():
        measured = gprisk.Measured([0.1, -1.2, 0.8, 1.5, -0.3, -0.9], "normal")
        laws = {"a": measured, "b": stats.gumbel_r(), "n": stats.poisson(2)}
        inputs = gprisk.Inputs(laws, correlation=[[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]])
        runs = inputs.with_laws({"c": 2.0}).design(14).cpu()[:, :2]
        model = gprisk.fit(runs.numpy(), runs.sum(1).numpy(), **QUICK)
        two = {"a": measured, "b": laws["b"]}
        risk = gprisk.failure_risk(model, two, Spec(upper=2), samples=512)
        return [*runs.flatten().tolist(), *measured.law("normal").interval(0.9), *risk.interval()]

    expected = results()
    torch.set_default_device(device)
    try:
        found = results()
    finally:
        torch.set_default_device(None)
    assert found == pytest.approx(expected, rel=1e-3)


def test_check_device_tells_the_job_that_a_fault_spoils_from_the_rest(cli, device, monkeypatch):
    monkeypatch.setattr(simulated, "MOST_SIDES", 3000)
    arguments = "--device", device, "--runs", 24, "--samples", 4096, "--json"
    status, out, _ = cli("check-device", *arguments)
    record = json.loads(out)
    assert (status, record["agrees"]) == (1, False)
    assert [each["job"] for each in record["comparisons"] if not each["agrees"]] == ["posterior"]
