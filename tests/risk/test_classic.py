"""The classic fits of hits and misses and of censored signals, against other fits of them."""

from itertools import product

import numpy as np
import pytest
from scipy import optimize, special, stats
from sklearn.linear_model import LogisticRegression

from gprisk.numerics.ties import censored_sides
from gprisk.risk.analyses.classic import classic_fit

ONE_SIDED = special.ndtri(0.95) ** 2 / 2
"""The log likelihood lies this far below its maximum at a one-sided 95% bound."""


def echoes(n):
    """Return sizes, and signals that pass 1 with the probability Φ(ln a / 0.4)."""
    rng = np.random.default_rng(0)
    a = np.exp(rng.uniform(-1.6, 1.6, n))
    return a, a * np.exp(0.4 * rng.normal(size=n))


def greatest(log_likelihood, *start):
    options = {"method": "Nelder-Mead", "options": {"xatol": 1e-6, "fatol": 1e-9}}
    found = optimize.minimize(lambda x: -log_likelihood(*x), start, **options)
    return -found.fun, found.x


def test_a_logit_is_scikit_learns():
    rng = np.random.default_rng(0)
    a = rng.uniform(-10, 14, 4000)
    hits = a + rng.logistic(size=4000) > 2
    fit = classic_fit(a, 1.0 * hits, 0.5, fails_above=True)
    theirs = LogisticRegression(C=np.inf, tol=1e-10).fit(a[:, None], hits)
    assert (fit.kind, fit.log_size, fit.separated) == ("logit", False, False)
    np.testing.assert_allclose(fit.probability(a), theirs.predict_proba(a[:, None])[:, 1], 1e-5)
    assert theirs.predict_proba([[fit.crossing(0.9)]])[0, 1] == pytest.approx(0.9)


@pytest.mark.parametrize(("probability", "confidence"), [(0.9, 0.95), (0.05, 0.05)])
def test_a_probit_and_its_bound_are_those_of_a_plain_search(probability, confidence):
    a, signal = echoes(20_000)  # fewer would not tell a probit from a logit
    fit, z = classic_fit(a, 1.0 * (signal > 1), 0, fails_above=True), special.ndtri(probability)

    def log_likelihood(size, dispersion):
        scores = z + np.log(a / size) / dispersion
        return special.log_ndtr(np.where(signal > 1, scores, -scores)).sum()

    top, best = greatest(log_likelihood, 1.0, 0.4)
    assert (fit.kind, fit.log_size) == ("probit", True)
    assert [fit.crossing(probability), fit.dispersion] == pytest.approx(best, rel=1e-4)
    bound = fit.crossing(probability, confidence)
    assert (bound > best[0]) == (confidence > 0.5)
    assert top - greatest(lambda d: log_likelihood(bound, d), 0.4)[0] == pytest.approx(ONE_SIDED)


def test_a_censored_fit_and_its_bound_are_those_of_a_plain_search():
    a, signal = echoes(2000)
    y = signal.clip(0.5, 2)
    fit = classic_fit(a, y, 1, fails_above=True)

    def log_likelihood(a90, slope, std):
        z = (np.log(y) - slope * np.log(a / a90)) / std - special.ndtri(0.9)
        each = special.log_ndtr(z), special.log_ndtr(-z)
        return np.select([y == 0.5, y == 2], each, -(z**2) / 2 - np.log(std)).sum()

    top, (a90, slope, std) = greatest(log_likelihood, 1.7, 1, 0.4)
    assert (fit.kind, fit.log_size, fit.log_output) == ("censored", True, True)
    assert [fit.crossing(0.9), fit.dispersion] == pytest.approx([a90, std / slope], rel=1e-4)
    bound = fit.crossing(0.9, 0.95)
    assert bound > a90
    held = greatest(lambda *rest: log_likelihood(bound, *rest), slope, std)[0]
    assert top - held == pytest.approx(ONE_SIDED)


@pytest.mark.parametrize("recorded", [lambda y: 2.0 * (y > 1), lambda y: y.clip(0.5, 2)])
def test_a_falling_curve_is_the_mirror_of_a_rising_one(recorded):
    a, signal = echoes(80)
    s, y = np.log(a), recorded(signal) - 1
    rising = classic_fit(s, y, 0, fails_above=True)
    falling = classic_fit(-s, -y, 0, fails_above=False)
    assert falling.crossing(0.9, 0.95) == pytest.approx(-rising.crossing(0.9, 0.95))
    assert falling.dispersion == pytest.approx(-rising.dispersion)


def test_separated_hits_give_a_step_with_a_bound():
    a = np.arange(-5.0, 15)
    fit = classic_fit(a, 1.0 * (a > 3), 0.5, fails_above=True)
    assert (fit.separated, fit.crossing(0.9)) == (True, pytest.approx(3.5))
    bound = fit.crossing(0.9, 0.95)

    def log_likelihood(slope):
        return special.log_expit(
            np.sign(a - 3.5) * (special.logit(0.9) + slope * (a - bound))
        ).sum()

    assert bound > 4
    assert -greatest(log_likelihood, 1.0)[0] == pytest.approx(ONE_SIDED)


@pytest.mark.parametrize("probability", [0.5, 0.9])
@pytest.mark.parametrize("sign", [1, -1])
def test_hits_and_misses_that_meet_at_one_size_have_a_bound_beyond_it(probability, sign):
    for second, found in product((1.2, 2.1, 3.4), (2, 6)):
        a = np.repeat([0.5, second, 4.6, 5], 20)
        hits = (a > second) | ((a == second) & (np.arange(80) % 20 < found))
        fit = classic_fit(sign * (a - 1), 1.0 * hits, 0.5, fails_above=True)
        bound = sign * fit.crossing(probability, 0.95) + 1

        def log_likelihood(slope, offsets=a - bound, signs=2 * hits - 1):
            return special.log_expit(signs * (special.logit(probability) + slope * offsets)).sum()

        top = -20 * stats.bernoulli(found / 20).entropy()
        assert fit.separated
        assert bound > second + 0.1
        assert top - greatest(log_likelihood, 1.0)[0] == pytest.approx(ONE_SIDED)


def test_a_floor_that_only_the_replicates_of_one_size_reach_is_censored():
    a = np.repeat([0.25, 2, 3, 4], 50)
    y = (a * np.exp(0.2 * stats.norm.rvs(size=200, random_state=0))).clip(0.8)
    fit = classic_fit(a, y, 1.5, fails_above=True)
    assert fit.kind == "censored"
    assert fit.crossing(0.5) == pytest.approx(1.5, rel=0.1)
    exact = np.repeat(np.arange(1.0, 9), 3)
    assert classic_fit(exact, exact + np.sin(exact) / 2, 4, fails_above=True).kind == "linear"


def test_hits_that_hardly_depend_on_the_size_set_no_bound():
    hits = np.arange(40) % 20 > 0
    fit = classic_fit(np.arange(40.0), 1.0 * hits, 0.5, fails_above=True)
    assert fit.dispersion > 0
    assert fit.crossing(0.5, 0.95) is None


def test_a_clipped_line_without_scatter_crosses_where_it_must():
    a = np.linspace(-2, 3, 21)
    fit = classic_fit(a, (2 * a).clip(0), 1, fails_above=True)
    assert (fit.kind, fit.crossing(0.9)) == ("censored", pytest.approx(0.5))


def test_a_limit_above_the_ceiling_has_no_classic_curve():
    a, signal = echoes(60)
    assert classic_fit(a, signal.clip(None, 2), 2, fails_above=True) is None


def test_ties_are_censored_unless_rounding_or_repeats_explain_them():
    runs, y = np.arange(200), stats.norm.rvs(size=200, random_state=0)
    for clipped in (y.clip(-0.5, 1.2), y.clip(-0.5, 1.2).round(2)):
        expected = (clipped == 1.2).astype(int) - (clipped == -0.5)
        assert (censored_sides(runs, clipped) == expected).all()
    for rounded in (
        (y / 2).round(),
        special.ndtr(y).round(1),
        (7.3 * special.ndtr(y)).round() / 7.3,
    ):
        assert (rounded == rounded.min()).sum() > 1
        assert not censored_sides(runs, rounded).any()
    twice = np.append(y, y.min())
    assert censored_sides(np.arange(201), twice).sum() == -2
    assert not censored_sides(np.append(runs, y.argmin()), twice).any()
