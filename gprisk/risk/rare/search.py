"""The search that moves a proposal towards the failures, by the cross-entropy method."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.event import Event
from gprisk.risk.events.probability import NEGLIGIBLE_RISK
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.cuts import ways_to_fail
from gprisk.risk.rare.proposal import EVENING, Levels, Proposal

LEAST_SHARE = 1e-3
"""The failures of a further search get points if their risk is this share of the largest."""

ELITE = 0.1
"""The share of the points, those nearest to failing, to which the next stage is fitted."""

MOST_STAGES = 14
FARTHEST, LEAST_REACHED = 9.0, 1e-15
"""A search has gone far enough once it is so many stds out, or at a stage with this probability."""

FLAT = 1e-6
"""A margin that varies by less than this share of itself is flat, as that of a constant output."""

LEAST_FOUND, LIKELY = 10, 0.05
"""Fewer than so many points, that fail with this probability, do not show where failures are."""

MOST_ROUNDS = 4
"""The levels of a category at which no failure is seen get at most so many searches together."""


class Search(NamedTuple):
    """Where a search for failures ended."""

    proposal: Proposal | None  # None if nothing was found
    stalled: bool  # whether some failures may exist that it could not reach


def find_proposal(problem: RiskProblem, seed: int) -> Search:
    """Return a proposal for the failures of one study.

    The system's margin leads to whichever failure seems nearest, which need not be the likeliest.
    So each way to fail that is hardly seen there gets a search of its own, and so do such levels.
    """
    random = RandomStream(seed, "proposal", problem.device)
    levels = Levels.of(problem.inputs, problem.device)
    first = _cross_entropy(problem, levels, random)
    found, ways = [first], ways_to_fail(problem.event)
    if len(ways) > 1:
        missed = ways if first is None else _missed(problem, ways, first.proposal, random)
        own = [_cross_entropy(problem.only(way), levels, random) for way in missed]
        found = own if first is None else [first, *own]
    parts = [part for part in found if part is not None]
    stalled = len(parts) < len(found)
    for category in range(len(levels)):
        parts += list(_at_missed_levels(problem, levels, category, parts, random))
    return Search(_mixture_of(parts) if parts else None, stalled)


class _Found(NamedTuple):
    proposal: Proposal
    risk: float  # a rough estimate


def _mixture_of(parts: Sequence[_Found]) -> Proposal:
    """Join the proposals that hold a share of the risk worth having, evened out as in `cluster`."""
    largest = max(part.risk for part in parts)
    kept = [part for part in parts if part.risk > LEAST_SHARE * largest] or parts[:1]
    if len(kept) == 1:
        return kept[0].proposal
    shares = [(part.risk / largest) ** EVENING for part in kept]
    return Proposal.joined([part.proposal for part in kept], shares)


def _missed(
    problem: RiskProblem, ways: Sequence[Event], proposal: Proposal, random: RandomStream
) -> list[Event]:
    """Return the `ways` in which too few of the proposal's points are likely to fail."""
    points, failure = _stage(problem, proposal, random)[2], problem.failure
    of = failure.by_leaf([output(points).probability for output in failure.outputs])
    known = (way for way in ways if all(leaf in of for leaf in way.leaves))
    return [way for way in known if (way.probability(of) > LIKELY).sum() <= LEAST_FOUND]


def _at_missed_levels(
    problem: RiskProblem,
    levels: Sequence[Levels],
    category: int,
    parts: Sequence[_Found],
    random: RandomStream,
) -> Iterator[_Found]:
    """Search among the levels of one category at which the `parts` have seen too few failures.

    Each search ends at those that fail most easily. The others are taken to fail no more often.
    """
    own = levels[category]

    def seen_by(proposal: Proposal) -> Tensor:
        z, _, points = _stage(problem, proposal, random)
        return (problem.failure(points).system > LIKELY).double() @ own.marks(z) > LEAST_FOUND

    left = ~seen_by(_mixture_of(parts)) if parts else own.masses > 0
    largest = max((part.risk for part in parts), default=0.0)
    for _ in range(MOST_ROUNDS if left.any() else 0):
        even = own._replace(odds=left.double()[None] / left.sum())
        start = [even if each is own else each for each in levels]
        if (found := _cross_entropy(problem, start, random)) is None:
            return
        yield found
        new, largest = left & seen_by(found.proposal), max(largest, found.risk)
        left = left & ~new
        mass_left, mass_new = (float(own.masses @ x.double()) for x in (left, new))
        if not mass_new or found.risk / mass_new * mass_left <= LEAST_SHARE * largest:
            return


def _stage(
    problem: RiskProblem, proposal: Proposal, random: RandomStream
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw the points of one stage: their normal scores, their weights, and the model's points."""
    dimension = proposal.centres.shape[-1]
    count = min(2048 + 256 * dimension, 16384)
    z, weights = proposal.draw(random.uniform(count), random.normal(count, dimension))
    return z, weights, problem.model_points(problem.inputs.from_normal(z))


def _cross_entropy(
    problem: RiskProblem, start: Sequence[Levels], random: RandomStream
) -> _Found | None:
    """Follow the system's margin to its failures, by the cross-entropy method (Rubinstein 1997).

    It keeps to the levels that are possible at the `start`. It returns None if the search stalls:
    if it neither finds failures nor gets far enough to show that they do not matter. That happens
    where the response is flat.
    """

    def stage(proposal: Proposal) -> tuple[Tensor, Tensor, Tensor]:
        z, weights, points = _stage(problem, proposal, random)
        for each in (each for each in start if not each.odds.all()):
            kept = each.marks(z) @ each.odds[0] > 0
            z, weights, points = z[kept], weights[kept] * kept.double().mean(), points[kept]
        return z, weights, points

    origin = torch.zeros(1, len(problem.inputs.names), dtype=torch.float64, device=random.device)
    one = torch.ones_like(origin[0, :1])
    proposal = Proposal.around(origin, one, one, start)
    for _ in range(MOST_STAGES):
        z, weights, points = stage(proposal)
        margin = problem.failure.margin(points)
        reached = margin.quantile(ELITE).clamp_min(0)
        elite = weights * (margin <= reached)
        proposal = Proposal.fitted(z, elite, margin.detach, start, random)
        is_far = bool(proposal.centres[2:].norm(dim=-1).min() > FARTHEST)
        if reached <= 0 or is_far:
            break
    z, weights, points = stage(proposal)
    failing = problem.failure(points).system
    risk = float((weights * failing).mean())
    found = failing.count_nonzero() >= LEAST_FOUND and risk > NEGLIGIBLE_RISK
    if not (found or is_far or elite.mean() < LEAST_REACHED or _has_settled(problem, margin)):
        return None
    # The interval's upper end, the mean and the median may each rest on other places.
    targets = weights * torch.stack([failing > LIKELY, failing, failing > 0.5])
    wanted = (targets / targets.sum(-1, keepdim=True).clamp_min(1e-300)).sum(0)
    if (failing > LIKELY).sum() > LEAST_FOUND:
        margins = partial(problem.failure.margin, points)
        proposal = Proposal.fitted(z, wanted, margins, start, random)
    return _Found(proposal, risk)


def _has_settled(problem: RiskProblem, margin: Tensor) -> bool:
    """Whether a search that met no failure may be taken to have found the margin's minimum.

    A surrogate is as smooth as its kernel, so that holds if its `margin` had a slope to follow,
    and if none of its runs fails. A plain function may jump anywhere, so there it never holds.
    """
    fails = problem.failing_runs()
    return fails is not None and not fails.any() and bool(margin.std() > FLAT * margin.mean())
