"""Screening and blocks change the cost of a sweep, and nothing else."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import TorchDispatchMode

import gprisk
from gprisk import Spec
from gprisk.models.core.profiles import KERNELS
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling import policy

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.uniform(), "c": stats.gumbel_r()})


@cache
def random_case(seed):
    rng = np.random.default_rng(seed)
    X = INPUTS.design(int(rng.integers(90, 120)), seed=seed).numpy()
    y = X @ rng.uniform(0.5, 1, 3) + 0.3 * np.sin(X[:, 0] * rng.uniform(0.5, 1.5))
    noise = ["auto", 0, 0.01, "auto"][seed % 4]
    y += rng.normal(0, 0.01, len(y)) * (seed % 4 > 1)
    options = {
        "kernel": KERNELS[seed % 6],
        "trend": str(rng.choice(["constant", "linear", "quadratic"])),
        "field": str(rng.choice(["student", "student", "gaussian", "simple"])),
        "hyperparameters": "average" if seed % 7 == 3 else "mode",
        "response": "smooth",
        "outliers": "keep",
    }
    # Four cases in five do without the search for directions, which takes most of a fit's time.
    options["directions"] = "auto" if seed % 5 == 4 else "axes"
    low, middle, high = np.quantile(y, [0.05, 0.9, 0.95])
    shapes = [
        [Spec(upper=high)],
        [Spec(lower=low)],
        [Spec(low, high)],
        [Spec.outside(middle, high)],
        [Spec(lower=low), Spec.outside(middle, high)],
    ]
    return gprisk.fit(X, y, noise=noise, **options), shapes[seed % 5]


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.may_warn("needs_samples")
def test_screened_and_dense_sweeps_agree_at_every_point(seed):
    model, specs = random_case(seed)
    points = INPUTS.sample(8_000, seed=seed)
    dense = RiskProblem.of(model, INPUTS, specs).failure
    screened = dense.screened(1e-10, points[:2048])
    (output,) = screened.outputs
    left_open = output.screens[0](points)[1]
    assert left_open.double().mean() < 0.6
    exact = dense(points).probability
    assert (screened(points).probability - exact)[:, ~left_open].abs().max() < 1e-10
    risk = gprisk.failure_risk(model, INPUTS, specs, samples=8_000, seed=seed)
    assert risk.mean == pytest.approx((exact[0].sum().item() + 1) / 8_002, abs=1e-9)


@pytest.mark.may_warn("needs_samples")
def test_another_block_size_gives_the_same_numbers(monkeypatch):
    model, specs = random_case(2)
    usual = gprisk.failure_risk(model, INPUTS, specs, samples=30_001)
    monkeypatch.setattr("gprisk.numerics.devices.CPU_TILE", 1000)
    small = gprisk.failure_risk(model, INPUTS, specs, samples=30_001)
    assert (small.mean, *small.interval()) == pytest.approx(
        (usual.mean, *usual.interval()), rel=1e-8
    )


class LargestTensor(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor):
            self.size = max(self.size, result.numel())
        return result


@pytest.mark.may_warn("needs_samples")
@pytest.mark.parametrize(("long_sweep", "least"), [(np.inf, 2**17), (0, 2**19)])
def test_no_tensor_grows_with_the_sample(monkeypatch, long_sweep, least):
    monkeypatch.setattr(policy, "LONG_SWEEP", long_sweep)
    model, specs = random_case(1)
    sizes = []
    for samples in (least, 4 * least):
        with LargestTensor() as largest:
            gprisk.failure_risk(model, INPUTS, specs, samples=samples)
        sizes.append(largest.size)
    assert sizes[0] == sizes[1] < 2**20
