"""The fitted law of one output's noise, as equally likely draws from its posterior."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gprisk.models.scatter.shapes import Shape
from gprisk.models.scatter.sizes import SizeTerms

SHIFT, SKEW, TAIL, SIZE = 0, 1, 2, slice(3, None)
"""Places in a vector of the noise's parameters. The last are the coefficients of `SizeTerms`."""

FEW_DRAWS = 32
"""A prediction at each point averages the first so many draws. Paths use them all."""


@dataclass(frozen=True, eq=False)
class Scatter:
    """A run's latent value is f(x) + shift + s(x)·ε, where ε has a `Shape`.

    The shift is about 0. It carries what the doubt about the shape does to the mean.
    """

    terms: SizeTerms
    draws: Tensor  # B x (3 + J), in an order in which the first few are a fair sample
    left_out: Tensor  # 3 x n: at each run, the mean and the variance of f given the others, and f

    @cached_property
    def shape(self) -> Shape:
        """The shape under each draw, `B x 9`."""
        return Shape.of(self.draws[:, SKEW], self.draws[:, TAIL])

    def stds(self, points: Tensor, level: Tensor, draws: Tensor | slice) -> Tensor:
        """Return s under some `draws`, `... x draws x m`. `level` is f's location, `... x m`."""
        return (self.draws[draws, SIZE] @ self.terms(points, level).mT).exp()

    def variance(self, points: Tensor, level: Tensor) -> Tensor:
        """Return the mean of s², `... x m`."""
        return self.stds(points, level, slice(FEW_DRAWS)).square().mean(-2)

    def normals(
        self, points: Tensor, level: Tensor, draws: Tensor | slice
    ) -> tuple[Tensor, Tensor]:
        """Return the means and the variances of the noise's components, `... x draws x 9 x m`."""
        stds, (means, variances, _) = self.stds(points, level, draws)[..., None, :], self.shape
        shifts = self.draws[draws, SHIFT, None, None]
        return shifts + stds * means[draws, :, None], stds.square() * variances[draws, :, None]

    def sampled(self, points: Tensor, level: Tensor, draws: Tensor, normals: Tensor) -> Tensor:
        """Return noise, `... x m`, under the `...` `draws`, from `... x 2m` normal numbers."""
        own, (means, variances, weights) = self.draws[draws], self.shape
        stds = torch.einsum("...j,...mj->...m", own[..., SIZE], self.terms(points, level)).exp()
        values = Shape(means[draws], variances[draws], weights).sampled(*normals.chunk(2, -1))
        return own[..., SHIFT, None] + stds * values
