"""Finding where rare failures lie, by the cross-entropy method (Rubinstein and Kroese 2004).

Each level draws from the last proposal, keeps the tenth of the points that are nearest to
failure, and fits the next proposal to them. The answer is unbiased whatever proposal comes out.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from gprisk.numerics.draws import Draws
from gprisk.risk.membership import Judge
from gprisk.risk.proposal import Proposal, cluster

ELITE = 0.1
MOST_LEVELS = 14
FARTHEST = 9.0
"""Failure beyond this many standard deviations, a risk of 1e-19, is not pursued."""

FITTED_POINTS = 1024


def find_proposal(
    judge: Judge, place: Callable[[Tensor], Tensor], dimension: int, draws: Draws
) -> Proposal:
    """Return a proposal for the judge's failures. `place` maps normal scores to its points."""
    count = min(2048 + 256 * dimension, 16384)
    origin = torch.zeros(1, dimension, dtype=torch.float64, device=draws.device)
    proposal = Proposal.around(origin, torch.ones_like(origin[0, :1]))
    for _ in range(MOST_LEVELS):
        z, weights = proposal.draw(draws.uniform(count), draws.normal(count, dimension))
        margin = judge.margin(place(z))
        level = margin.quantile(ELITE).clamp_min(0)
        proposal = _fitted(z, weights * (margin <= level), draws)
        if level <= 0 or proposal.centres[2:].norm(dim=-1).min() > FARTHEST:
            break
    z, weights = proposal.draw(draws.uniform(count), draws.normal(count, dimension))
    failing = judge(place(z)).probability[0]
    # The interval's upper end, the mean and the median may each rest on other places.
    targets = weights * torch.stack([failing > 0.05, failing, failing > 0.5])
    wanted = (targets / targets.sum(-1, keepdim=True).clamp_min(1e-300)).sum(0)
    return _fitted(z, wanted, draws) if (failing > 0.05).sum() > 10 else proposal


def _fitted(z: Tensor, weights: Tensor, draws: Draws) -> Proposal:
    kept = weights.topk(min(max(FITTED_POINTS, 100 * z.shape[-1]), len(z)))
    return Proposal.around(*cluster(z[kept.indices], kept.values, draws))
