"""Space-filling designs that reach into the tails, where failures are."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gprisk.inputs.roles import Role
from gprisk.numerics.devices import HOST
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.sobol import Sobol

WIDENING = 1.3
"""Tails are stretched by 1 + WIDENING/√D: in many dimensions, most points are far out already."""

TRIMMED = 0.015
"""The share of a stretched tail that is left out, so that no run is spent on an extreme point."""

FEW_VALUES = 4
"""A discrete input with so few values has them run equally often, as a category does."""

MOST_EVEN = 40
"""With more inputs the ranks are random: a few Sobol points have columns that are nearly equal."""

OTHER_VALUE = 0.25
"""A count that the design would never vary gets its next likeliest value in this share of runs."""


def design_scores(
    roles: Sequence[Role], count: int, seed: int, correlated: Tensor, widening: float
) -> Tensor:
    """Return the normal scores of a design, `count x D`, on the CPU.

    The ranks of scrambled Sobol points make a Latin hypercube that keeps their evenness.
    The inputs that are `correlated` are all stretched alike, which keeps their correlation.
    The levels of a category get equally many runs, since a rare one must be learned too.
    """
    if len(roles) > MOST_EVEN:
        lots = RandomStream(seed, "many inputs", HOST).uniform(count, len(roles))
    else:
        lots = Sobol(len(roles), seed).block(0, count)
    ranks = lots.argsort(0).argsort(0)
    jitter = RandomStream(seed, "design", ranks.device).uniform(count, len(roles))
    u = (ranks + 0.25 + jitter / 2) / count
    by_law = {key: tail_weights(role) for key, role in {id(x): x for x in roles}.items()}
    tails = torch.stack([by_law[id(role)] for role in roles], -1)
    lower, upper = torch.where(correlated, tails[:, correlated].mean(), tails)
    weight = torch.where(u < 0.5, lower, upper)
    trimmed = 0.5 + (u - 0.5) * (1 - 2 * TRIMMED * weight)
    ordered = max(sum(role.is_ordered for role in roles), 1)
    scores = torch.special.ndtri(trimmed) * (1 + weight * widening / ordered**0.5)
    for at, role in enumerate(roles):
        if role.steps is None:
            continue
        middles = torch.from_numpy(role.steps.middles)
        if is_run_evenly(role):
            scores[:, at] = middles[(u[:, at] * len(middles)).long()]
        elif len(role.steps.from_normal(scores[:, at]).unique()) == 1:  # it nearly always has one
            next_likeliest = int(role.steps.masses.argsort()[-2])
            scores[u[:, at] > 1 - OTHER_VALUE, at] = middles[next_likeliest]
    return scores


def is_run_evenly(role: Role) -> bool:
    """Whether a design gives each of an input's values equally many runs."""
    return bool(role.steps and (role.kind == "category" or len(role.steps.values) <= FEW_VALUES))


def tail_weights(role: Role) -> Tensor:
    """Return the weights of the lower and the upper tail, `2`: 1 if normal, near 0 at a bound."""
    z = torch.tensor([[0, 1, 2.5, 3.5]], dtype=torch.float64, device=HOST)
    x = role.margin.from_normal(torch.cat([-z, z]))
    return ((x[:, 3] - x[:, 2]) / (x[:, 1] - x[:, 0])).nan_to_num(0).clamp(0, 1)
