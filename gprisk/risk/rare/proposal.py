"""The proposal distribution of importance sampling, and the search for it.

A `Proposal` is a mixture of normal distributions over the inputs' independent normal scores.
`find_proposal` moves it towards the failures by the cross-entropy method, and `cluster` fits the
mixture at each level of that search.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.event import Event
from gprisk.risk.events.probability import NEGLIGIBLE_RISK
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.cuts import ways_to_fail

SIZES = (1, 2, 4, 8, 16)
"""The numbers of components among which `cluster` chooses."""
EM_STEPS = 8

EVENING = 0.6
"""A region's share of the points is this power of its share of the risk."""

LEAST_SHARE = 1e-3
"""An output's own failures get points if their risk is this share of the largest."""

OWN_SHARE, WIDE_SHARE = 0.15, 0.1
"""The shares of the two defensive components. The inputs' own law bounds every weight by 1/0.15,
and a wide distribution covers regions that the search missed."""

ELITE = 0.1
"""The share of the points, those nearest to failing, to which the next level is fitted."""

MOST_LEVELS = 14
FARTHEST, LEAST_LEVEL = 9.0, 1e-15
"""A search has gone far enough once it is so many stds out, or at a level with this probability."""

FLAT = 1e-6
"""A margin that varies by less than this share of itself is flat, as that of a constant output."""

LEAST_FOUND = 10
"""Fewer failing points than this do not show where the failures are."""

FITTED_POINTS = 1024
"""A mixture is fitted to this many of the heaviest points, or to 100·D if that is more."""


@dataclass(frozen=True)
class Proposal:
    """A mixture of K isotropic normal distributions."""

    centres: Tensor  # K x D
    stds: Tensor  # K
    shares: Tensor  # K

    @classmethod
    def around(cls, centres: Tensor, shares: Tensor) -> Self:
        """Return the two defensive components, followed by unit normal ones at `centres`."""
        radius = centres.norm(dim=-1).max().clamp_min(3)
        wide = (1 + radius.square() / centres.shape[-1]).sqrt()
        guards = shares.new_tensor([OWN_SHARE, WIDE_SHARE])
        return cls(
            torch.cat([centres.new_zeros(2, centres.shape[-1]), centres]),
            torch.cat([torch.ones_like(wide)[None], wide[None], torch.ones_like(shares)]),
            torch.cat([guards, shares * (1 - OWN_SHARE - WIDE_SHARE)]),
        )

    def draw(self, choice: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Map `m` uniform and `m x D` normal numbers to scores z, and their weights φ(z)/q(z)."""
        at = torch.searchsorted(self.shares.cumsum(0)[:-1], choice.contiguous())
        z = torch.addcmul(self.centres[at], self.stds[at, None], normals)
        squares = z.square().sum(-1, keepdim=True)
        distances = squares - 2 * z @ self.centres.mT + self.centres.square().sum(-1)
        sizes = self.shares.log() - z.shape[-1] * self.stds.log()
        return z, (-((squares - distances / self.stds.square()) / 2 + sizes).logsumexp(-1)).exp()


def cluster(z: Tensor, weights: Tensor, random: RandomStream) -> tuple[Tensor, Tensor]:
    """Fit unit normal components to `m x D` weighted points, and return centres and shares.

    Mixtures of each size are fitted at once by EM, and Akaike's criterion picks one. Shares are
    evened out, so that a lesser region keeps some of the points.
    """
    weights = weights / weights.sum()
    seeds, gaps = [], torch.ones_like(weights)
    for level in random.uniform(SIZES[-1]):  # k-means++
        cumulative = (weights.sqrt() * gaps).cumsum(0)
        seeds.append(
            z[torch.searchsorted(cumulative, level[None] * cumulative[-1]).clamp_max(len(z) - 1)]
        )
        distances = (z - seeds[-1]).square().sum(-1)
        gaps = distances if len(seeds) == 1 else torch.minimum(gaps, distances)
    sizes = z.new_tensor(SIZES)
    centres = torch.cat(seeds).expand(len(SIZES), -1, -1)
    shares = (torch.arange(SIZES[-1], device=z.device) < sizes[:, None]) / sizes[:, None]
    for _ in range(EM_STEPS):
        scores = centres @ z.mT + (shares.log() - centres.square().sum(-1) / 2)[..., None]
        belonging = scores.softmax(-2) * weights
        shares = belonging.sum(-1)
        centres = belonging @ z / shares[..., None].clamp_min(1e-300)
    fits = scores.logsumexp(-2) @ weights - 2 * sizes * (z.shape[-1] + 1) * weights.square().sum()
    best = int(fits.argmax())
    kept = shares[best] > 1e-9
    evened = shares[best][kept] ** EVENING
    return centres[best][kept], evened / evened.sum()


class Search(NamedTuple):
    """Where a search for failures ended."""

    proposal: Proposal | None  # None if nothing was found
    stalled: bool  # whether some failures may exist that it could not reach


def find_proposal(problem: RiskProblem, seed: int) -> Search:
    """Return a proposal for the failures of one study.

    The system's margin leads to whichever output seems nearest to failing, which need not be the
    likeliest. So each way to fail that is hardly seen there gets a search of its own.
    """
    random = RandomStream(seed, "proposal", problem.device)
    first = _cross_entropy(problem, random)
    found, ways = [first], ways_to_fail(problem.event)
    if len(ways) > 1:
        missed = ways if first is None else _missed(problem, ways, first.proposal, random)
        own = [_cross_entropy(problem.only(way), random) for way in missed]
        found = own if first is None else [first, *own]
    parts = [part for part in found if part is not None]
    return Search(_mixture_of(parts) if parts else None, stalled=len(parts) < len(found))


class _Found(NamedTuple):
    proposal: Proposal
    risk: float  # a rough estimate


def _mixture_of(parts: Sequence[_Found]) -> Proposal:
    """Join the proposals that hold a share of the risk worth having, evened out as in `cluster`."""
    largest = max(part.risk for part in parts)
    kept = [part for part in parts if part.risk > LEAST_SHARE * largest] or parts[:1]
    if len(kept) == 1:
        return kept[0].proposal
    shares = torch.cat([each.shares[2:] * (risk / largest) ** EVENING for each, risk in kept])
    return Proposal.around(torch.cat([each.centres[2:] for each, _ in kept]), shares / shares.sum())


def _missed(
    problem: RiskProblem, ways: Sequence[Event], proposal: Proposal, random: RandomStream
) -> list[Event]:
    """Return the `ways` in which too few of the proposal's points are likely to fail."""
    points, failure = _level(problem, proposal, random)[2], problem.failure
    of = failure.by_leaf([output(points).probability for output in failure.outputs])
    known = (way for way in ways if all(leaf in of for leaf in way.leaves))
    return [way for way in known if (way.probability(of) > 0.05).sum() <= LEAST_FOUND]


def _level(
    problem: RiskProblem, proposal: Proposal, random: RandomStream
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw the points of one level: their normal scores, their weights, and the model's points."""
    dimension = proposal.centres.shape[-1]
    count = min(2048 + 256 * dimension, 16384)
    z, weights = proposal.draw(random.uniform(count), random.normal(count, dimension))
    return z, weights, problem.model_points(problem.inputs.from_normal(z))


def _cross_entropy(problem: RiskProblem, random: RandomStream) -> _Found | None:
    """Follow the system's margin to its failures, by the cross-entropy method (Rubinstein 1997).

    It returns None if the search stalls: if it neither finds failures nor gets far enough to show
    that they do not matter. That happens where the response is flat.
    """
    origin = torch.zeros(1, len(problem.inputs.names), dtype=torch.float64, device=random.device)
    proposal = Proposal.around(origin, torch.ones_like(origin[0, :1]))
    for _ in range(MOST_LEVELS):
        z, weights, points = _level(problem, proposal, random)
        margin = problem.failure.margin(points)
        level = margin.quantile(ELITE).clamp_min(0)
        elite = weights * (margin <= level)
        proposal = _fitted(z, elite, random)
        is_far = bool(proposal.centres[2:].norm(dim=-1).min() > FARTHEST)
        if level <= 0 or is_far:
            break
    z, weights, points = _level(problem, proposal, random)
    failing = problem.failure(points).system
    risk = float((weights * failing).mean())
    found = failing.count_nonzero() >= LEAST_FOUND and risk > NEGLIGIBLE_RISK
    if not (found or is_far or elite.mean() < LEAST_LEVEL or _has_settled(problem, margin)):
        return None
    # The interval's upper end, the mean and the median may each rest on other places.
    targets = weights * torch.stack([failing > 0.05, failing, failing > 0.5])
    wanted = (targets / targets.sum(-1, keepdim=True).clamp_min(1e-300)).sum(0)
    is_likely = (failing > 0.05).sum() > LEAST_FOUND
    return _Found(_fitted(z, wanted, random) if is_likely else proposal, risk)


def _has_settled(problem: RiskProblem, margin: Tensor) -> bool:
    """Whether a search that met no failure may be taken to have found the margin's minimum.

    A surrogate is as smooth as its kernel, so that holds if its `margin` had a slope to follow,
    and if none of its runs fails. A plain function may jump anywhere, so there it never holds.
    """
    fails = problem.failing_runs()
    return fails is not None and not fails.any() and bool(margin.std() > FLAT * margin.mean())


def _fitted(z: Tensor, weights: Tensor, random: RandomStream) -> Proposal:
    """Return the proposal that is fitted to the heaviest of `m x D` weighted scores."""
    kept = weights.topk(min(max(FITTED_POINTS, 100 * z.shape[-1]), len(z)))
    return Proposal.around(*cluster(z[kept.indices], kept.values, random))
