"""Thinning skips most points of a long sweep. It adds no bias, and states the error it adds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from gprisk import Spec
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling import policy
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.points.thinning import MOST_WEIGHT

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.uniform(), "c": stats.gumbel_r()})
SPECS = [Spec(upper=5.0, output=0), Spec(-2.5, 2.5, output=1)]


@cache
def fitted():
    a, b, c = (X := INPUTS.design(40, seed=0).numpy()).T
    Y = np.column_stack([a + b + c + 0.3 * np.sin(a), a + 0.3 * b * c])
    return gprisk.fit(X, Y, hyperparameters="mode", directions="axes", coupling="independent")


def integrator(specs=SPECS):
    return Integrator.plain(RiskProblem.of(fitted(), INPUTS, specs), seed=0)


def estimate(integrator, points):
    return integrator.rows(integrator.tally(range(points)))[SYSTEM].asked


def blinded(thinned, offset):
    """Return the integrator whose quadratics put every point far from every limit."""
    forms = torch.zeros_like(thinned.thinning.forms)
    forms[:, -1, -1] = 1e6
    return replace(thinned, thinning=replace(thinned.thinning, forms=forms, offset=offset))


@pytest.mark.may_warn("needs_samples")
def test_a_long_sweep_gives_the_models_own_risks_from_a_fraction_of_its_points(monkeypatch):
    monkeypatch.setattr(policy, "LONG_SWEEP", 0)
    kept, original = [], Integrator._at
    monkeypatch.setattr(Integrator, "_at", lambda self, x: kept.append(len(x)) or original(self, x))
    risk = gprisk.failure_risk(fitted(), INPUTS, SPECS, samples=2**16, sampler="plain")
    predicted = fitted().predict(INPUTS.sample(2**16))
    passing = predicted.cdf([5.0, 2.5]) - predicted.cdf([-np.inf, -2.5])
    assert sum(kept) < 2**16 / 4
    for found, failing in zip(
        (risk, *risk.per_spec), (1 - passing.prod(-1), *(1 - passing).T), strict=True
    ):
        count = float(failing.sum())
        assert abs(found.mean * (2**16 + 2) - 1 - count) < 0.1 * count**0.5


def test_a_useless_quadratic_adds_no_bias_and_its_error_is_stated():
    dense, thinned = estimate(integrator(), 2**14), integrator().thinned()
    offsets = (np.arange(64) + 0.5) / 64
    found = [estimate(blinded(thinned, offset), 2**14) for offset in offsets]
    means, stds = np.array([[x.mixture().mean(), x.sampling_std()] for x in found]).T
    # Over these offsets each point is kept exactly twice.
    assert means.mean() == pytest.approx(dense.mixture().mean(), rel=1e-6)
    assert stds.mean() == pytest.approx(dense.sampling_std() * MOST_WEIGHT**0.5, rel=0.1)
    assert means.std() < 1.2 * stds.mean()


def test_points_that_were_skipped_do_not_count_towards_a_bound():
    thinned = replace(
        integrator(Spec(upper=1e3, output=0)), thinning=integrator().thinned().thinning
    )
    bound = estimate(blinded(thinned, 0.3), 2**14).mixture().quantile(np.array(0.95))
    assert bound == pytest.approx(stats.beta(1, 2**14 / MOST_WEIGHT).ppf(0.95), rel=0.05)


def test_the_sum_does_not_depend_on_how_the_sweep_is_cut():
    thinned = integrator().thinned()
    whole, parts = thinned.tally(range(9000)), map(thinned.tally, (range(3), range(3, 9000)))
    joined = next(parts) + next(parts)
    assert joined.points == 9000
    torch.testing.assert_close(
        joined.histogram.counts, whole.histogram.counts, rtol=1e-5, atol=1e-5
    )


def test_a_risk_near_a_half_is_not_thinned():
    assert integrator(Spec(upper=0.8, output=0)).thinned().thinning is None
