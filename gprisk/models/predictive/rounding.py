"""Outputs that are written with few digits, so that many values lie exactly on a limit.

The fit takes the rounding for noise, of the variance step²/12. But the written value passes a limit
just when the unrounded one passes the middle between two steps, and no noise is involved.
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
        """Return the values of the unrounded output at which it passes the limits, `studies x K`."""
        steps = (limits.values - self.origin) / self.step
        below = torch.where(limits.tie_is_above, steps - HAIR, steps + HAIR).floor()
        is_near = (self.step > 0) & (steps.abs() < 1e4)
        return torch.where(is_near, self.origin + (below + 0.5) * self.step, limits.values)
