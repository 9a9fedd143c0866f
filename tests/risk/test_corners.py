"""A part must be good at every corner."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import gprisk
from gprisk import InputError, Spec

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
CORNERS = {
    "typical": {"process": "tt", "temp": 27},
    "fast": {"process": "ff", "temp": 125},
    "slow": {"process": "ss", "temp": -40},
}
OFFSETS = np.array([0.27, 1.25 + 1, -0.4 - 1.5])
SPECS = [Spec(-4, 4.5, output=0), Spec(upper=3, output=1)]


def response(x):
    shift = np.array([0, 1, -1.5])[x[:, 2].astype(int)] + x[:, 3] / 100
    return np.column_stack([x[:, 0] + shift, x[:, 1]])


def check(risk, rel):
    own = ndtr(OFFSETS - 4.5) + ndtr(-4 - OFFSETS)
    first, second = ndtr(2.25 - 4.5) + ndtr(-4 + 1.9), ndtr(-3)
    assert risk.mean == pytest.approx(first + second - first * second, rel=rel)
    assert [x.mean for x in risk.per_spec] == pytest.approx([first, second], rel=2 * rel)
    for name, exact in zip(CORNERS, own, strict=True):
        corner = risk.per_corner[name]
        assert corner.mean == pytest.approx(exact + second - exact * second, rel=2 * rel)
        assert corner.per_spec[1].mean == pytest.approx(second, rel=3 * rel)
    assert risk.per_corner["slow"].per_spec[0].mean == pytest.approx(own[2], rel=2 * rel)
    assert risk.worst_corner == risk.to_dict()["worst_corner"] == "slow"


@pytest.fixture(scope="module")
def model():
    """Its table meets the processes in another order than the corners list them."""
    parts = INPUTS.design(45).numpy() * 1.2
    codes = np.arange(45)[::-1] % 3
    X = np.column_stack([parts, codes, np.array([27, 125, -40])[codes]])
    frame = pd.DataFrame(X, columns=["a", "b", "process", "temp"])
    frame["process"] = np.array(["tt", "ff", "ss"])[codes]
    return gprisk.fit(frame[["temp", "process", "b", "a"]], response(X))


def test_a_function_at_corners():
    check(gprisk.failure_risk(response, INPUTS, SPECS, corners=CORNERS), 0.02)


@pytest.mark.may_warn("needs_samples")
def test_a_model_is_matched_to_the_corners_by_label(model):
    risk = gprisk.failure_risk(model, INPUTS, SPECS, corners=CORNERS, samples=2**16)
    check(risk, 0.03)
    assert set(risk.warning_codes) <= {"needs_samples"}


def test_a_safe_corner_gets_its_own_small_risk_and_a_failure_names_its_corner():
    risk = gprisk.failure_risk(response, INPUTS, Spec(upper=6, output=0), corners=CORNERS)
    found = [x.mean for x in risk.per_corner.values()]
    assert found == pytest.approx(ndtr(OFFSETS - 6), rel=0.05)
    assert risk.regions[0].corner == "fast"
    assert risk.regions[0].sigmas == pytest.approx({"a": 3.75, "b": 0}, abs=0.05)


@pytest.mark.may_warn("needs_samples")
def test_the_analyses_take_corners(model):
    spec, asked = Spec(upper=4, output=0), {"corners": CORNERS, "samples": 2**12}
    curve = gprisk.risk_curve(model, INPUTS, SPECS, along="b", grid=[0, 4], paths=50, **asked)
    np.testing.assert_allclose(curve.mean, [ndtr(-2.25) + ndtr(-2.1), 1], rtol=0.05)
    moved = gprisk.pli(model, INPUTS, spec, [0.5], paths=20, **asked)
    np.testing.assert_allclose(moved.probability[:, 0], [ndtr(-1.25), ndtr(-1.75)], rtol=0.06)
    shares = gprisk.sobol_indices(model, INPUTS, spec, paths=8, **asked)
    np.testing.assert_allclose(shares.total, [[1, 0], [0, 1], [1, 0]], atol=0.06)
    for level, exact in ((0.9, 2.25 + 1.2816), (0.1, -1.9 - 1.2816)):
        limit = gprisk.output_quantile(model, INPUTS, level, output=0, paths=32, **asked)
        assert limit.median == pytest.approx(exact, abs=0.04)
    slopes = gprisk.yield_gradient(model, INPUTS, spec, **asked).per_unit
    np.testing.assert_allclose(slopes, [-stats.norm.pdf(1.75), 0], atol=0.006)
    best = gprisk.yield_map(response, INPUTS, SPECS, {"a": [-1, 0.075, 1]}, **asked)
    assert best.best == {"a": 0.075}
    assert best.risk.per_corner["fast"].mean.shape == (3,)


@pytest.mark.may_warn("leave_one_out", "needs_samples")
@pytest.mark.parametrize("law", ["pointwise", "paths"])
def test_corners_that_hardly_differ_are_not_counted_each(law):
    X = gprisk.Inputs(INPUTS.laws | {"t": stats.uniform()}).design(14)
    y = X[:, 0] + (1.5 * X[:, 1]).sin() + 0.2 * X[:, 2]
    model = gprisk.fit(X, y, noise=0, response="smooth")

    def risk(count):
        corners = {f"c{at}": {"t": 0.5 + at * 1e-5} for at in range(count)}
        options = {"samples": 4096, "law": law} | ({"paths": 200} if law == "paths" else {})
        return gprisk.failure_risk(model, INPUTS, Spec(-1.8, 1.5), corners=corners, **options)

    one, many = risk(1), risk(8)
    assert one.std > 0.05 * one.mean
    assert many.mean == pytest.approx(one.mean, rel=0.01)
    assert many.interval() == pytest.approx(one.interval(), rel=0.03)


@pytest.mark.may_warn("needs_samples")
def test_a_batch_of_studies_at_corners():
    X = gprisk.Inputs(INPUTS.laws | {"t": stats.uniform()}).design(20).expand(2, -1, -1)
    Y = X[..., 0] + X[..., 2] * X.new_tensor([[1], [-1]])
    corners = {"low": {"t": 0.1}, "high": {"t": 0.9}}
    risk = gprisk.failure_risk(
        gprisk.fit(X, Y), INPUTS, Spec(upper=2), corners=corners, samples=2**15
    )
    np.testing.assert_allclose(risk.mean, ndtr([-1.1, -2.1]), rtol=0.02)
    np.testing.assert_allclose(risk.per_corner["low"].mean, ndtr([-1.9, -2.1]), rtol=0.02)


def test_corners_beyond_the_runs_are_warned_of(model):
    corners = CORNERS | {"new": {"process": "fs", "temp": 400}}
    with pytest.warns(gprisk.ReliabilityWarning):
        risk = gprisk.failure_risk(model, INPUTS, SPECS, corners=corners, samples=2048)
    assert {"unseen_level", "runs_far_from_law"} <= set(risk.warning_codes)


@pytest.mark.parametrize(
    ("corners", "words"),
    [
        (["hot"], "map each corner"),
        ({"hot": {"temp": 1, "process": "ff"}, "cold": {"temp": 2}}, '"cold" has no "process"'),
        ({"hot": {"temp": 1, "process": "ff", "a": 1}}, "both a setting and an input"),
        ({"hot": {"temp": 1}}, 'no law for the model\'s "process"'),
        ({"hot": {"temp": 1, "process": 1}}, "is text in the model"),
        ({"hot": {"tmp": 1}, "cold": {"tmp": 2}}, 'Did you mean "temp"'),
        ({"hot": {"temp": 1}, "cold": {"temp": "low"}}, "or a text at every corner"),
    ],
)
def test_mistakes_are_explained(model, corners, words):
    with pytest.raises(InputError, match=words):
        gprisk.failure_risk(model, INPUTS, SPECS, corners=corners)
