import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtri

import gprisk
from gprisk import Inputs, Spec
from gprisk.problems import PROBLEMS
from gprisk.risk.events.probability import FailureProbability
from gprisk.risk.sampling.histogram import Histogram
from gprisk.risk.sampling.points.blocks import PointBlock
from gprisk.risk.sampling.tally import ALLOWANCE, Tally
from tests.warned import warns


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


def test_a_faint_doubt_about_many_points_leaves_the_sampling_error_of_the_sure_failures():
    """Points beyond 3 fail, and those from 0 to 3 may. They are drawn independently about 2."""
    count, errors = 2**13, []
    for seed in range(20):
        x = torch.tensor(np.random.default_rng(seed).normal(2, 1, count))
        failing = torch.where(x > 3, 1, 0.002 * (x > 0).double())[None]
        block = PointBlock(x[:, None], x[:, None], (2 - 2 * x).exp())
        tally = Tally.of(FailureProbability(failing, 0 * failing, failing.round()), block, 0)
        found = tally.estimates(Histogram.WIDTHS, [np.zeros(())], None, 1.0)[0].asked
        low, high = found.mixture().quantile(np.array([0.25, 0.75]))
        of_mean = (failing[0] * block.weights).var() / count
        errors.append([(high - low) / 1.349, found.sampling_std() / float(of_mean) ** 0.5])
    # The mean of w² over the sure failures is e⁴·Φ(−5).
    exact = ((np.exp(4) * stats.norm.sf(5) - stats.norm.sf(3) ** 2) / count) ** 0.5
    assert np.mean(errors, 0) == pytest.approx(ALLOWANCE**0.5 * np.array([exact, 1]), rel=0.1)
