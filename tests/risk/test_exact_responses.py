"""Risks far beyond the runs, of responses so simple that the runs fit them to rounding."""

import numpy as np
import pytest
from scipy import stats

import gprisk
from gprisk.models.predictive.exceedances.inflation import rounding_factor

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = np.random.default_rng(4).standard_normal((100, 2))
PLANE = X.sum(1) / 2**0.5


@pytest.mark.parametrize(
    ("y", "limit", "truth"),
    [(PLANE, 4, stats.norm.sf(4)), (X[:, 0] ** 2 + X[:, 1] ** 2, 24, stats.chi2(2).sf(24))],
    ids=["plane", "bowl"],
)
@pytest.mark.may_warn("no_run_fails", "outside_the_runs", "needs_samples")
def test_a_narrow_interval_holds_the_risk_of_an_exact_response(y, limit, truth):
    risk = gprisk.failure_risk(gprisk.fit(X, y), INPUTS, gprisk.Spec(upper=limit), samples=2**13)
    low, high = risk.interval(0.9)
    assert truth / 1.5 < low < truth < high < 1.5 * truth


@pytest.mark.parametrize("noise", [0, 0.01])
def test_only_runs_without_noise_have_their_scale_widened(noise):
    y = PLANE + noise * np.random.default_rng(0).standard_normal(len(X))
    factor = rounding_factor(gprisk.fit(X, y, kernel="rbf", response="smooth").field()).item()
    assert factor == 1 if noise else factor > 3


def test_noise_about_a_linear_trend_is_not_taken_for_rounding():
    y = PLANE + 0.3 * np.random.default_rng(0).standard_normal(len(X))
    model = gprisk.fit(X[:, :1] + X[:, 1:], y, trend="linear", transform="none", kernel="rbf")
    residuals = y - np.polyval(np.polyfit(PLANE, y, 1), PLANE)
    assert model.describe()[0]["noise_std"] == pytest.approx(residuals.std(ddof=2), rel=0.05)
