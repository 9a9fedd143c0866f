"""A batch is screened by each study's first draw, which changes no risk."""

from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from gprisk.models.predictive.exceedances.field import FieldExceedance
from gprisk.models.predictive.exceedances.first_draw import FirstDraw

INPUTS = gprisk.Inputs({name: stats.norm() for name in "abc"})
POINTS = 8192


@cache
def batch(noise):
    X = torch.stack([INPUTS.design(25, seed=seed) for seed in range(4)]).view(2, 2, 25, 3)
    errors = noise * torch.tensor(np.random.default_rng(0).normal(size=X.shape[:-1]))
    return gprisk.fit(X, X.sum(-1) + 0.3 * X[..., 0].square() + errors, response="smooth")


@pytest.mark.may_warn("needs_samples", "leave_one_out", "not_converged")
@pytest.mark.parametrize("noise", [0, 0.02])
def test_each_risk_is_the_mean_of_the_full_prediction(monkeypatch, noise):
    counts, tails = [], FieldExceedance.tails
    monkeypatch.setattr(
        FieldExceedance, "tails", lambda self, x: counts.append(x.shape[-2]) or tails(self, x)
    )
    spec = gprisk.Spec(-2.5, torch.tensor([2.0, 3.0]))
    found = gprisk.failure_risk(batch(noise), INPUTS, spec, samples=POINTS, sampler="plain")
    assert sum(counts) < 0.6 * POINTS
    monkeypatch.setattr(FieldExceedance, "screens", lambda *_: ())
    whole = gprisk.failure_risk(batch(noise), INPUTS, spec, samples=POINTS, sampler="plain")
    torch.testing.assert_close(found.mean, whole.mean, rtol=1e-7, atol=0)
    torch.testing.assert_close(found.interval(0.9), whole.interval(0.9), rtol=1e-6, atol=0)


def opened(factors, skipped=None):
    """Return which points stay open, if each study's second score is its first times a factor."""
    scores = 100 * torch.tensor(np.random.default_rng(0).normal(size=2048))
    each = torch.tensor([[1.0, x] for x in factors])[..., None, None]

    def every(points):
        return each * points[:, 0]

    screen = FirstDraw(lambda points: every(points)[:, :1], every, torch.tensor(5.0), skipped)
    return screen(scores[:, None])[1], scores


def test_the_margin_grows_with_the_widest_draw():
    is_open, scores = opened([1.0, 0.25])
    assert torch.equal(is_open, scores.abs() <= 1.5 * torch.tensor([[5.0], [20.0]]))


@pytest.mark.parametrize("factor", [-1.0, torch.nan])
def test_nothing_is_decided_where_the_draws_conflict(factor):
    assert opened([factor])[0].all()


def test_a_study_that_is_answered_elsewhere_leaves_no_point_open():
    is_open, scores = opened([torch.nan, 1.0], skipped=torch.tensor([True, False]))
    assert not is_open[0].any()
    assert torch.equal(is_open[1], scores.abs() <= 1.5 * 5)
