"""Risks of responses that jump, die or are rounded, against closed forms."""

import warnings
from functools import cache

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from scipy import stats

import gprisk
from gprisk import InputError, Spec
from tests.warned import warns

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = INPUTS.design(70, seed=1).numpy()
A, B = X.T
DEAD, HIGH = stats.norm.sf(1.2), stats.norm.sf(1)
pytestmark = pytest.mark.may_warn("needs_samples")


@cache
def dying():
    """Both outputs lack a value where a > 1.2."""
    return gprisk.fit(X, np.where(A[:, None] > 1.2, np.nan, np.stack([B, -B], -1)))


@cache
def snapping():
    return gprisk.fit(X, 0.2 * B + 3 * (A > 1.2))


def risk_of(model, specs, **options):
    return gprisk.failure_risk(model, INPUTS, specs, samples=2**14, **options)


def holds(risk, truth, within):
    low, high = risk.interval(0.95)
    return (1 - within) * truth < low < truth < high < (1 + within) * truth


@pytest.mark.parametrize(
    ("missing", "truth"),
    [("fail", DEAD + HIGH * (1 - DEAD)), ("pass", HIGH * (1 - DEAD)), ("ignore", HIGH)],
)
def test_what_a_missing_value_means(missing, truth):
    assert holds(risk_of(dying(), Spec(upper=1, output=0, missing=missing)), truth, 0.15)


def test_an_unexplained_missing_value_is_ignored_with_a_warning():
    with warns("failed_runs", match=f"{(A > 1.2).sum()} of 70 runs failed"):
        assert holds(risk_of(dying(), Spec(upper=1, output=0)), HIGH, 0.05)
    with pytest.raises(InputError, match="missing"):
        Spec(upper=1, missing="bad")


def test_a_part_that_lacks_two_outputs_is_dead_once():
    specs = [Spec(upper=9, output=at, missing="fail") for at in (0, 1)]
    both, one = risk_of(dying(), specs), risk_of(dying(), specs[0])
    assert both.mean == pytest.approx(one.mean, rel=1e-3)
    assert both.per_spec[1].mean == pytest.approx(one.mean, rel=0.05)


@pytest.mark.parametrize("kind", ["dying", "snapping"])
@pytest.mark.may_warn("degenerate_weights")
def test_every_analysis_sees_the_boundary(kind):
    model = {"dying": dying, "snapping": snapping}[kind]()
    spec = Spec(upper=9, output=0, missing="fail") if kind == "dying" else Spec(upper=1.5)
    assert holds(risk_of(model, spec), DEAD, 0.5)
    assert holds(risk_of(model, spec, law="paths", paths=200), DEAD, 0.4)
    assert holds(risk_of(model, spec, sampler="rare"), DEAD, 0.5)
    sizes = {"samples": 1024, "paths": 64}
    curve = gprisk.risk_curve(model, INPUTS, spec, along="a", grid=[0, 0.7, 1.7, 2], **sizes)
    np.testing.assert_allclose(curve.mean, [0, 0, 1, 1], atol=0.05)
    assert gprisk.pli(model, INPUTS, spec, [-0.5, 0.5], samples=2048, paths=16).ranking() == [
        "a",
        "b",
    ]
    indices = gprisk.sobol_indices(model, INPUTS, spec, samples=1024, paths=16)
    assert indices.first[-1, 0] > 0.8
    assert indices.total[-1, 1] < 0.2


def test_a_quantile_beyond_a_jump():
    level = 1 - DEAD / 2
    low, high = gprisk.output_quantile(snapping(), INPUTS, level, samples=4096, paths=64).interval()
    assert 2.8 < low < 3 < high < 3.2


def test_limits_of_a_batch_on_both_sides_of_a_jump():
    risks = risk_of(snapping(), Spec(upper=torch.tensor([0.2, 1.5, 3.0])))
    np.testing.assert_allclose(risks.mean, [DEAD + HIGH * (1 - DEAD), DEAD, DEAD / 2], rtol=0.15)


def test_a_boundary_s_interval_spans_that_of_its_paths_and_little_more():
    low, high = risk_of(snapping(), Spec(upper=1.5)).interval(0.9)
    least, most = risk_of(snapping(), Spec(upper=1.5), law="paths").interval(0.9)
    assert low < least < most < high
    assert high - low < 1.7 * (most - least)


@pytest.mark.parametrize(
    ("spec", "truth"),
    [
        (Spec(upper=1), stats.norm.sf(1.25)),
        (Spec(lower=-1), stats.norm.sf(1.25)),
        (Spec(upper=1.4), stats.norm.sf(1.25)),
        (Spec.outside(0.5, 1.5), stats.norm.sf(0.75) - stats.norm.sf(1.25)),
    ],
)
def test_a_rounded_value_on_a_limit_is_good(spec, truth):
    def rounded(x):
        return np.round(2 * (0.6 * x[:, 0] + 0.8 * x[:, 1])) / 2

    assert risk_of(rounded, spec).mean == pytest.approx(truth, rel=0.01)
    risk = risk_of(gprisk.fit(X, rounded(X)), spec)
    assert holds(risk, truth, 0.35)
    assert risk.noise == "none"


@pytest.mark.parametrize(("spec", "truth"), [(Spec(upper=0), DEAD), (Spec(lower=1), 1 - DEAD)])
def test_a_flag_on_a_limit_is_good(spec, truth):
    assert holds(risk_of(gprisk.fit(X, A > 1.2), spec), truth, 0.35)


@pytest.mark.may_warn("no_run_fails", "no_failure_found", "search_stalled", "constant_output")
def test_a_floor_or_a_constant_on_a_limit_is_good():
    floored = gprisk.fit(X, np.maximum(A - 0.2, 0))
    assert holds(risk_of(floored, Spec(upper=0)), stats.norm.sf(0.2), 0.1)
    assert risk_of(floored, Spec(lower=0)).mean < 1e-4
    constant = gprisk.fit(X, 0 * A + 5)
    for spec in (Spec(upper=5), Spec(lower=5)):
        assert risk_of(constant, spec).mean < 1e-4


@pytest.mark.may_warn("no_run_fails", "constant_output", "student_tails", "outside_the_runs")
def test_flags_that_all_pass_bound_the_risk_as_a_count_would():
    drawn = INPUTS.sample(100, seed=3)
    high = risk_of(gprisk.fit(drawn, np.ones(100)), Spec(lower=1)).quantile(0.95)
    assert 0.1 * 3 / 100 < high < 3 / 100


@pytest.mark.may_warn("no_run_fails", "outside_the_runs", "student_tails")
def test_a_fitted_warp_puts_no_limit_out_of_reach():
    def steep(x):
        return x[:, 0] - np.exp(-2.5 * x[:, 0] - 1)

    drawn = INPUTS.sample(60, seed=2).numpy().clip(max=1.9)
    model = gprisk.fit(drawn, steep(drawn))
    assert model.describe()[0]["transform"]["origin"] < 3.5
    assert risk_of(model, Spec(upper=3.5)).quantile(0.99) > stats.norm.sf(3.5) / 3


def test_a_tiny_yield_is_found_as_a_tiny_risk_is():
    risk = gprisk.failure_risk(lambda x: x[:, 0], INPUTS, Spec(lower=5))
    assert 1 - risk.mean == pytest.approx(stats.norm.sf(5), rel=0.02)
    assert not risk.needs_samples
    assert 1 - risk.interval(0.99)[1] < stats.norm.sf(5) < 1 - risk.interval(0.99)[0]


def test_a_poor_design_stays_so_through_training_and_not_through_more_runs():
    corners = torch.tensor([[-2.0, -2], [-2, 2], [2, -2], [2, 2], [0, 0]]).double()
    plane = torch.tensor([[1.0], [0.5]]).double()
    model = gprisk.fit(corners, corners @ plane, kernel="matern52")
    fit_gpytorch_mll(gprisk.StudentMarginalLogLikelihood(model.likelihood, model))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        trained = risk_of(model, Spec(upper=2))
        more = model.condition_on_observations(torch.tensor(X), torch.tensor(X) @ plane)
        assert "poor_design" not in risk_of(more, Spec(upper=2)).warning_codes
    assert "poor_design" in trained.warning_codes
    assert trained.interval()[1] > 0.2


def test_a_yield_map_follows_a_jump_as_the_mean_moves():
    found = gprisk.yield_map(snapping(), INPUTS, Spec(upper=1.5), {"a": [-0.5, 0.5]})
    np.testing.assert_allclose(found.risk.mean, stats.norm.sf([1.7, 0.7]), rtol=0.15)
