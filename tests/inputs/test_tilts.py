"""Each perturbed law has the moment that was asked for, by SciPy's quadrature."""

import numpy as np
import pytest
from scipy import integrate, stats

from gprisk import InputError
from gprisk.inputs import truncated
from gprisk.inputs.tilts import tilts

LAWS = {
    "normal": stats.norm(3, 2),
    "uniform": stats.uniform(4e-12, 2e-12),
    "truncated": truncated(stats.norm(30, 7.5), 20, 50),
    "gumbel": stats.gumbel_r(1013, 558),
    "weibull": stats.weibull_min(3, scale=210),
    "beta": stats.beta(2, 5, 20, 10),
    "gamma": stats.gamma(3, 1, 2),
}


def integral(law, found, at, function, end=np.inf):
    a, b, c, d, e = found.coefficients[at]

    def integrand(u):
        log = law.logpdf(law.mean() + law.std() * u) + a + b * u + c * u * u + d * (u > e)
        return function(u) * law.std() * np.exp(log)

    low, high = np.clip((np.array(law.support()) - law.mean()) / law.std(), -12, 60)
    return integrate.quad(integrand, low, min(high, end), points=[e], limit=200)[0]


@pytest.mark.parametrize("name", LAWS)
def test_the_mean(name):
    deltas = np.array([-1, 0.6])
    found = tilts(name, LAWS[name], "mean", 0.5, deltas)
    assert found.method == "tilt"
    for at, delta in enumerate(deltas):
        moments = [integral(LAWS[name], found, at, lambda u, k=k: u**k) for k in (0, 1)]
        assert moments == pytest.approx([1, delta], abs=2e-7)


@pytest.mark.parametrize("name", LAWS)
def test_the_variance_with_the_mean_kept(name):
    deltas = np.array([-0.5, -0.1 if name in ("gumbel", "gamma") else 0.4])
    found = tilts(name, LAWS[name], "variance", 0.5, deltas)
    assert found.method == "tilt"
    for at, delta in enumerate(deltas):
        moments = [integral(LAWS[name], found, at, lambda u, k=k: u**k) for k in (0, 1, 2)]
        assert moments == pytest.approx([1, 0, 1 + delta], abs=2e-7)


@pytest.mark.parametrize("name", LAWS)
def test_a_quantile(name):
    law = LAWS[name]
    found = tilts(name, law, "quantile", 0.8, np.array([-0.5, 0.3]))
    for at, delta in enumerate([-0.5, 0.3]):
        moved = (law.ppf(0.8) - law.mean()) / law.std() + delta
        masses = [integral(law, found, at, np.ones_like, end) for end in (moved + 1e-12, np.inf)]
        assert masses == pytest.approx([0.8, 1], abs=1e-9)


@pytest.mark.parametrize(
    ("law", "moment", "delta"),
    [
        (stats.lognorm(0.1, scale=20e-6), "mean", 0.25),
        (stats.gumbel_r(), "variance", 0.1),
        (stats.uniform(), "mean", 2),
        (stats.uniform(), "quantile", 1),
        (stats.cauchy(), "mean", 0.5),
    ],
)
def test_an_impossible_tilt_moves_the_normal_score_for_all_deltas(law, moment, delta):
    found = tilts("x", law, moment, 0.95, np.array([-0.2, delta]))
    assert found.method == "normal_space"
    normal = tilts("x", stats.norm(), moment, 0.95, np.array([-0.2, delta]))
    np.testing.assert_allclose(found.coefficients, normal.coefficients)


def test_a_variance_cannot_vanish():
    with pytest.raises(InputError, match='variance of "x"'):
        tilts("x", stats.norm(), "variance", 0.5, np.array([-1.0]))
