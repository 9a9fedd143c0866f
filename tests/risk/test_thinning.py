"""Thinning skips most points of a long sweep. It adds no bias, and states the error it adds."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harder_problems import CASES
from gprisk import Spec
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling import policy
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.points import thinning
from gprisk.risk.sampling.points.sketches import OVERSTATING, Network, Quadratics
from gprisk.risk.sampling.points.thinning import ADDED_VARIANCE, _allowed_variance

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.uniform(), "c": stats.gumbel_r()})
SPECS = [Spec(upper=5.0, output=0), Spec(-2.5, 2.5, output=1)]


@cache
def fitted():
    a, b, c = (X := INPUTS.design(40, seed=0).numpy()).T
    Y = np.column_stack([a + b + c + 0.3 * np.sin(a), a + 0.3 * b * c])
    return gprisk.fit(X, Y, hyperparameters="mode", directions="axes", coupling="independent")


def integrator(specs=SPECS):
    return Integrator.plain(RiskProblem.of(fitted(), INPUTS, specs), seed=0)


def thinned_integrator(specs=SPECS, count=2**22):
    return integrator(specs).thinned(count, slice(None))


def estimate(integrator, points):
    return integrator.rows(integrator.tally(range(points)))[SYSTEM].asked


def blinded(thinned, offset):
    """Return the integrator whose quadratics put every point far from every limit."""
    forms = torch.zeros_like(thinned.thinning.sketch.forms)
    forms[:, -1, -1] = 1e6
    blind = replace(thinned.thinning, sketch=Quadratics(forms), offset=offset)
    return replace(thinned, thinning=blind)


@pytest.mark.may_warn("needs_samples")
def test_a_long_sweep_gives_the_models_own_risks_from_a_fraction_of_its_points(monkeypatch):
    monkeypatch.setattr(policy, "LONG_SWEEP", 0)
    kept, original = [], Integrator._at
    monkeypatch.setattr(Integrator, "_at", lambda self, x: kept.append(len(x)) or original(self, x))
    risk = gprisk.failure_risk(fitted(), INPUTS, SPECS, samples=2**17, sampler="plain")
    predicted = fitted().predict(INPUTS.sample(2**17))
    passing = predicted.cdf([5.0, 2.5]) - predicted.cdf([-np.inf, -2.5])
    assert sum(kept) < 2**17 / 4
    for found, failing in zip(
        (risk, *risk.per_spec), (1 - passing.prod(-1), *(1 - passing).T), strict=True
    ):
        count = float(failing.sum())
        assert abs(found.mean * (2**17 + 2) - 1 - count) < 0.1 * count**0.5


def test_a_useless_quadratic_adds_no_bias_and_its_error_is_stated():
    dense, thinned = estimate(integrator(), 2**14), thinned_integrator()
    offsets = (np.arange(64) + 0.5) / 64
    found = [estimate(blinded(thinned, offset), 2**14) for offset in offsets]
    means, stds = np.array([[x.mixture().mean(), x.sampling_std()] for x in found]).T
    # Over these offsets each point is kept exactly twice.
    assert means.mean() == pytest.approx(dense.mixture().mean(), rel=1e-6)
    assert stds.mean() == pytest.approx(dense.sampling_std() * 32**0.5, rel=0.1)
    assert means.std() < 1.2 * stds.mean()


def test_few_failures_lower_the_weights_and_then_end_the_thinning():
    spec = Spec(upper=5.0, output=0)
    failures = 2**16 * float(estimate(integrator(spec), 2**14).share())
    weight = thinned_integrator(spec, 2**16).thinning.most_weight
    assert weight**2 == pytest.approx(0.05 * failures, rel=0.2)
    assert thinned_integrator(spec, 2**11).thinning is None


@pytest.mark.may_warn("needs_samples", "spec_unresolved")
@pytest.mark.parametrize("sampler", ["plain", "auto"])
def test_a_spec_that_never_fails_has_the_bound_of_a_whole_sweep(monkeypatch, sampler):
    specs, bounds = [SPECS[0], Spec(upper=1e3, output=1)], []
    for long_sweep in (np.inf, 0):
        monkeypatch.setattr(policy, "LONG_SWEEP", long_sweep)
        risk = gprisk.failure_risk(fitted(), INPUTS, specs, samples=2**15, sampler=sampler)
        bounds.append(risk.per_spec[1].interval(0.9))
    assert bounds[1] == pytest.approx(bounds[0], rel=1e-3, abs=0)


def test_the_sum_does_not_depend_on_how_the_sweep_is_cut():
    thinned = thinned_integrator()
    whole, parts = thinned.tally(range(9000)), map(thinned.tally, (range(3), range(3, 9000)))
    joined = next(parts) + next(parts)
    assert joined.points == 9000
    torch.testing.assert_close(
        joined.histogram.counts, whole.histogram.counts, rtol=1e-5, atol=1e-5
    )


def test_a_risk_near_a_half_is_not_thinned():
    assert thinned_integrator(Spec(upper=0.8, output=0)).thinning is None


def test_the_gradient_of_a_network_is_that_of_autograd():
    random = torch.Generator().manual_seed(0)
    shapes = (5, 4), (5, 6), (2, 6), (4, 30), (2, 30), (2, 30)
    *layers, scores, distances, weights = (torch.randn(x, generator=random) for x in shapes)
    found = Network(tuple(layers))._gradient(scores, distances, weights.abs_())
    errors = Network(tuple(x.requires_grad_() for x in layers))(scores) - distances
    loss = (weights * errors.square() * torch.where(errors > 0, OVERSTATING, 1)).sum() / 2
    expected = torch.cat([x.flatten() for x in torch.autograd.grad(loss, layers)])
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)


def test_a_network_thins_a_resonance_that_quadratics_cannot_follow():
    laws, damped, _, spec = CASES["damped"]
    inputs = gprisk.Inputs(laws)
    X = inputs.design(150, seed=0).numpy()
    model = gprisk.fit(X, damped(X), response="smooth", transform="none", directions="axes")
    whole = Integrator.plain(RiskProblem.of(model, inputs, spec), seed=0)
    with torch.inference_mode():
        thinned = whole.thinned(2**23, slice(None))
    assert isinstance(thinned.thinning.sketch, Network)
    assert thinned.thinning.kept < 0.2
    dense, found = estimate(whole, 2**16), estimate(thinned, 2**16)
    assert abs(found.mixture().mean() - dense.mixture().mean()) < 0.2 * dense.sampling_std()


def test_no_network_is_trained_where_quadratics_do():
    assert isinstance(thinned_integrator().thinning.sketch, Quadratics)


@pytest.mark.parametrize("size", [1e-4, 1.0, 4.0])
def test_a_model_in_doubt_may_gain_less_variance(size):
    """If M is Beta(a, b), then Var(M) is p(1 − p)/(a + b + 1)."""
    failing = stats.beta(0.1 * size, 0.9 * size).ppf((np.arange(10_000) + 0.5) / 10_000)
    allowed = float(_allowed_variance(torch.tensor(failing)[None]))
    assert allowed == pytest.approx(ADDED_VARIANCE * 0.09 / (size + 1) ** 3, rel=0.01)


def test_nothing_is_skipped_if_no_variance_may_be_added(monkeypatch):
    usual = thinned_integrator().thinning
    monkeypatch.setattr(thinning, "_allowed_variance", lambda x: 0 * x[:, 0] - 1)
    assert usual.kept < 0.25
    assert thinned_integrator().thinning is None
