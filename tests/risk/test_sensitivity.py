import numpy as np
import pytest
import torch
from scipy import integrate, stats
from scipy.special import ndtr, ndtri

import gprisk
from gprisk import InputError, Inputs, Spec
from tests.warned import warns

NORMALS = Inputs({"x1": stats.norm(), "x2": stats.norm()})
DELTAS, GRID = np.array([-0.5, 0, 0.4]), np.array([-2.0, 0])


def total(x):
    return x.sum(1)


def after_a_quantile_shift(delta, a, level=0.8):
    q = ndtri(level) + delta
    parts = (
        integrate.quad(lambda x: stats.norm.pdf(x) * ndtr(a + x), *ends)[0]
        for ends in ((-9, q), (q, 9))
    )
    return np.dot(list(parts), [level / ndtr(q), (1 - level) / ndtr(-q)])


EXACT = {
    "mean": lambda delta, a: ndtr((a + delta) / 2**0.5),
    "variance": lambda delta, a: ndtr(a / (2 + delta) ** 0.5),
    "quantile": np.vectorize(after_a_quantile_shift),
}


@pytest.mark.parametrize("moment", EXACT)
def test_each_moment_along_a_curve_has_its_closed_form(plane, moment):
    level = 0.8 if moment == "quantile" else None
    result = gprisk.pli(
        *plane, Spec(upper=0), DELTAS, moment=moment, level=level, along="a", grid=GRID, paths=20
    )
    exact = EXACT[moment](DELTAS[:, None], GRID)
    np.testing.assert_allclose(result.probability, [exact, exact], rtol=0.015)
    ratio = exact / exact[1]
    index = np.where(ratio >= 1, ratio - 1, 1 - 1 / ratio)
    low, high = result.interval(0.99)
    assert ((low.numpy() <= index + 1e-9) & (index <= high.numpy() + 1e-9)).all()
    np.testing.assert_allclose(result.index_by("bounded"), result.index / (1 + result.index.abs()))
    np.testing.assert_allclose(result.index_by("relative")[0], ratio - 1, atol=0.015)


def test_rare_events_and_new_values():
    inputs = Inputs({"x1": stats.norm(10, 2), "x2": stats.norm(0, 2)})
    result = gprisk.pli(total, inputs, Spec(upper=24), {"x1": [9, 11]})
    assert result.names == ("x1",)
    np.testing.assert_allclose(
        result.probability[0], ndtr(np.array([-15, -13]) / 8**0.5), rtol=0.03
    )


def test_the_fallback_is_labelled_and_moves_the_normal_score():
    inputs = Inputs({"x": stats.lognorm(0.3), "y": stats.norm()})
    result = gprisk.pli(lambda x: x[:, 0], inputs, Spec(upper=np.exp(0.3)), DELTAS)
    assert result.methods == {"x": "normal_space", "y": "tilt"}
    np.testing.assert_allclose(result.probability[0], ndtr(DELTAS - 1), rtol=3e-4)


def test_the_sampling_error_is_that_of_independent_points():
    result = gprisk.pli(total, NORMALS, Spec(upper=1), [0.7], samples=4096, convention="relative")
    x = np.random.default_rng(0).normal(size=(500, 4096, 2))
    fails, w = x.sum(-1) > 1, np.exp(0.7 * x[..., 0] - 0.7**2 / 2)
    scatter = ((fails * w).sum(1) / fails.sum(1)).std()
    low, high = result.interval(ndtr(1) - ndtr(-1))
    assert (high - low)[0, 0] / 2 == pytest.approx(scatter, rel=0.1)


def test_a_poor_model_widens_the_interval():
    X = NORMALS.design(8)
    problem = gprisk.fit(X, X[:, 0] + (3 * X[:, 1]).sin()), NORMALS, Spec(upper=1.5), [1.0]
    (low, high), sure = (gprisk.pli(*problem, samples=2**14, paths=n).interval() for n in (100, 0))
    assert ((high - low) > 5 * (sure[1] - sure[0])).all()


def test_degenerate_weights_and_mistakes():
    with warns("degenerate_weights", match="x1, x2"):
        gprisk.pli(total, NORMALS, Spec(upper=1), [6.0])
    with pytest.raises(InputError, match="level goes with"):
        gprisk.pli(total, NORMALS, Spec(upper=1), [1], moment="quantile")


def test_sobol_indices_of_ishigami_from_200_runs():
    inputs = Inputs(dict.fromkeys("abc", stats.uniform(-np.pi, 2 * np.pi)))
    X = inputs.design(200)
    y = X[:, 0].sin() * (1 + 0.1 * X[:, 2] ** 4) + 7 * X[:, 1].sin() ** 2
    result = gprisk.sobol_indices(gprisk.fit(X, y), inputs)
    np.testing.assert_allclose(result.first[0], [0.3139, 0.4424, 0], atol=0.02)
    np.testing.assert_allclose(result.total[0], [0.5576, 0.4424, 0.2437], atol=0.02)


@pytest.mark.parametrize("beta", [0.3, 4.0])
def test_sobol_indices_of_a_half_space(beta):
    slopes = np.array([0.9, 0.19**0.5])
    result = gprisk.sobol_indices(
        lambda x: x @ slopes, NORMALS, Spec(upper=beta), samples=2**14, paths=1
    )
    p = ndtr(-beta)

    def closed(share):
        def twice(z):
            return stats.norm.pdf(z) * ndtr((share**0.5 * z - beta) / (1 - share) ** 0.5) ** 2

        return (integrate.quad(twice, -8, 10, points=[beta], epsabs=0)[0] - p * p) / (p * (1 - p))

    first = np.array([closed(share) for share in slopes**2])
    np.testing.assert_allclose(result.first, [slopes**2, first], atol=0.025)
    np.testing.assert_allclose(result.total[1], 1 - first[::-1], atol=0.025)


@pytest.mark.may_warn("needs_samples")
def test_the_yields_gradient_and_its_map(plane):
    model, inputs = (
        plane[0],
        Inputs(
            {"a": stats.norm(0, 2), **plane[1].laws},
            correlation=[[1, 0, 0], [0, 1, 0.5], [0, 0.5, 1]],
        ),
    )
    slope = gprisk.yield_gradient(model, inputs, Spec(upper=3)).per_unit
    np.testing.assert_allclose(slope, -stats.norm.pdf(3, 0, 7**0.5), rtol=0.03)
    designs = {"a": [-1.0, 0, 1], "x1": [0, 0.5, 1]}
    found = gprisk.yield_map(*plane, Spec(-1, 4), designs)
    centres = torch.cartesian_prod(*found.axes.values()).sum(1).view(3, 3).numpy()
    np.testing.assert_allclose(
        found.mean, ndtr((4 - centres) / 2**0.5) - ndtr((-1 - centres) / 2**0.5), atol=0.002
    )
    assert found.best == {"a": 1, "x1": 0.5}


@pytest.mark.parametrize(
    "level", [0.3, 0.999, pytest.param(1e-7, marks=pytest.mark.may_warn("no_run_fails"))]
)
def test_an_outputs_quantile(plane, level):
    inputs = plane[1].with_laws({"a": stats.norm()})
    found = gprisk.output_quantile(plane[0], inputs, level, paths=64)
    exact = 3**0.5 * ndtri(level)
    assert [found.mean, found.predictive] == pytest.approx([exact, exact], abs=0.02)
    assert found.interval(0.99)[0] < exact < found.interval(0.99)[1]


def test_the_quantile_of_a_measured_exponential_is_kellers():
    x = stats.expon(scale=60).rvs(10, random_state=0)
    inputs = Inputs(
        {"x": gprisk.Measured(x, "exponential", prior={"mean": stats.invgamma(6, scale=225)})}
    )
    found = gprisk.output_quantile(total, inputs, 0.99)
    assert found.mean == pytest.approx(np.log(100) * (225 + x.sum()) / 15, rel=0.01)
    assert found.predictive == pytest.approx(
        stats.lomax(16, scale=225 + x.sum()).ppf(0.99), rel=0.01
    )
