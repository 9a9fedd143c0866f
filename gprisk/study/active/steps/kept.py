"""The search for failures that one step of a study hands on to the next.

Once the risk is about known, one more run hardly moves the failures, and a search for them is the
dearest part of a step. An older proposal could still miss a region that the model has gained since.
So it only guides the next few runs: a study neither stops nor gives a result without a new search.
"""

from typing import NamedTuple, Self

import torch

from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.proposal import Levels, Proposal
from gprisk.risk.rare.search import Search
from gprisk.risk.rare.steering import over_inputs, steered_inputs
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.points.blocks import WeightedPoints
from gprisk.study.active.steps.stopping import Step

ABOUT_KNOWN = 2.0
"""A search is kept only if the ends of its step's interval are within this factor."""

GROWTH = 1.1
"""It serves until the runs have grown by this factor, or the risk leaves that interval."""


class KeptSearch(NamedTuple):
    """A step's runs, interval and `Proposal`, in plain lists, so that a journal can keep them."""

    runs: int
    lower: float
    upper: float
    steered: list[int]
    centres: list[list[float]]
    stds: list[float]
    shares: list[float]
    odds: list[list[list[float]]]  # of each category's levels

    @classmethod
    def of(cls, integrator: Integrator, step: Step) -> Self | None:
        """Return the search behind a step's points, or None if it should not be kept."""
        points, is_known = integrator.points, step.upper < ABOUT_KNOWN * step.lower
        if not (isinstance(points, WeightedPoints) and is_known) or integrator.stalled:
            return None
        own, steered = points.proposal, steered_inputs(integrator.problem)
        centres, stds, shares = (x.tolist() for x in (own.centres, own.stds, own.shares))
        odds = [each.odds.tolist() for each in own.levels]
        return cls(step.runs, step.lower, step.upper, steered, centres, stds, shares, odds)

    def for_problem(self, problem: RiskProblem, runs: int) -> Search | None:
        """Return the search for a later step with so many runs, or None if that needs its own."""
        if runs >= GROWTH * self.runs or steered_inputs(problem) != self.steered:
            return None
        centres, stds, shares, *odds = (
            torch.tensor(x, dtype=torch.float64, device=problem.device)
            for x in (self.centres, self.stds, self.shares, *self.odds)
        )
        plain = Levels.of(over_inputs(problem, self.steered).inputs, problem.device)
        levels = tuple(x._replace(odds=own) for x, own in zip(plain, odds, strict=True))
        return Search(Proposal(centres, stds, shares, levels), stalled=False)
