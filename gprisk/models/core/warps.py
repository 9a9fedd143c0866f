"""The power transform (w^λ − 1)/λ of Box and Cox, which is log w at λ = 0.

For λ > 0 it goes on below w = 0 as its own mirror image, so that it is one to one.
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
    return torch.where(power.abs() < 1e-9, 1e-9, power)


def box_cox(w: Tensor, power: Tensor) -> Tensor:
    power = _nonzero(power)
    size = (power * w.abs().clamp_min(1e-300).log()).clamp_max(LARGEST_EXPONENT).expm1() / power
    mirrored = torch.where(power > 0, -size - 2 / power, -FAR)
    return torch.where(w > 0, size, mirrored).clamp(-FAR, FAR)


def inverse_box_cox(t: Tensor, power: Tensor) -> Tensor:
    power = _nonzero(power)
    rise = power * t
    inside = rise > -1
    log_base = torch.where(inside, rise, -2 - rise).clamp_min(-1 + 1e-16).log1p()
    size = (log_base / power).clamp_max(LARGEST_EXPONENT).exp()
    return torch.where(inside, size, torch.where(power > 0, -size, FAR))


class Normalised(NamedTuple):
    """Transformed runs whose slopes have the product 1, so that the likelihood needs no Jacobian.

    Slopes by the parameters are `... x 2 x n`: by λ, then by the log of the gap.
    """

    values: Tensor  # ... x n
    log_slopes: Tensor  # log ∂value/∂height: ... x n
    by_parameters: Tensor
    log_slopes_by_parameters: Tensor
    middle: Tensor  # the geometric mean of height + gap: ... x 1


def normalised(heights: Tensor, gap: Tensor, power: Tensor) -> Normalised:
    """Transform `heights + gap`, `... x n`, which are positive. `gap` and λ are `... x 1`."""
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


@dataclass(frozen=True)
class OutputScale:
    """A rising map from y to the latent t. Values are `... x outputs x draws x m`.

    It is (y − centre)/unit. With a `warp`, which holds each draw's origin, reach and λ, it is
    reach/unit times the Box-Cox transform of (y − origin)/reach. The reach is negative when the
    origin lies above the runs. Either way the slope is 1/unit amid the runs.
    """

    centre: Tensor  # studies x outputs x 1 x 1
    unit: Tensor
    warp: Tensor | None = None  # studies x outputs x draws x 3

    def to_latent(self, values: Tensor) -> Tensor:
        if self.warp is None:
            return (values - self.centre) / self.unit
        origin, reach, power = self.warp.split(1, -1)
        return box_cox((values - origin) / reach, power) * (reach / self.unit)

    def from_latent(self, latent: Tensor) -> Tensor:
        if self.warp is None:
            return self.centre + self.unit * latent
        origin, reach, power = self.warp.split(1, -1)
        return origin + reach * inverse_box_cox(latent * (self.unit / reach), power)

    def slope(self, values: Tensor) -> Tensor:
        """Return dt/dy at these values of y."""
        if self.warp is None:
            return (1 / self.unit).expand(broadcast_shapes(self.unit.shape, values.shape))
        origin, reach, power = self.warp.split(1, -1)
        return ((values - origin) / reach).abs().clamp(1e-30, 1e30) ** (power - 1) / self.unit

    def followed_by(self, centre: Tensor, unit: Tensor) -> Self:
        """Return the scale of centre + unit·y, for a scale without a warp."""
        return type(self)(centre + unit * self.centre, unit * self.unit)

    def for_draws(self, draws: Tensor | slice) -> Self:
        """Return the scale whose draws are those that `draws` numbers."""
        return self if self.warp is None else replace(self, warp=self.warp[..., draws, :])

    def law_in_units(self, law: MultivariateStudent, outputs: int) -> MultivariateStudent:
        """Return a latent law in the user's units, with the batch that GPyTorch would give it."""
        if law.loc.shape[-2] > 1 or self.warp is not None:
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
        warp = None if self.warp is None else self.warp[..., outputs, draws, :]
        return type(self)(self.centre[..., outputs, :, :], self.unit[..., outputs, :, :], warp)
