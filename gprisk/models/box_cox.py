"""The power transform (w^λ − 1)/λ of Box and Cox, which is log w at λ = 0.

For λ > 0 it goes on below w = 0 as its own mirror image, so that it is one to one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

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
