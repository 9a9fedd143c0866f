"""A new model, or a new way to combine specs, is one piece that the integration takes as it is."""

from dataclasses import dataclass, replace

import pytest
import torch
from scipy import stats
from scipy.special import ndtr

import gprisk
from gprisk import Spec
from gprisk.models.predictive.function import FunctionExceedance, FunctionModel
from gprisk.models.predictive.protocol import Tails
from gprisk.risk.events.event import SYSTEM, AllOf, FailureEvent, OutputEvent, Row
from gprisk.risk.events.probability import SystemFailure
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.policy import Sampling, integrate
from gprisk.risk.sampling.results import risk_of_tally

INPUTS = gprisk.Inputs(dict.fromkeys("abc", stats.norm()))


class BlurredExceedance(FunctionExceedance):
    def tails(self, points):
        gap = self._gaps(points)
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


@dataclass(frozen=True, eq=False)
class TwoOfThree(AllOf):
    """Fails when at least two of its three members do."""

    def probability(self, of):
        a, b, c = (member.probability(of) for member in self.members)
        return a * b + a * c + b * c - 2 * a * b * c

    def margin(self, of):
        return torch.stack([member.margin(of) for member in self.members]).median(0).values


@pytest.mark.parametrize(("upper", "sampler"), [(1, "plain"), (4, "rare")])
def test_an_event_needs_only_its_node(upper, sampler):
    specs = [Spec(upper=upper, output=at) for at in range(3)]
    system = TwoOfThree([OutputEvent(at, (spec,)) for at, spec in enumerate(specs)])
    problem = RiskProblem.of(lambda x: x, INPUTS, specs)
    event = FailureEvent(tuple(specs), {SYSTEM: Row(system)})
    problem, sampling = (
        replace(problem, failure=SystemFailure.of(problem.model, event)),
        Sampling(0),
    )
    risk = risk_of_tally(*integrate(problem, sampling), sampling)
    assert risk.sampler == sampler
    assert risk.mean == pytest.approx(stats.binom.sf(1, 3, ndtr(-upper)), rel=0.015)
