"""The `Lookahead` of a field: what a batch of further runs would leave of its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gprisk.models.core.field import Field, lifted
from gprisk.models.core.kriging import Projection
from gprisk.models.predictive.protocol import Moments
from gprisk.numerics.linalg import stable_cholesky, whiten

LEAST_UNIT_VARIANCE = 1e-14
"""Added to c(x, x), which rounding can take to 0 at a run."""


@dataclass(frozen=True)
class FieldLookahead:
    """The `Lookahead` of one output's field. Its components are the draws."""

    field: Field  # of one output of one study

    @property
    def dof(self) -> float:
        return float(self.field.dof)

    @property
    def weights(self) -> Tensor:
        return self.field.weights[0]

    @property
    def unit(self) -> Tensor:
        return self.field.scale.unit[0, 0, 0]

    def latent(self, limits: Tensor) -> Tensor:
        return self.field.scale.to_latent(limits)[0]

    def sequential_moments(self, batches: Tensor) -> Moments:
        if batches.shape[-2] == 1:  # single points need no joint covariance
            location, unit_variance = (
                each.movedim(-1, 0).reshape(*batches.shape[:-2], 1, -1, 1)
                for each in self.field.moments(batches.flatten(0, -2))
            )
            return self._moments(location, unit_variance + LEAST_UNIT_VARIANCE)
        projection, factor = self._factorised(batches, noisy=False)
        return self._moments(projection.location, factor.diagonal(dim1=-2, dim2=-1).square())

    def variance_reduction(self, points: Tensor) -> tuple[Moments, Callable[[Tensor], Tensor]]:
        projection = self.field.project(points)
        prior = self.field.correlation.diagonal(lifted(points))
        unit_variance = projection.unit_variance(prior) + LEAST_UNIT_VARIANCE
        explained = partial(self._explained, points, projection, unit_variance)
        return self._moments(projection.location, unit_variance), explained

    def _explained(
        self, points: Tensor, watched: Projection, unit_variance: Tensor, batches: Tensor
    ) -> Tensor:
        """Return c(x, B)·(c(B, B) + g·I)⁻¹·c(B, x)/c(x, x) for each batch B."""
        own, factor = self._factorised(batches, noisy=True)
        cross = own.unit_covariance(watched, self.field.prior(points, batches).mT)
        return (whiten(factor, cross.mT).square().sum(-1) / unit_variance)[..., 0, :, :]

    def _factorised(self, batches: Tensor, *, noisy: bool) -> tuple[Projection, Tensor]:
        """Return the projection of each batch B, and the Cholesky factor of c(B, B)."""
        projection = self.field.project(batches)
        covariance = projection.unit_covariance(projection, self.field.prior(batches, batches))
        nugget = self.field.noise * noisy + LEAST_UNIT_VARIANCE
        diagonal = torch.diag_embed(nugget[..., None].expand_as(projection.location))
        return projection, stable_cholesky(covariance + diagonal)[0]

    def _moments(self, location: Tensor, unit_variance: Tensor) -> Moments:
        scale = (unit_variance * self.field.variance[..., None]).sqrt()
        return Moments(location[..., 0, :, :], scale[..., 0, :, :])
