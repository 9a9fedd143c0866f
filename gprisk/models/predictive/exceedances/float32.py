"""A field whose O(n²) product runs in float32, with its error measured against float64.

Most cards multiply matrices many times faster in float32, and a CPU twice as fast. But k(x) cannot
simply be rounded: for long length scales it is 1 to several digits, and c(x, x) is what remains
after they cancel. So a few of the runs, A, are taken out first, in float64. With
r = k − K[:, A]·K[A, A]⁻¹·k[A], which is small,

    kᵀK⁻¹k = k[A]ᵀK[A, A]⁻¹k[A] + |L⁻¹r|²

and only L⁻¹r is in float32. The kernel, the trend and the location stay exact.

A rigorous bound on that rounding is too wide to be of use. So the error is measured on a pilot
sample, and a multiple of its largest value is allowed for. Every later call works out a few of its
points in float64 too. If one of those is beyond the allowance, the whole call is done in float64.
That also catches a change of torch's settings, such as products in TF32.
"""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.core.kriging import Kriging
from gprisk.numerics.linalg import inverse_of_lower, lower_products

ALLOWANCE = 4.0
"""The error that is allowed for, over the largest in the pilot sample."""

STRIDE = 1021
"""One point in so many is checked. It is a prime, as Sobol points have patterns in powers of 2."""

LEAST_FACTOR = 1e-18
"""Smaller entries of L⁻¹ become 0, as a CPU is very slow on subnormal products."""


@dataclass(frozen=True)
class Float32Field:
    """One study's field, whose location is exact and whose c(x, x) is within `error`."""

    exact: Field
    anchors: Tensor  # the indices of the runs in A
    error: Tensor  # batch x 1

    @classmethod
    def measured(cls, field: Field, anchors: Tensor, pilot: Tensor, unit_variance: Tensor) -> Self:
        """Return the field with the error that it makes at `pilot`, given the exact c there."""
        errors = _rounded(field, anchors).moments(pilot)[1] - unit_variance
        error = ALLOWANCE * errors.abs().amax(-1, keepdim=True)
        return cls(field, anchors, error.nan_to_num(torch.inf, torch.inf))

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return m(x) and c(x, x) at `m x D` points, as `Field.moments` does."""
        location, unit_variance = self._rounded.moments(points)
        errors = unit_variance[..., ::STRIDE] - self.exact.moments(points[::STRIDE])[1]
        is_right = (errors.abs() <= self.error).all() & unit_variance.sum().isfinite()
        return (location, unit_variance) if is_right else self.exact.moments(points)

    @cached_property
    def _rounded(self) -> Field:
        return _rounded(self.exact, self.anchors)

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}


def _rounded(field: Field, anchors: Tensor) -> Field:
    exact = field.kriging
    parts = (getattr(exact, each.name) for each in fields(exact))
    return replace(field, kriging=_Float32Kriging(*parts, exact=exact, anchors=anchors))


@dataclass(frozen=True, kw_only=True)
class _Float32Kriging(Kriging):
    """The same kriging with other `products`. Only `moments` may be asked of it."""

    exact: Kriging
    anchors: Tensor

    def products(self, columns: Tensor) -> Iterator[Tensor]:
        inverse, spread, rounded = self._matrices
        near = inverse @ columns.index_select(-2, self.anchors)
        yield from lower_products(rounded, (spread @ near).sub_(columns).float())
        yield torch.cat([near, self.exact.on_kernels[..., self.runs :, :] @ columns], -2)

    @cached_property
    def _matrices(self) -> tuple[Tensor, Tensor, Tensor]:
        """R⁻ᵀ and K[:, A]·R⁻¹, where K[A, A] = RᵀR, and L⁻¹ in float32."""
        axes, root = torch.linalg.qr(self.cholesky.index_select(-2, self.anchors).mT)
        inverse = self.exact.inverse_factor
        rounded = inverse.float().masked_fill_(inverse.abs() < LEAST_FACTOR, 0)
        return inverse_of_lower(root.mT), self.cholesky @ axes, rounded
