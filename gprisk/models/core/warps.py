"""The map between an output's own units and the latent scale: standardising, and two warps.

The Box-Cox transform is (w^λ − 1)/λ, which is log w at λ = 0. For λ > 0 it goes on below w = 0 as
its own mirror image, so that it is one to one.

A kink is undone by the hyperbola d + β·√(d² + w²), where d is the distance from a knot. Its slope
goes from 1 − β to 1 + β within the width w (Watts and Bacon 1974).

`normalised` and `straightened` warp the runs during the search, with derivatives. `OutputScale` is
the map that a fitted model uses.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.multivariate import MultivariateStudent
from gprisk.numerics.linalg import broadcast_shapes

FAR = 1e30
"""Stands for the infinite value at and beyond the end of the transform's domain."""

LARGEST_EXPONENT = 200.0


def _nonzero(power: Tensor) -> Tensor:
    """Move λ off 0, so that one formula serves for the logarithm too."""
    return torch.where(power.abs() < 1e-9, 1e-9, power)


def box_cox(w: Tensor, power: Tensor) -> Tensor:
    """Return (w^λ − 1)/λ elementwise, for λ = `power` (Box and Cox 1964)."""
    power = _nonzero(power)
    size = (power * w.abs().clamp_min(1e-300).log()).clamp_max(LARGEST_EXPONENT).expm1() / power
    mirrored = torch.where(power > 0, -size - 2 / power, -FAR)
    return torch.where(w > 0, size, mirrored).clamp(-FAR, FAR)


def inverse_box_cox(t: Tensor, power: Tensor) -> Tensor:
    """Return the w whose `box_cox` is `t`, elementwise."""
    power = _nonzero(power)
    rise = power * t
    inside = rise > -1
    log_base = torch.where(inside, rise, -2 - rise).clamp_min(-1 + 1e-16).log1p()
    size = (log_base / power).clamp_max(LARGEST_EXPONENT).exp()
    return torch.where(inside, size, torch.where(power > 0, -size, FAR))


class Normalised(NamedTuple):
    """Warped runs whose slopes have the product 1, so that the likelihood needs no Jacobian.

    Derivatives by the parameters are `... x parameters x n`.
    """

    values: Tensor  # ... x n
    log_slopes: Tensor  # log ∂value/∂height: ... x n
    by_parameters: Tensor
    log_slopes_by_parameters: Tensor
    middle: Tensor  # the geometric mean that was divided out: ... x 1


def normalised(heights: Tensor, gap: Tensor, power: Tensor) -> Normalised:
    """Warp the positive values `heights + gap`, `... x n`. `gap` and λ are `... x 1`.

    The parameters are λ and the log of the gap. `middle` is the geometric mean of height + gap.
    """
    power, shifted = _nonzero(power), heights + gap
    middle = shifted.log().mean(-1, keepdim=True).exp()
    log = (shifted / middle).log()
    rise = power * log
    grown, values = middle * rise.exp(), middle * rise.expm1() / power
    series = middle * log.square() * (1 / 2 + rise / 3 + rise.square() / 8)
    by_power = torch.where(rise.abs() < 1e-3, series, (log * grown - values) / power)
    share = gap / shifted
    usual = share.mean(-1, keepdim=True)
    return Normalised(
        values,
        rise - log,
        torch.stack([by_power, values * usual + grown * (share - usual)], -2),
        torch.stack([log, (power - 1) * (share - usual)], -2),
        middle,
    )


def straightened(values: Tensor, knot: Tensor, log_ratio: Tensor, log_width: Tensor) -> Normalised:
    """Warp `... x n` values by the hyperbola, whose three parameters are each `... x 1`.

    `log_ratio` is that of its slope above the knot to its slope below. `middle` is the geometric
    mean of its slopes at the values.
    """
    tilt, width2, d = (log_ratio / 2).tanh(), (2 * log_width).exp(), values - knot
    root, by_ratio = (d.square() + width2).sqrt(), (1 - tilt.square()) / 2
    slope, bend = 1 + tilt * d / root, tilt * width2 / root**3
    middle = slope.log().mean(-1, keepdim=True).exp()
    warped = (d + tilt * root) / middle
    moves = torch.stack([-slope, root * by_ratio, tilt * width2 / root], -2) / middle[..., None]
    turns = torch.stack([-bend, d / root * by_ratio, -d * bend], -2) / slope[..., None, :]
    usual = turns.mean(-1, keepdim=True)
    by_parameters = moves - warped[..., None, :] * usual
    return Normalised(warped, (slope / middle).log(), by_parameters, turns - usual, middle)


@dataclass(frozen=True)
class OutputScale:
    """The increasing map from an output y to its latent t, for `... x outputs x draws x m` values.

    Without a `warp`, t is (y − centre)/unit. A warp holds each draw's origin, reach and λ, and t is
    then reach/unit times the Box-Cox transform of (y − origin)/reach. The reach is the geometric
    mean of the runs' distances from the origin, and is negative when the origin lies above them.
    Either way the slope is 1/unit amid the runs.

    A `kink` holds each draw's knot, β, w and `middle`. It is applied last, to that t.
    """

    centre: Tensor  # studies x outputs x 1 x 1
    unit: Tensor
    warp: Tensor | None = None  # studies x outputs x draws x 3
    kink: Tensor | None = None  # studies x outputs x draws x 4

    @property
    def is_linear(self) -> bool:
        return self.warp is None and self.kink is None

    def to_latent(self, values: Tensor) -> Tensor:
        if self.kink is None:
            return self._curved(values)
        knot, tilt, width, middle = self.kink.split(1, -1)
        d = self._curved(values) - knot
        return (d + tilt * d.hypot(width)) / middle

    def _curved(self, values: Tensor) -> Tensor:
        """Return t before any kink is undone."""
        if self.warp is None:
            return (values - self.centre) / self.unit
        origin, reach, power = self.warp.split(1, -1)
        return box_cox((values - origin) / reach, power) * (reach / self.unit)

    def from_latent(self, latent: Tensor) -> Tensor:
        if self.kink is not None:
            knot, tilt, width, middle = self.kink.split(1, -1)
            height, rest = latent.clamp(-FAR, FAR) * middle, 1 - tilt.square()
            latent = knot + (height - tilt * height.hypot(width * rest.sqrt())) / rest
        if self.warp is None:
            return self.centre + self.unit * latent
        origin, reach, power = self.warp.split(1, -1)
        return origin + reach * inverse_box_cox(latent * (self.unit / reach), power)

    def slope(self, values: Tensor) -> Tensor:
        """Return dt/dy at these values of y."""
        if self.kink is None:
            return self._curved_slope(values)
        knot, tilt, width, middle = self.kink.split(1, -1)
        d = self._curved(values) - knot
        return self._curved_slope(values) * (1 + tilt * d / d.hypot(width)) / middle

    def _curved_slope(self, values: Tensor) -> Tensor:
        if self.warp is None:
            return (1 / self.unit).expand(broadcast_shapes(self.unit.shape, values.shape))
        origin, reach, power = self.warp.split(1, -1)
        return ((values - origin) / reach).abs().clamp(1e-30, 1e30) ** (power - 1) / self.unit

    def followed_by(self, centre: Tensor, unit: Tensor) -> Self:
        """Return the map from centre + unit·y to the same t. This scale must have no warp."""
        return type(self)(centre + unit * self.centre, unit * self.unit)

    def for_draws(self, draws: Tensor | slice) -> Self:
        """Return the scale of the draws with these indices, which may repeat."""
        warp, kink = (x if x is None else x[..., draws, :] for x in (self.warp, self.kink))
        return replace(self, warp=warp, kink=kink)

    def joint_in_units(self, law: MultivariateStudent, outputs: int) -> MultivariateStudent:
        """Return a latent distribution in the user's units, with the batch that GPyTorch gives."""
        if law.loc.shape[-2] > 1 or not self.is_linear:
            raise InputError(
                "This model's law is a mixture, or is transformed, so it is not a Student law. "
                "Use model.posterior(X) or model.predict(X)."
            )
        squared = self.unit.square()
        which = (slice(None) if outputs > 1 else 0, 0)
        return MultivariateStudent(
            law.dof[..., *which] if isinstance(law.dof, Tensor) else law.dof,
            self.from_latent(law.loc)[..., *which, :],
            (law.scale_matrix * squared[..., None])[..., *which, :, :],
            (law.size * squared[..., 0])[..., *which],
            (law.noise * squared)[..., *which, :],
        )

    def take(self, outputs: slice, draws: slice) -> Self:
        """Return the scale of some of the outputs and draws."""
        parts = (x if x is None else x[..., outputs, draws, :] for x in (self.warp, self.kink))
        return type(self)(self.centre[..., outputs, :, :], self.unit[..., outputs, :, :], *parts)
