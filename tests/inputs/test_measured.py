"""Inputs that are known through measurements, against conjugate forms and quadrature."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import gprisk
from benchmarks.keller import DIKE, dike_inputs, dike_prior, flood_probability, water_level
from gprisk import InputError, Inputs, Measured, Spec, losses

X = np.random.default_rng(0).normal(10, 2, 12)
LEVELS = np.array([1e-6, 1e-3, 0.3, 0.9, 1 - 1e-5])


@pytest.mark.parametrize("count", [4, 12])
def test_a_normal_law_has_a_student_predictive(count):
    x = X[:count]
    exact = stats.t(count - 1, x.mean(), x.std(ddof=1) * (1 + 1 / count) ** 0.5)
    law, points = Measured(x, "normal").law(), exact.ppf(LEVELS)
    np.testing.assert_allclose(law.ppf(LEVELS), points, rtol=1e-6)
    np.testing.assert_allclose(law.pdf(points), exact.pdf(points), rtol=5e-5)
    logged = Measured(np.exp(x / 20), "lognormal").law()
    np.testing.assert_allclose(logged.cdf(np.exp(points[1:] / 20)), LEVELS[1:], rtol=1e-6)


def test_an_exponential_law_with_its_conjugate_prior():
    measured = Measured(X, "exponential", prior={"mean": stats.invgamma(6, scale=225)})
    named, weights = measured.posterior()
    assert float(weights @ named["mean"]) == pytest.approx((225 + X.sum()) / (5 + len(X)))
    for kind, exact in (
        ("prior", stats.lomax(6, scale=225)),
        ("posterior", stats.lomax(18, scale=225 + X.sum())),
    ):
        np.testing.assert_allclose(measured.law(kind).ppf(LEVELS), exact.ppf(LEVELS), rtol=1e-6)


def test_the_likeliest_parameters_are_scipys():
    shape, _, scale = stats.weibull_min.fit(X, floc=0)
    assert Measured(X, "weibull").maximum_likelihood == pytest.approx(
        {"shape": shape, "scale": scale}, rel=1e-4
    )
    mode, scale = stats.gumbel_r.fit(X)
    assert Measured(X * 1e-12, "gumbel").maximum_likelihood == pytest.approx(
        {"mode": mode * 1e-12, "scale": scale * 1e-12}, rel=1e-6, abs=0
    )


def test_the_risk_has_the_exact_law_of_a_normal_tail():
    risk = gprisk.failure_risk(
        lambda x: x[:, 0], Inputs({"x": Measured(X, "normal")}), Spec(upper=15)
    )
    t, n = (15 - X.mean()) / X.std(ddof=1), len(X)
    for level in (0.05, 0.5, 0.95):
        z = -special.ndtri(risk.quantile(level))
        assert stats.nct.cdf(t * n**0.5, n - 1, z * n**0.5) == pytest.approx(level, abs=0.015)
    assert risk.inputs_std > 20 * risk.sampling_std
    assert risk.model_std < 1e-9


def test_the_dike_agrees_with_quadrature():
    q = stats.weibull_min(2, scale=1000).rvs(50, random_state=1)
    shape, scale = np.meshgrid(np.linspace(1, 4, 500), np.linspace(600, 1600, 500))
    log = sum(stats.weibull_min.logpdf(x, shape, scale=scale) for x in q) + dike_prior(shape, scale)
    density, p = np.exp(log - log.max()), flood_probability(shape, scale)

    def mean(values):
        return integrate.trapezoid(integrate.trapezoid(values * density)) / density.sum()

    risk = gprisk.failure_risk(water_level, dike_inputs(q), DIKE)
    assert risk.mean == pytest.approx(mean(p), rel=0.01)
    assert risk.decide(losses.LogQuadratic()) == pytest.approx(np.exp(mean(np.log(p))), rel=0.015)
    assert mean(p < risk.decide(losses.LogAbsolute(under=9))) == pytest.approx(0.9, abs=0.01)
    found = gprisk.risk_estimates(water_level, dike_inputs(q), DIKE)
    likeliest = dike_inputs(q).measured["q"].maximum_likelihood
    assert found.maximum_likelihood == pytest.approx(flood_probability(**likeliest), rel=0.02)
    assert found.bayes < found.predictive == risk.mean
    assert found.maximum_likelihood < found.normal_predictive


def test_the_doubts_of_the_model_and_of_the_laws_add_up():
    def response(x):
        return x[:, 0] + np.sin(2 * x[:, 1])

    inputs = Inputs({"x": Measured(np.tile(X, 20), "normal"), "y": stats.norm()})
    runs = inputs.design(12).numpy()
    model = gprisk.fit(runs, response(runs))
    risk, known_laws, known_response = (
        gprisk.failure_risk(*problem, [Spec(upper=13), Spec(lower=5)], samples=2**15)
        for problem in ((model, inputs), (model, Inputs(inputs.laws)), (response, inputs))
    )
    assert risk.model_std == pytest.approx(known_laws.model_std, rel=1e-6)
    # Twelve runs give only a rough likeness of the response, and so of the laws' effect on it.
    assert 1 / 3 < risk.inputs_std / known_response.inputs_std < 3
    parts = [risk.model_std, risk.sampling_std, risk.inputs_std]
    assert risk.std == pytest.approx(np.linalg.norm(parts), rel=0.02)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Measured([1, 2], "normal"), "3 to"),
        (lambda: Measured([1, 2, -3], "weibull"), "not above 0"),
        (lambda: Measured(X, "normal", prior={"sd": stats.expon()}), 'mean "std"'),
        (lambda: Measured(X, "normal").law("prior"), "proper prior"),
        (lambda: Measured(X, "normal", prior={"std": stats.expon()}).law("prior"), "proper prior"),
    ],
)
def test_mistakes(make, message):
    with pytest.raises(InputError, match=message):
        make()
