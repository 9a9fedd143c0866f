"""What the reports say and draw of a curve and of the residuals, where the truth is plain."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import gprisk
from gprisk import report
from gprisk.numerics.residual_tests import size_trends
from gprisk.report.blocks import curves, residuals
from gprisk.study.config.keys.schema import CurveSection

SIZES = np.geomspace(0.02, 8, 60)


@pytest.fixture(scope="module")
def inspection():
    hits = np.log(SIZES) > np.random.default_rng(0).normal(-1, 0.7, len(SIZES))
    return gprisk.fit({"a": SIZES}, 1.0 * hits, kernel="rbf")


@pytest.fixture(scope="module")
def pod(inspection):
    spec = gprisk.Spec(upper=0.5)
    return gprisk.risk_curve(inspection, None, spec, along="a", grid=[0.1, 0.5, 2], paths=20)


def test_residuals_are_drawn_against_the_size_and_not_its_logarithm(inspection):
    assert inspection.describe()[0]["log_inputs"] == ["a"]
    ax = report.plot_residuals(inspection, ax=Figure().subplots())
    np.testing.assert_allclose(ax.lines[0].get_xdata(), SIZES)


def test_errors_are_larger_at_one_level_of_a_switch_and_never_at_both():
    rng = np.random.default_rng(0)
    for _ in range(20):
        is_on = 1.0 * (rng.random(100) < 0.3)
        scores = rng.normal(size=(1, 100)) * (1 + 4 * is_on)
        found = size_trends(torch.tensor(scores), torch.tensor(is_on[:, None]))
        trend = {key: float(value) for key, value in found._asdict().items()}
        assert residuals._where("switch", trend) == "at high switch"


def test_an_upper_band_that_is_above_the_level_throughout_is_told(pod):
    mean, high = [0.02, 0.3, 0.9], [0.1, 0.5, 0.95]
    curve = replace(pod, mean=pod.mean.new_tensor(mean), _paths=np.array([mean, mean, high, high]))
    asked = CurveSection(along="a", lower=0.1, upper=2, levels=[0.05], confidence=0.05)
    assert curve.crossing(0.05, 0.05) is None
    assert curves.blocks(curve, asked)[1].lines == [
        "a5/5 is not on the grid: the band is above that level on all of it."
    ]


def test_the_rows_of_a_narrow_grid_can_be_told_apart(pod):
    curve = replace(pod, grid=pod.grid.new_tensor([2400.1, 2400.2, 2400.3]))
    table = curves.blocks(curve, CurveSection(along="a", lower=2400.1, upper=2400.3))[2].rows
    assert [row[0] for row in table[1:]] == ["2400.1", "2400.2", "2400.3"]
