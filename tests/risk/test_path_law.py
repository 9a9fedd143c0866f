"""The law of the risk over posterior paths."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy import stats

import gprisk
from gprisk import Spec, failure_risk
from gprisk.models.paths import LatentPaths
from gprisk.risk.events.by_path import DECIDED

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
SPECS = [Spec(upper=1.5, output=0), Spec(-1.5, 2, output=1)]


def model_of(n, noise=0.0, **options):
    X = INPUTS.design(n).numpy()
    Y = np.column_stack([X[:, 0] + np.sin(2 * X[:, 1]), X[:, 1] - 0.3 * np.abs(X[:, 0])])
    return gprisk.fit(X, Y + np.random.default_rng(0).normal(0, noise, Y.shape), **options)


@pytest.mark.parametrize("options", [{}, {"noise": 0.2}, {"kernel": MaternKernel()}])
@pytest.mark.may_warn("needs_samples")
def test_both_laws_have_the_same_mean_and_paths_give_the_narrower(options):
    model = model_of(25, **options)
    pointwise = failure_risk(model, INPUTS, SPECS, samples=2048)
    paths = failure_risk(model, INPUTS, SPECS, samples=2048, law="paths")
    for ours, theirs in zip(
        (paths, *paths.per_spec), (pointwise, *pointwise.per_spec), strict=True
    ):
        assert ours.mean == pytest.approx(
            theirs.mean, abs=4 * ours.model_std / 1000**0.5 + 0.005 * ours.mean
        )
    assert paths.model_std < pointwise.model_std


@pytest.mark.may_warn("needs_samples")
def test_its_spread_is_that_of_exact_joint_draws():
    model, points = model_of(20, kernel="matern52"), INPUTS.sample(512)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = model.posterior(points).rsample(torch.Size([2000]))
    exact = (SPECS[0].fails(draws[..., 0]) | SPECS[1].fails(draws[..., 1])).double().mean(1)
    risk = failure_risk(model, INPUTS, SPECS, samples=512, law="paths", paths=2000)
    assert risk.model_std == pytest.approx(exact.std().item(), rel=0.12)


def test_paths_are_evaluated_only_at_undecided_points(monkeypatch):
    seen, evaluate = [], LatentPaths.__call__
    monkeypatch.setattr(LatentPaths, "__call__", lambda s, x: seen.append(len(x)) or evaluate(s, x))
    # Without this widening, which `predict` lacks, both see the same doubt at each point.
    monkeypatch.setattr("gprisk.models.predictive.exceedances.inflation.UNSEEN_TERMS", 0.0)
    model = model_of(30)
    failure_risk(model, INPUTS, SPECS[0], samples=2**15, law="paths", paths=50)
    below = model.predict(INPUTS.sample(2**15)).cdf(1.5)[:, 0]
    doubt = torch.minimum(below, 1 - below)
    assert 0 < (doubt > 100 * DECIDED).sum() <= sum(seen) <= (doubt > DECIDED / 1000).sum() < 100
