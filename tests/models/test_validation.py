"""The checks of the leave-one-out residuals: against SciPy, and on runs whose fault is known."""

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import gprisk
from gprisk import InputError, report
from gprisk.numerics.residual_tests import size_trends, tails

QUICK = {
    "noise": "constant",
    "hyperparameters": "mode",
    "directions": "axes",
    "transform": "none",
    "kernel": "rbf",
}
RNG = np.random.default_rng(0)
X, NOISE = RNG.uniform(-2, 2, (200, 2)), RNG.normal(size=200)


@pytest.fixture(scope="module")
def model():
    """A model of plain, constant noise, which suits only its first output."""
    errors = NOISE, NOISE * np.exp(X[:, 1] / 2), NOISE * X[:, 0], np.exp(NOISE / 2)
    Y = X[:, :1] + 0.3 * np.column_stack(errors)
    names = {"input_names": ["a", "b"], "output_names": ["even", "rising", "bowl", "skewed"]}
    return gprisk.fit(X, Y, response="smooth", outliers="keep", **names, **QUICK)


def test_each_fault_fails_its_own_check(model):
    trends, shape = model.validate().size_trends, model.validate().tails
    assert (trends.p_value < 1e-3).nonzero().tolist() == [[1, 1], [2, 0]]
    assert trends.rising[1, 1] > 0.4 < trends.outward[2, 0]
    assert shape.p_value[3] < 1e-4 < 0.05 < shape.p_value[0]
    assert shape.skewness[3] > 0.8
    assert shape.above[3] > 0.01 > shape.below[3]


def test_the_figures_are_scipys_for_the_runs_that_have_a_value():
    scores, points = torch.tensor(np.stack([NOISE, NOISE**3 / 3])), torch.tensor(X.round(1))
    scores[1, ::3] = torch.nan
    trends, shape = size_trends(scores, points), tails(scores)
    assert trends.rising[0, 1] == pytest.approx(stats.spearmanr(abs(NOISE), points[:, 1])[0])
    kept = ~scores[1].isnan()
    own = scores[1, kept].numpy()
    theirs = stats.spearmanr(abs(own), points[kept, 0]).statistic
    assert trends.rising[1, 0] == pytest.approx(theirs, abs=0.005)
    expected = stats.skew(own), stats.kurtosis(own), np.mean(own < -2.326), np.mean(own > 2.326)
    assert [x[1].item() for x in shape[:4]] == pytest.approx(expected)


def test_sound_scores_fail_a_check_about_as_often_as_its_p_value_says():
    scores = torch.tensor(np.random.default_rng(1).normal(size=(3000, 60)))
    for p_values in (size_trends(scores, torch.tensor(X[:60])).p_value, tails(scores).p_value):
        assert 0.02 < (p_values < 0.05).double().mean() < 0.06


def test_a_flags_scores_are_normal_and_a_run_without_a_value_has_none():
    Y = np.column_stack([X[:, 0] + NOISE > 0, X[:, 1] + 0.3 * NOISE])[:120]
    Y[5, 1] = np.nan
    check = gprisk.fit(X[:120], Y, **QUICK).validate()
    assert check.normal_scores.isnan().nonzero().tolist() == [[5, 1]]
    assert stats.kstest(check.normal_scores[:, 0], "norm").pvalue > 0.05
    assert check.normal_scores[:, 0].std() == pytest.approx(1, abs=0.15)
    assert (check.tails.p_value > 0.01).all()
    assert (check.size_trends.p_value > 0.01).all()


def test_a_study_of_a_batch_has_the_checks_that_it_has_alone():
    points = X[:80].reshape(2, 40, 2)
    y = points[..., 0] + 0.3 * NOISE[:80].reshape(2, 40)
    batch, alone = (gprisk.fit(*x, **QUICK).validate() for x in ((points, y), (points[1], y[1])))
    for part in ("size_trends", "tails"):
        for key, values in alone.to_dict()[part].items():
            assert batch.to_dict()[part][key][1] == pytest.approx(values, abs=0.02)
    with pytest.raises(InputError, match="batch of studies"):
        report.plot_residuals(batch)


def test_the_plots_show_every_run_against_the_worst_input(model):
    against, in_order = Figure().subplots(2)
    scores = model.validate().normal_scores[:, 1].numpy()
    report.plot_residuals(model, "rising", ax=against)
    assert against.get_xlabel() == "b"
    np.testing.assert_allclose(against.lines[0].get_data(), [X[:, 1], scores])
    sizes = against.lines[1].get_ydata()
    assert sizes[-1] > 3 * sizes[0]
    report.plot_tails(model, "rising", in_order)
    np.testing.assert_allclose(in_order.lines[-1].get_ydata(), np.sort(scores))
