"""Paths of a large table's field: those of its sites, rescaled, and any detail from neighbours."""

from collections.abc import Callable

import torch
from torch import Tensor

from gprisk.models.local.field import LocalField
from gprisk.numerics.random_stream import RandomStream

WAVES = 256


class DetailedPaths:
    """Latent paths with the covariance of `LocalField.joint`. `scales` holds each path's own σ.

    The part of the error that has a short range is a sum of random waves (Rahimi and Recht 2007).
    """

    def __init__(
        self,
        field: LocalField,
        coarse: Callable[[Tensor], Tensor],
        width: int,
        scales: Tensor,
        random: RandomStream,
    ) -> None:
        """`coarse` are the paths of the sites' field, which have `width` basis functions."""
        self.field, self.coarse, self.width = field, coarse, width
        if field.neighbourhoods is not None:
            self.width += 2 * WAVES
            self.frequencies = random.normal(field.in_spacings(field.runs[:1]).shape[-1], WAVES)
            self.weights = random.normal(len(scales), 2 * WAVES) * scales[:, None] / WAVES**0.5

    def __call__(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `count x m` values."""
        # A user's kernel has parameters that ask for gradients of their own.
        with torch.set_grad_enabled(torch.is_grad_enabled() and points.requires_grad):
            coarse, _, detail, share, excess = (x[0] for x in self.field.parts(points))
            values = coarse + detail + (share + 1e-300).sqrt() * (self.coarse(points) - coarse)
            if self.field.neighbourhoods is None:
                return values
            phases = self.field.in_spacings(points) @ self.frequencies
            waves = self.weights @ torch.cat([phases.cos(), phases.sin()], -1).mT
            return values + (excess + 1e-300).sqrt() * waves
