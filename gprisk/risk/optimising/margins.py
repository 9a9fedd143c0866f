"""The margin of a part: how far it is from failing, for someone who is cautious to a given degree.

As the model sharpens, M(x) becomes a step, and has no slope to follow. The margin keeps one. With
the caution Φ⁻¹(c), it is below 0 at about the parts that the risk's c-quantile counts as failing.
"""

import math
from collections.abc import Collection
from typing import NamedTuple, Self

import torch
from scipy import special
from torch import Tensor

from gprisk.models.predictive.mapped import MappedExceedance
from gprisk.models.predictive.protocol import OfBounds
from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.event import SYSTEM, ByLeaf, OutputEvent
from gprisk.risk.events.probability import OutputFailure, SystemFailure
from gprisk.risk.sampling.integrator import Integrator

FARTHEST = 1e6
"""A limit that a warp puts out of reach is taken to be this far away, in stds of its output."""

NOISE_BEYOND, NOISE_WITHIN = 1.5, 2.5
"""Scores of noise reach so far past the level's own on the bad side, and so far on the good."""

FOR_NOISE = 4
"""With noise, so many times as many parts are drawn."""


class Parts(NamedTuple):
    """A weighted sample of m parts, which is the same for every design."""

    points: Tensor  # m x D, in the model's order, at the middle design
    weights: Tensor  # m, with a sum near 1
    noise: Tensor  # m: the normal score of each part's noise, which is negative towards failure

    @classmethod
    def of(cls, integrator: Integrator, count: int, level: float) -> Self:
        """Return an integrator's first points. Any noise is sampled down to the risk `level`."""
        problem = integrator.problem
        is_noisy = problem.failure.noise(SYSTEM).treatment == "counted"
        count *= FOR_NOISE if is_noisy else 1
        block = integrator.points.block(0, count)
        points, weights = problem.in_model_order(block.values), block.weights_or_ones() / count
        if not is_noisy:
            return cls(points, weights, torch.zeros_like(weights))
        ranks = RandomStream(integrator.seed, "noise of parts", problem.device).uniform(count)
        reach = NOISE_BEYOND + NOISE_WITHIN - min(float(special.ndtri(level)), -1)
        noise = NOISE_WITHIN - reach * (ranks.argsort().double() + 0.5) / count
        density = (-noise.square() / 2).exp() / math.sqrt(2 * math.pi)
        return cls(points, weights * reach * density, noise)


def leaf_margins(
    failure: SystemFailure,
    wanted: Collection[OutputEvent],
    points: Tensor,
    noise: Tensor,
    caution: float,
) -> ByLeaf:
    """Return the margin, `m`, of each `wanted` leaf at `m x D` points with these `noise` scores."""
    found: dict[OutputEvent, Tensor] = {}
    for output in failure.outputs:
        if leaves := [leaf for leaf in output.limits.leaves if leaf in wanted]:
            margins = _of_output(output, leaves, points, noise, caution)
            found |= {k: x.nan_to_num(-FARTHEST) for k, x in zip(leaves, margins, strict=True)}
    return found


def _of_output(
    output: OutputFailure, leaves: list[OutputEvent], points: Tensor, noise: Tensor, caution: float
) -> list[Tensor]:
    exceedance, share = output.exceedance, _noise_share(output, points)
    if isinstance(exceedance, MappedExceedance):
        points, exceedance = exceedance.front(points), exceedance.inner
    if isinstance(exceedance, OfBounds):  # which bound is the nearest depends on the caution
        gaps, scale = exceedance.bound_gaps(points)
        return [(scale * (noise * share**0.5 - caution * (1 - share) ** 0.5) - gaps).amin(0)]
    (gap, scale), weights = exceedance.gaps(points), exceedance.weights
    shift, of_model = noise * (weights @ (scale * share**0.5)), scale * (1 - share) ** 0.5
    each = (output.limits.clearance(leaf, gap.clamp(-FARTHEST, FARTHEST)) for leaf in leaves)
    return [_cautious(clearance, of_model, weights, caution) + shift for clearance in each]


def _noise_share(output: OutputFailure, points: Tensor) -> Tensor | float:
    """Return the share of the predictive variance that is noise, `components x m` or a number."""
    if output.exceedance.noise.treatment != "counted":
        return 0.0
    share = output.exceedance.tails(points).noise_share
    return share.mean(-2).clamp(0, 1) if isinstance(share, Tensor) else share


def _cautious(clearance: Tensor, scale: Tensor, weights: Tensor, caution: float) -> Tensor:
    """Return about the Φ(−caution)-quantile of a mixture, given its `components x m` moments.

    It is that of the normal law with the mixture's moments, within the components' own quantiles.
    """
    own = clearance - caution * scale
    if len(own) == 1:
        return own[0]
    mean = weights @ clearance
    std = (weights @ (scale.square() + (clearance - mean).square())).sqrt()
    return (mean - caution * std).clamp(own.amin(0), own.amax(0))
