"""Deciding most points with a few of the runs, and a proof that the full model agrees.

A subset of the runs, with the same kernel and nugget, has its own m', c' and S'. Then c ≤ c',
and by Cauchy-Schwarz |m − m'|² ≤ (c' − c)(S − S'). So if, for a limit u,

    |m'(x) − u|² > c'(x)·(S − S' + z²σ²)

the full model has |m − u| > z·σ·√c, on the same side. With noise in the risk, c' + g stands for c'.
"""

from dataclasses import dataclass
from itertools import islice

import torch
from torch import Tensor

from gprisk.models.field import Field
from gprisk.numerics.linalg import pivots
from gprisk.numerics.student import student_quantile

SIZES = (12, 18, 26, 38, 56, 84, 128, 192, 288, 432, 640)
"""The subsets on offer. A pilot sample shows which of them pay."""

ROUNDING = 1e-13
"""Added to c', whose own rounding error is some hundred times smaller."""


@dataclass(frozen=True)
class Stage:
    """One subset's test, for the field of one output."""

    subset: Field
    slack: Tensor  # S − S' + z²σ²: 1 x draws x 1
    floor: Tensor  # added to c': 1 x draws x 1

    def test(self, points: Tensor, limits: Tensor) -> tuple[Tensor, Tensor]:
        """Return m' − u, `draws x K x m`, and the points left open, `m`, for latent limits."""
        location, shape = self.subset.moments(points)
        gap = location[0, :, None] - limits[0, :, :, None]
        proved = gap.square() > shape.add_(self.floor).mul_(self.slack)[0, :, None]
        return gap, ~proved.flatten(0, 1).all(0)


def cost(runs: int) -> float:
    """Return the rough cost of a point under a model of so many runs, in kernel values."""
    return 12 + runs + runs**2 / 250


def plan(
    field: Field, limits: Tensor, noise: Tensor, tolerance: float, pilot: Tensor
) -> list[Stage]:
    """Return the chain of stages that is cheapest on the `pilot` points; it may be empty.

    A point that a stage decides is wrong with a probability below `tolerance`.
    """
    runs = field.kriging.runs
    sizes = [size for size in SIZES if 2 * field.kriging.terms < size <= 0.6 * runs]
    if not sizes:
        return []
    z = -student_quantile(pilot.new_tensor(tolerance / limits.shape[-1]), field.dof)
    heaviest = field.take(0, int(field.weights.argmax()))
    order = pivots(heaviest.prior(field.runs, field.runs)[0, 0])
    chosen: list[Tensor] = []
    dense = cost(runs) + cost(runs=10)
    # Each chain is its cost so far, the share of points that it leaves open, and its stages.
    chains: list[tuple[float, float, list[Stage]]] = [(0.0, 1.0, [])]
    left = pilot
    for size in sizes:
        chosen += islice(order, size - len(chosen))
        subset = field.subset(torch.cat(chosen))
        unseen = (field.kriging.residual_norm2 - subset.kriging.residual_norm2).clamp_min(0)
        slack = unseen + z.square() * field.variance
        stage = Stage(subset, slack[..., None], (noise + ROUNDING)[..., None])
        left = left[stage.test(left, limits)[1]]
        spent, stages = min(((c + share * cost(size), s) for c, share, s in chains), key=_first)
        share = (len(left) + 1) / (len(pilot) + 1)
        chains.append((spent, share, [*stages, stage]))
        if not len(left) or share * dense < spent / 10:
            break
    return min(((c + share * dense, s) for c, share, s in chains), key=_first)[1]


def _first(pair: tuple[float, list[Stage]]) -> float:
    return pair[0]
