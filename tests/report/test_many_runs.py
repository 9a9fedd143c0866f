"""The plain count and the plots, when the runs are many."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import report
from gprisk.study.commands.appraisal.counting import PlainCount, drawn_from_laws

LAWS = {"a": stats.norm(1, 2), "b": stats.uniform(), "n": stats.poisson(2), "c": stats.norm()}


def drawn(count, correlation=0.0):
    """Return runs of `LAWS`, as a table with five digits would hold them."""
    rng = np.random.default_rng(0)
    a, c = rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count).T
    return np.column_stack([1 + 2 * a, rng.random(count), rng.poisson(2, count), c]).round(5)


@pytest.mark.parametrize(
    ("shift", "seen", "stated", "is_a_sample"),
    [(0, 0, 0, True), (0, 0.5, 0.5, True), (0.05, 0, 0, False), (0, 0.03, 0, False)],
)
def test_many_runs_are_a_sample_only_of_their_own_joint_law(shift, seen, stated, is_a_sample):
    X, matrix = drawn(200_000, seen) + np.array([shift, 0, 0, 0]), np.eye(4)
    X[0, 1], matrix[0, 3], matrix[3, 0] = 1, stated, stated  # a value may be rounded onto its bound
    inputs = gprisk.Inputs(LAWS, correlation=matrix if stated else None)
    assert drawn_from_laws(torch.tensor(X), inputs) is is_a_sample


def test_each_end_of_the_counts_interval_leaves_a_binomial_tail_of_five_percent():
    low, high = PlainCount(37, 100_000).interval(0.9)
    tails = stats.binom.sf(36, 100_000, low), stats.binom.cdf(37, 100_000, high)
    assert tails == pytest.approx((0.05, 0.05), rel=1e-5)


def test_plots_leave_out_unchecked_runs_and_thin_the_rest_but_for_the_extremes():
    X, noise = torch.tensor(drawn(6000)), torch.tensor(np.random.default_rng(1).normal(size=6000))
    y = X[:, 0] + 0.1 * noise
    model = gprisk.fit(X[:30], y[:30], kernel="rbf", noise=0.1, response="smooth", **SINGLE_FIT)
    y[::2] = torch.nan
    predictions = model.predict(X, noise=True)
    check = replace(model.validate(), predictions=predictions, _observed=y, _inputs=X)
    against, residuals, tails = Figure().subplots(3)
    bars = report.plot_validation(check, ax=against).containers
    seen = np.concatenate([each.lines[0].get_xdata() for each in bars])
    assert 900 < len(seen) <= 1000
    assert (seen.min(), seen.max()) == (y[1::2].min(), y[1::2].max())
    assert bars[0].get_label().endswith(f"{check.coverage(0.9):.0%}")
    scores = check.normal_scores[1::2].sort().values.numpy()
    for line in (
        report.plot_residuals(check, ax=residuals).lines[0],
        report.plot_tails(check, ax=tails).lines[1],
    ):
        assert len(line.get_ydata()) <= 1000
        assert {*scores[:20], *scores[-20:]} <= set(line.get_ydata())
