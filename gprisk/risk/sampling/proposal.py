"""The proposal distribution of importance sampling, and the search for it.

A `Proposal` is a mixture of normal distributions over the inputs' independent normal scores.
`find_proposal` moves it towards the failures by the cross-entropy method, and `cluster` fits the
mixture at each level of that search.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.probability import SystemFailure
from gprisk.risk.sampling.estimate import NEGLIGIBLE_RISK

SIZES = (1, 2, 4, 8, 16)
"""The numbers of components among which `cluster` chooses."""
EM_STEPS = 8

OWN_SHARE, WIDE_SHARE = 0.15, 0.1
"""The shares of the two defensive components. The inputs' own law bounds every weight by 1/0.15,
and a wide distribution covers regions that the search missed."""

ELITE = 0.1
"""The share of the points, those nearest to failing, to which the next level is fitted."""

MOST_LEVELS = 14
FARTHEST, LEAST_LEVEL = 9.0, 1e-15
"""A search has gone far enough once it is so many stds out, or at a level with this probability."""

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
    evened = shares[best][kept] ** 0.6
    return centres[best][kept], evened / evened.sum()


def find_proposal(
    failure: SystemFailure, place: Callable[[Tensor], Tensor], dimension: int, random: RandomStream
) -> Proposal | None:
    """Return a proposal for the failures, by the cross-entropy method (Rubinstein 1997).

    `place` maps normal scores to the model's points. It returns None if the search stalls: if it
    neither finds failures nor gets far enough to show that they do not matter. That happens
    where the response is flat, so that nothing points the way.
    """
    count = min(2048 + 256 * dimension, 16384)
    origin = torch.zeros(1, dimension, dtype=torch.float64, device=random.device)
    proposal = Proposal.around(origin, torch.ones_like(origin[0, :1]))
    for _ in range(MOST_LEVELS):
        z, weights = proposal.draw(random.uniform(count), random.normal(count, dimension))
        margin = failure.margin(place(z))
        level = margin.quantile(ELITE).clamp_min(0)
        elite = weights * (margin <= level)
        proposal = _fitted(z, elite, random)
        is_far = bool(proposal.centres[2:].norm(dim=-1).min() > FARTHEST)
        if level <= 0 or is_far:
            break
    z, weights = proposal.draw(random.uniform(count), random.normal(count, dimension))
    failing = failure(place(z)).system
    found = failing.count_nonzero() >= LEAST_FOUND and (weights * failing).mean() > NEGLIGIBLE_RISK
    if not (found or is_far or elite.mean() < LEAST_LEVEL):
        return None
    # The interval's upper end, the mean and the median may each rest on other places.
    targets = weights * torch.stack([failing > 0.05, failing, failing > 0.5])
    wanted = (targets / targets.sum(-1, keepdim=True).clamp_min(1e-300)).sum(0)
    return _fitted(z, wanted, random) if (failing > 0.05).sum() > LEAST_FOUND else proposal


def _fitted(z: Tensor, weights: Tensor, random: RandomStream) -> Proposal:
    """Return the proposal that is fitted to the heaviest of `m x D` weighted scores."""
    kept = weights.topk(min(max(FITTED_POINTS, 100 * z.shape[-1]), len(z)))
    return Proposal.around(*cluster(z[kept.indices], kept.values, random))
