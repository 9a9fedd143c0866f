"""A new model, or a new way to combine specs, is one piece that the integration takes as it is."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import Spec
from gprisk.models.predictive.function import FunctionExceedance, FunctionModel
from gprisk.models.predictive.protocol import Tails
from gprisk.risk.events.combinations import Combination

INPUTS = gprisk.Inputs(dict.fromkeys("abc", stats.norm()))


class BlurredExceedance(FunctionExceedance):
    def tails(self, points):
        gap = self.model(points)[:, self.output] - self.limits.values[None, :, None]
        return Tails((gap > 0).double(), torch.special.ndtr(-gap.abs() / 0.5))


class Blurred(FunctionModel):
    """A function that is known to within a normal error of std 0.5."""

    def exceedance(self, output, limits):
        return BlurredExceedance(self, output, limits)


def test_a_model_needs_only_the_protocol(monkeypatch):
    model = Blurred(lambda x: x[:, 0], INPUTS.names, INPUTS.sample(5))
    monkeypatch.setattr("gprisk.risk.events.problem.predictive_model", lambda given, *_: given)
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=2), samples=2**17)
    assert risk.mean == pytest.approx(ndtr(-2 / 1.25**0.5), rel=1e-3)
    assert risk.interval() == pytest.approx(ndtr(-2 + 0.5 * stats.norm.ppf([0.05, 0.95])), rel=0.04)


class TwoOfThree(Combination):
    """A good part meets at least two of three members."""

    def fails(self, each):
        return sum(each) >= 2

    def probability(self, each):
        a, b, c = each
        return a * b + a * c + b * c - 2 * a * b * c

    def bound(self, each):
        return (sum(each) / 2).clamp_max(1)

    def margin(self, each):
        return torch.stack(each).median(0).values


def two_of_three(upper):
    return TwoOfThree([Spec(upper=upper, output=at) for at in range(3)])


@pytest.mark.parametrize("upper", [1, 4, np.array([1, 4])])
@pytest.mark.may_warn("needs_samples")
def test_a_combination_needs_only_its_formulas(upper):
    risk = gprisk.failure_risk(lambda x: x, INPUTS, two_of_three(upper))
    np.testing.assert_allclose(risk.mean, stats.binom.sf(1, 3, ndtr(-upper)), rtol=0.05)
    for each in risk.per_spec:
        np.testing.assert_allclose(each.mean, ndtr(-upper), rtol=0.05)


def test_it_nests_and_a_study_keeps_it():
    inputs = gprisk.Inputs(dict.fromkeys("abcd", stats.norm()))
    study = gprisk.Study(
        inputs,
        [two_of_three(1), Spec(lower=-2, output=3)],
        fit_options={"kernel": "rbf"} | SINGLE_FIT,
    )
    risk = study.run(lambda x: x, max_runs=14)
    assert risk.mean == pytest.approx(1 - stats.binom.cdf(1, 3, ndtr(-1)) * ndtr(2), rel=0.02)


def test_its_members_may_share_an_output_with_others():
    risk = gprisk.failure_risk(lambda x: x, INPUTS, [two_of_three(1), Spec(lower=-2, output=0)])
    p = ndtr(-1)
    assert risk.mean == pytest.approx(stats.binom.sf(1, 3, p) + ndtr(-2) * (1 - p**2), rel=0.01)
