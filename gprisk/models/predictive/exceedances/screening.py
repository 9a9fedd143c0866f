"""Deciding most points with a few of the runs, and a proof that the full model agrees.

A subset of the runs, with the same kernel and nugget, has its own m', c' and S'. Then c ≤ c',
and by Cauchy-Schwarz |m − m'|² ≤ (c' − c)(S − S'). So if, for a limit u,

    |m'(x) − u|² > c'(x)·(S − S' + z²σ²)

the full model has |m − u| > z·σ·√c, on the same side. With noise in the risk, c' + g stands for c'.
A second test takes the exact mean, which costs n where c costs n². It needs |m − u|² > c'z²σ².
If a limit's scale is inflated by f, then f²σ² stands for σ², and g/f² for g.
A large subset may give c' in float32, and then the allowance for its error is added to it.
For a large table the runs are the sites, and the reach of any detail is added to the bound.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.core.kinds import KINDS
from gprisk.models.predictive.exceedances.float32 import Float32Field
from gprisk.numerics.devices import HOST
from gprisk.numerics.linalg import pivots
from gprisk.numerics.student import student_quantile

SIZES = (8, 12, 18, 26, 38, 56, 84, 128, 192, 288, 432, 640)
"""The sizes of the subsets that may be used. A pilot sample shows which of them save time."""

ROUNDING = 1e-13
"""Added to c', whose own rounding error is some hundred times smaller."""

CPU_PRICE, ACCELERATOR_PRICE = 0.5, 1 / 16
"""The cost of a matrix product in float32 over that in float64. The second is assumed."""

ANCHORS = (16, 48, 128)
"""The numbers of runs that may be kept in float64, when the product with the others is not."""

ROUNDED_SHARE = 0.002
"""The share of c by which float32 may be wrong at a point. That is half as much of the scale."""

FLOAT32_PILOT = 512
"""The most points on which the errors of float32 are measured."""


@dataclass(frozen=True)
class Stage:
    """One subset's `Screen`, for the field of one output. A K axis may have length 1."""

    subset: Field | Float32Field
    limits: Tensor  # latent: draws x K x 1
    slack: Tensor  # S − S' + z²σ²: draws x K x 1
    floor: Tensor  # added to c': draws x K x 1
    whole: Field | None = None  # for the second test: the field whose mean is taken

    def __call__(self, points: Tensor) -> tuple[Tensor, Tensor]:
        location, unit_variance = self.subset.moments(points)
        if self.whole is not None:
            location = self.whole.location(points)
        return self.decide(location, unit_variance)

    def decide(self, location: Tensor, unit_variance: Tensor) -> tuple[Tensor, Tensor]:
        """Return the result of the `Screen`, given the location and c', each `1 x draws x m`."""
        gap = location[0, :, None] - self.limits
        bound = torch.addcmul(self.floor * self.slack, unit_variance[0, :, None], self.slack)
        proved = (gap.square() > bound).flatten(0, 1)
        return gap.gt_(0), ~(proved.all(0) if len(proved) > 1 else proved[0])


class Chain(NamedTuple):
    """A sequence of stages, with its cost and its effect on the pilot points."""

    cost: float  # of its stages, for the average point
    is_open: Tensor  # which of the pilot points it leaves undecided
    stages: list[Stage]

    @classmethod
    def empty(cls, pilot: Tensor) -> Self:
        return cls(0.0, torch.ones(len(pilot), dtype=torch.bool, device=HOST), [])

    def with_last(self, cost: float) -> float:
        """Return the cost if the points that are left each cost this much more."""
        return self.cost + cost * (int(self.is_open.sum()) + 1) / (len(self.is_open) + 1)


def cost(runs: int) -> float:
    """Return the rough cost of a point under a model of so many runs, in kernel values."""
    return 8 + runs + runs**2 / 160


def in_float32(field: Field, pilot: Tensor) -> tuple[Float32Field | None, float]:
    """Return the cheapest field in float32, or None if it would not pay, and a point's `cost`.

    That includes doing a point again in float64, if the error may be over `ROUNDED_SHARE` there.
    """
    runs, pilot = field.kriging.runs, pilot[:FLOAT32_PILOT]
    price = CPU_PRICE if pilot.device.type == "cpu" else ACCELERATOR_PRICE
    best, least, exact = None, cost(runs), None
    order, anchors = _pivots_of(field), list[Tensor]()
    for count in ANCHORS:
        own = 8 + 1.5 * runs + (2 * count * runs + price * runs**2) / 160
        if own > 0.85 * least:
            break
        exact = field.moments(pilot)[1] if exact is None else exact
        anchors += islice(order, count - len(anchors))
        rounded = Float32Field.measured(field, torch.cat(anchors), pilot, exact)
        own += cost(runs) * float(is_too_coarse(rounded, exact).double().mean())
        if own < least:
            best, least = rounded, own
    return best, least


def is_too_coarse(field: Float32Field, unit_variance: Tensor) -> Tensor:
    """Mark the points at which the error may be over `ROUNDED_SHARE` of c, `1 x draws x m`."""
    return (ROUNDED_SHARE * unit_variance < field.error)[0].any(0)


def plan(
    field: Field, limits: Tensor, noise: Tensor, inflation: Tensor, tolerance: float, pilot: Tensor
) -> Chain:
    """Return the chain of stages that is cheapest on the `pilot` points; it may be empty.

    A point that a stage decides is wrong with a probability below `tolerance`. The latent
    `limits`, the `noise` that counts and the squared `inflation` broadcast to `draws x K x 1`.
    """
    runs = field.kriging.runs
    sizes = [size for size in SIZES if 2 * field.kriging.terms < size <= 0.6 * runs]
    if not sizes:
        return Chain.empty(pilot)
    z = -student_quantile(pilot.new_tensor(tolerance / limits.shape[-2]), float(field.dof))
    reach = z.square() * field.variance[0, :, None, None] * inflation
    floor = noise / inflation + ROUNDING + field.reach_of_detail**2 / reach
    field = field.coarse
    order, exact = _pivots_of(field), field.location(pilot)
    dense = cost(runs) + cost(runs=10)
    chosen: list[Tensor] = []
    chains, closers = [Chain.empty(pilot)], []

    def extended(stage: Stage, is_open: Tensor, price: float) -> Chain:
        """Return the cheapest chain that ends in `stage`."""
        each = (Chain(c.with_last(price), c.is_open & is_open, [*c.stages, stage]) for c in chains)
        return min(each, key=lambda chain: chain.with_last(dense))

    for size in sizes:
        chosen += islice(order, size - len(chosen))
        # The proof needs the trend's uncertainty in c', even if the field leaves it out of c.
        subset = replace(field.subset(torch.cat(chosen)), kind=KINDS["student"])
        location, unit_variance = subset.moments(pilot)
        unseen = (field.kriging.residual_norm2 - subset.kriging.residual_norm2).clamp_min(0)
        rounded, price = in_float32(subset, pilot)
        raised = floor + rounded.error[0, :, None] if rounded else floor
        first, second = (
            Stage(rounded or subset, limits, reach + unseen[0, :, None, None], raised),
            Stage(rounded or subset, limits, reach, raised, field),
        )
        chains.append(extended(first, first.decide(location, unit_variance)[1].cpu(), price))
        closers.append((second, second.decide(exact, unit_variance)[1].cpu(), price + runs))
        if chains[-1].with_last(dense) < 1.1 * chains[-1].cost:
            break
    ends = chains + [extended(*closer) for closer in closers]
    return min(ends, key=lambda chain: chain.with_last(dense))


def _pivots_of(field: Field) -> Iterator[Tensor]:
    """Yield the runs' indices, each the one least known from the earlier, by the heaviest draw."""
    heaviest = field.take(0, int(field.weights.argmax()))
    yield from pivots(heaviest.prior(field.runs, field.runs)[0, 0])
