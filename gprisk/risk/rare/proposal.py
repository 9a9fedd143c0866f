"""The proposal distribution of importance sampling, and its fit to weighted points.

It is a mixture of normal distributions over the inputs' independent normal scores. A level of a
category is only a thin slab of those, so each component has its own probabilities for the levels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.inputs.joint import independent_steps, roles_of
from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.rare.denoising import MANY_SCORES, denoised, slope_of

SIZES = (1, 2, 4, 8, 16)
"""The numbers of components among which `cluster` chooses."""
EM_STEPS = 8

EVENING = 0.6
"""A region's share of the points is this power of its share of the risk."""

OWN_SHARE, WIDE_SHARE = 0.15, 0.1
"""The shares of the two defensive components. The inputs' own law bounds every weight by 1/0.15,
and a wide distribution, with equally likely levels, covers regions that the search missed."""

FITTED_POINTS = 1024
"""A mixture is fitted to this many of the heaviest points, or to 100·D if that is more."""

STDS = (0.5, 2.0)
"""The bounds on a fitted std."""

KEPT_ODDS = 0.2
"""A fitted component keeps this share of the levels' probabilities from the start of its search."""


class Levels(NamedTuple):
    """The L levels of one category, and how likely each is under K components."""

    column: int
    scores: Tensor  # L: the normal score that stands for each
    masses: Tensor  # L: their own probabilities
    odds: Tensor  # K x L

    @classmethod
    def of(cls, inputs: Inputs, device: torch.device) -> tuple[Self, ...]:
        """Return those of each independent category, under one component that is its own law."""
        found, kinds = [], [role.kind for role in roles_of(inputs).values()]
        for column, steps in independent_steps(inputs).items():
            if kinds[column] == "category":
                scores, masses = (
                    torch.tensor(x, device=device) for x in (steps.middles, steps.masses)
                )
                found.append(cls(column, scores, masses, masses[None]))
        return tuple(found)

    def marks(self, z: Tensor) -> Tensor:
        """Map `m x D` normal scores to 1 at the level of each, `m x L`."""
        return (z[:, self.column, None] == self.scores).double()


@dataclass(frozen=True)
class Proposal:
    """A mixture of K isotropic normal distributions. The columns of `levels` are drawn apart."""

    centres: Tensor  # K x D
    stds: Tensor  # K
    shares: Tensor  # K
    levels: tuple[Levels, ...]

    @classmethod
    def around(
        cls, centres: Tensor, stds: Tensor, shares: Tensor, levels: Sequence[Levels]
    ) -> Self:
        """Return the two defensive components, followed by these."""
        radius = centres.norm(dim=-1).max().clamp_min(3)
        wide = (1 + radius.square() / max(centres.shape[-1] - len(levels), 1)).sqrt()
        guards = shares.new_tensor([OWN_SHARE, WIDE_SHARE])
        odds = (torch.vstack([x.masses, 0 * x.masses + 1 / len(x.masses), x.odds]) for x in levels)
        return cls(
            torch.cat([centres.new_zeros(2, centres.shape[-1]), centres]),
            torch.cat([torch.ones_like(wide)[None], wide[None], stds]),
            torch.cat([guards, shares * (1 - OWN_SHARE - WIDE_SHARE)]),
            tuple(x._replace(odds=own) for x, own in zip(levels, odds, strict=True)),
        )

    @classmethod
    def fitted(
        cls,
        z: Tensor,
        weights: Tensor,
        margin: Callable[[], Tensor],
        start: Sequence[Levels],
        random: RandomStream,
    ) -> Self:
        """Return the proposal that is fitted to the heaviest of `m x D` weighted scores.

        Its components have the std 1, unless the inputs are many. Failures may then lie in a shell
        that such a component never visits, and the `margin` of all m points helps to place them.
        """
        slope = slope_of(margin(), z) if z.shape[-1] > MANY_SCORES else None
        count = min(max(FITTED_POINTS, 100 * z.shape[-1]), len(z))
        if slope is not None:  # points without weight would take most of the time
            count = min(count, max(int((weights > 1e-6 * weights.max()).sum()), FITTED_POINTS))
        weights, kept = weights.topk(count)
        z, ordered = z[kept], z[kept]
        for each in start:
            ordered[:, each.column] = 0
        centres, shares = cluster(ordered, weights, random)
        nearness = centres @ ordered.mT + (shares.log() - centres.square().sum(-1) / 2)[:, None]
        levels = []
        for each in start:
            counts = nearness.softmax(0) * weights @ each.marks(z) + 1e-300 * each.odds
            odds = (counts / counts.sum(-1, keepdim=True)).lerp(each.odds, KEPT_ODDS)
            levels.append(each._replace(odds=odds))
        stds = torch.ones_like(shares)
        if slope is not None:
            own = nearness.softmax(0) * (weights / weights.sum())
            counts = own.sum(-1).square() / own.square().sum(-1).clamp_min(1e-300)
            slope[[each.column for each in start]] = 0
            centres = denoised(centres, counts.clamp_min(1), slope)
            spread = (own * torch.cdist(centres, ordered).square()).sum()
            stds *= (spread / (z.shape[-1] - len(start))).sqrt().clamp(*STDS)
        return cls.around(centres, stds, shares, levels)

    @classmethod
    def joined(cls, proposals: Sequence["Proposal"], shares: Sequence[float]) -> Self:
        """Return the mixture of the fitted components of all these, in proportion to `shares`."""
        own = torch.cat([x.shares[2:] * share for x, share in zip(proposals, shares, strict=True)])
        by_category = zip(*(proposal.levels for proposal in proposals), strict=True)
        levels = [x[0]._replace(odds=torch.cat([y.odds[2:] for y in x])) for x in by_category]
        centres = torch.cat([x.centres[2:] for x in proposals])
        stds = torch.cat([x.stds[2:] for x in proposals])
        return cls.around(centres, stds, own / own.sum(), levels)

    def draw(self, choice: Tensor, normals: Tensor) -> tuple[Tensor, Tensor]:
        """Map `m` uniform and `m x D` normal numbers to scores z, and their weights φ(z)/q(z)."""
        at = torch.searchsorted(self.shares.cumsum(0)[:-1], choice.contiguous())
        z = torch.addcmul(self.centres[at], self.stds[at, None], normals)
        for each in self.levels:
            z[:, each.column] = 0
        squares = z.square().sum(-1, keepdim=True)
        distances = squares - 2 * z @ self.centres.mT + self.centres.square().sum(-1)
        sizes = self.shares.log() - (z.shape[-1] - len(self.levels)) * self.stds.log()
        for column, scores, masses, odds in self.levels:
            u = torch.special.ndtr(normals[:, column, None])
            level = (u > odds.cumsum(-1)[at, :-1]).sum(-1)
            z[:, column], sizes = scores[level], sizes + (odds / masses).log().mT[level]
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
