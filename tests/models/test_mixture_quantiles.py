"""The quantiles of a prediction that mixes several draws of the hyperparameters."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import optimize, stats

import gprisk

POINTS = torch.tensor([[0.3, 0.6], [1.4, -0.2]], dtype=torch.float64)


@cache
def fitted():
    X = stats.qmc.Halton(2, seed=0).random(12)
    return gprisk.fit(X, np.exp(np.sin(4 * X[:, 0]) + X[:, 1]))


@pytest.mark.parametrize("level", [1e-6, 0.05, 0.5, 0.999])
def test_they_are_scipys_roots_of_the_cdf(level):
    found = fitted().predict(POINTS).icdf(level)
    for point, quantile in zip(POINTS, found.tolist(), strict=True):
        cdf = fitted().predict(point[None]).cdf
        root = optimize.brentq(lambda y, cdf=cdf: cdf(y).item() - level, -1e6, 1e6, xtol=1e-13)
        assert quantile == pytest.approx(root, rel=1e-7)


def test_their_gradient_is_that_of_finite_differences():
    def upper(points):
        return fitted().predict(points).icdf(0.9)

    points = POINTS.clone().requires_grad_()
    assert torch.autograd.gradcheck(upper, points, eps=1e-4, atol=1e-4, rtol=1e-3)


def test_no_points_have_no_quantiles():
    assert fitted().predict(POINTS[:0]).median.shape == (0,)
