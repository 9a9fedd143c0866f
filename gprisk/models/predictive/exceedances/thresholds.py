"""Where a limit lies for a field: when its output is rounded, and when no run has come near it.

The fit takes rounding for noise, of the variance step²/12. But the written value passes a limit
just when the unrounded one passes the middle between two steps, and no noise is involved.

A fitted warp is known only over the runs' values. Past them it may go on as it was fitted, which
can put a limit out of reach, or the output may go on at the slope that it has at its last runs.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.predictive.protocol import Limits
from gprisk.numerics.spread import mean_and_std, rounding_step

LEAST_RUNS = 8
LEAST_NOISE = 0.1
"""With less fitted noise than this share of what rounding gives, the values are exact, and lie on a
lattice because the inputs do."""

HAIR = 1e-6
"""A value this share of a step from a limit lies on it."""

LAST_SHARE = 0.05
"""The slope at an end is taken over this share of the runs. That at the last run alone may be all
but infinite, since a warp's origin may lie just past it."""

SLACK = 1.1
"""A warp that puts a limit at most so many times as far as the straight line does is believed."""


class Rounding(NamedTuple):
    """The lattice on which one output's values lie, if any."""

    origin: Tensor  # studies x 1: one of the values
    step: Tensor  # studies x 1, or 0 for none. A constant has a step too fine to matter.
    other_noise: Tensor  # studies x 1 x draws: the nugget that rounding does not explain

    @classmethod
    def of(cls, field: Field, y: Tensor) -> Self:
        """Take the field of one output, and its values at the runs, `studies x n`."""
        step = rounding_step(y)[..., None] * (y.shape[-1] >= LEAST_RUNS)
        slopes = field.scale.slope(y[..., None, None, :]).square().mean(-1)
        nugget = step[..., None].square() / 12 * slopes / field.variance
        seen, expected = ((field.weights * each).sum(-1) for each in (field.noise, nugget))
        is_rounded = (step > 0) & (seen > LEAST_NOISE * expected)
        other = (field.noise - nugget * is_rounded[..., None]).clamp_min(0)
        of_constant = (mean_and_std(y[..., None])[1] == 0) * HAIR * field.scale.unit[..., 0, 0]
        return cls(y[..., :1], step.where(is_rounded, of_constant), other)

    def thresholds(self, limits: Limits) -> Tensor:
        """Return the unrounded values at which the output passes the limits, `studies x K`."""
        steps = (limits.values - self.origin) / self.step
        below = torch.where(limits.tie_is_above, steps - HAIR, steps + HAIR).floor()
        is_near = (self.step > 0) & (steps.abs() < 1e4)
        return torch.where(is_near, self.origin + (below + 0.5) * self.step, limits.values)


def continued(field: Field, limits: Tensor) -> Tensor:
    """Map `studies x K` limits to latent ones, `studies x 1 x draws x K`, for one output's field.

    Past the runs they follow a straight line, if that brings them much nearer than the warp does.
    """
    scale, values = field.scale, limits[..., None, None, :]
    warped = scale.to_latent(values)
    if scale.warp is None:
        return warped
    in_order = field.sorted_values
    last = max(int(LAST_SHARE * in_order.shape[-1]), 2)
    is_fitted = scale.warp[..., :1] != 0  # an origin at 0 was asked for, and is believed
    for sign, places in ((-1, [0, last]), (1, [-1, -1 - last])):
        (end, inner), (y, inner_y) = (
            each.split(1, -1)
            for each in (in_order[..., places], scale.from_latent(in_order[..., places]))
        )
        straight = end + (values - y) * (end - inner) / (y - inner_y)
        is_nearer = (sign * (values - y) > 0) & (
            sign * (warped - end) > SLACK * sign * (straight - end)
        )
        warped = torch.where(is_nearer & is_fitted, straight, warped)
    return warped
