import warnings
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtri

import gprisk
from gprisk import Inputs, Spec
from gprisk.problems import PROBLEMS
from gprisk.risk.events.probability import FailureProbability
from gprisk.risk.sampling.estimate import Estimate
from gprisk.risk.sampling.histogram import tolerance_weights
from gprisk.risk.sampling.points.blocks import PointBlock
from gprisk.risk.sampling.tally import ALLOWANCE, Tally
from tests.warned import warns

COUNT = 2**13


def normals(dimension):
    return Inputs({f"x{at}": stats.norm() for at in range(dimension)})


@pytest.mark.parametrize(("dimension", "risk"), [(2, 1e-12), (10, 1e-3), (50, 1e-9)])
@pytest.mark.may_warn("needs_samples")
def test_a_half_space_is_unbiased_with_an_honest_error(dimension, risk):
    spec, inputs = Spec(upper=-ndtri(risk) * dimension**0.5), normals(dimension)
    found = [
        gprisk.failure_risk(
            lambda x: x.sum(1), inputs, spec, sampler="rare", samples=2**13, seed=seed
        )
        for seed in range(12)
    ]
    errors = np.array([(each.mean - risk) / each.std for each in found])
    assert abs(errors.mean()) < 1
    assert 0.45 < errors.std() < 1.5
    (region,) = found[0].regions
    np.testing.assert_allclose(list(region.point.values()), spec.upper / dimension, atol=1e-3)


def test_auto_changes_sampler_and_finds_both_regions():
    problem = PROBLEMS["four_branch_rare"]
    risk = gprisk.failure_risk(problem.g, Inputs(problem.inputs), Spec(lower=0))
    assert (risk.sampler, risk.mean) == ("rare", pytest.approx(problem.pf, rel=0.02))
    points = sorted(list(region.point.values()) for region in risk.regions)
    corner = 3 / 2**0.5 + 2
    np.testing.assert_allclose(points, [[-corner, corner], [corner, -corner]], atol=1e-3)


def test_the_most_probable_point_is_in_the_users_units():
    inputs = Inputs({"r": stats.lognorm(0.1, scale=300), "s": stats.lognorm(0.2, scale=100)})
    X = inputs.design(30)
    with warns("no_run_fails", "outside_the_runs"):
        risk = gprisk.failure_risk(gprisk.fit(X, X[:, 0] - X[:, 1]), inputs, Spec(lower=0))
    beta = np.log(3) / 0.05**0.5
    assert risk.mean == pytest.approx(stats.norm.sf(beta), rel=0.015)
    assert risk.regions[0].point == pytest.approx(dict.fromkeys("rs", 300 / 3**0.2), rel=1e-3)


@pytest.mark.may_warn("no_run_fails", "outside_the_runs")
def test_student_tails_that_dominate_the_mean_are_named():
    X = normals(2).design(8)
    model = gprisk.fit(X, X[:, 0] + (2 * X[:, 1]).sin(), hyperparameters="mode")
    with warns("student_tails"):
        risk = gprisk.failure_risk(model, normals(2), Spec(upper=12))
    assert risk.mean > 1000 * risk.median


@pytest.mark.may_warn("no_run_fails", "outside_the_runs")
def test_the_sram_from_runs_of_which_none_fails(cli_json, examples):
    result = cli_json("assess", examples / "sram/sram.toml")
    assert result["risk"]["mean"] == pytest.approx(4.51e-5, rel=0.15)
    assert len(result["risk"]["regions"]) == 2
    assert result["verdict_code"] == "extrapolation"


def test_a_limit_that_is_never_reached_is_said_to_be():
    with warns("no_failure_found"):
        risk = gprisk.failure_risk(lambda x: np.tanh(x[:, 0]), normals(1), Spec(upper=2))
    low, high = risk.interval()
    assert 0 < 10 * low < high < 1e-18


@cache
def faintly_doubtful(faint, tolerance=None):
    """Points beyond 3 fail, and those from 0 to 3 may. They are drawn independently about 2."""
    found, cells = [], tolerance_weights(tolerance)
    for seed in range(20):
        x = torch.tensor(np.random.default_rng(seed).normal(2, 1, COUNT))
        failing = torch.where(x > 3, 1, faint * (x > 0).double())[None]
        block = PointBlock(x[:, None], x[:, None], (2 - 2 * x).exp())
        tally = Tally.of(FailureProbability(failing, 0 * failing, failing.round()), block, 0)
        found.append(tally.estimates(cells, [np.zeros(())], None, 1.0)[0].asked)
    return found


def stated_std(beyond, within=0.0):
    """The exact std of such a sum, with the allowance. The mean of w²·1{x > u} is e⁴·Φ(−u − 2)."""
    tails = stats.norm.sf([[3, 0], [5, 2]])
    mean = tails[0] @ [beyond - within, within]
    square = np.exp(4) * tails[1] @ [beyond**2 - within**2, within**2]
    return pytest.approx((ALLOWANCE * (square - mean**2) / COUNT) ** 0.5, rel=0.1)


@pytest.mark.parametrize("faint", [2e-3, 1e-6])
def test_a_faint_doubt_about_many_points_leaves_each_figure_its_own_sampling_error(faint):
    found = faintly_doubtful(faint)
    quartiles = np.mean([x.mixture().quantile(np.array([0.25, 0.75])) for x in found], 0)
    assert np.ptp(quartiles) / 1.349 == stated_std(1)
    assert np.mean([x.sampling_std() for x in found]) == stated_std(1, faint)
    assert np.mean([x.at(ndtri(faint / 10)).sampling_std() for x in found]) == stated_std(1, 1)


def test_the_error_of_such_a_mean_outlasts_a_batch_and_laws_that_are_known_exactly():
    first, second = faintly_doubtful(2e-3)[0], faintly_doubtful(1e-6)[0]
    batch = Estimate.joined([first, second], (2,))
    swapped = batch.with_studies(np.array([True, True]), [second, first])
    scaled = first.scaled_by(np.full(4, 0.002), np.full(4, 0.25))
    each = [*batch.sampling_std(), swapped.of_study((1,)).sampling_std(), scaled.sampling_std()]
    expected = [x.sampling_std() for x in (first, second, first, first)]
    assert each == pytest.approx(expected, rel=1e-3)
    ends = np.array([0.05, 0.95])
    assert np.ptp(scaled.mixture().quantile(ends)) == pytest.approx(
        np.ptp(first.mixture().quantile(ends)), rel=1e-3
    )


def test_a_tolerance_that_leaves_out_the_faint_doubt_has_the_error_of_the_sure_failures():
    found = faintly_doubtful(2e-3, stats.beta(5, 5))
    assert np.mean([x.sampling_std() for x in found]) == stated_std(1)


def test_an_unseen_risk_adds_its_variance_to_that_of_the_mean():
    seen, unseen = faintly_doubtful(2e-3)[0], Estimate.from_count(np.zeros(()), 20_000)
    expected = np.hypot(seen.sampling_std(), stats.beta(1, 20_001).std())
    assert seen.plus(unseen).sampling_std() == pytest.approx(expected, rel=1e-3)


@cache
def rippled(ripple):
    """Two outputs, which are each nearly one of 12 normal inputs."""
    X = normals(12).design(20, seed=1)
    Y = X[:, :2] + ripple * torch.stack([X[:, 2], 3 * X[:, 3] * X[:, 4]], 1).sin()
    options = {"kernel": "matern52", "trend": "linear", "response": "smooth"}
    return gprisk.fit(X, Y, hyperparameters="mode", **options)


def quiet_risk(model, specs):
    with warnings.catch_warnings(action="ignore", category=gprisk.ReliabilityWarning):
        return gprisk.failure_risk(model, normals(12), specs, samples=COUNT)


@pytest.mark.parametrize(("ripple", "limit"), [(0.05, 5.0), (0.07, 5.25)])
def test_a_spec_of_a_batch_whose_points_see_only_its_doubt_is_integrated_alone(ripple, limit):
    model, limits = rippled(ripple), torch.tensor([limit, 5.5], dtype=torch.float64)
    specs = [Spec(upper=3.5, output=0), Spec(upper=limits, output=1)]
    beside = quiet_risk(model, specs).per_spec[1][0]
    alone = quiet_risk(model, Spec(upper=limit, output=1))
    assert [beside.mean, *beside.interval()] == pytest.approx([alone.mean, *alone.interval()], 0.1)
    low, high = beside.interval()
    assert low < stats.norm.sf(limit) < high


def test_such_a_spec_has_its_closed_form_in_every_study_of_the_batch():
    limits = torch.tensor([5.0, 5.5], dtype=torch.float64)
    risk = quiet_risk(rippled(0.05), [Spec(upper=3.5, output=0), Spec(upper=limits, output=1)])
    ratios = np.asarray(risk.per_spec[1].mean) / stats.norm.sf(limits)
    assert ratios == pytest.approx(1, abs=0.5)  # the ripple and the model's doubt add a third


def test_a_rare_yield_has_the_sampling_error_of_the_same_rare_risk():
    risk, passing = (
        quiet_risk(rippled(0.2), Spec(output=1, **{side: 4.5})) for side in ("upper", "lower")
    )
    assert passing.sampling_std == pytest.approx(risk.sampling_std, rel=0.3)
