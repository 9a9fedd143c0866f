"""A surface whose runs have scatter, or are censored."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.local.process import LocalProcess
from gprisk.models.responses.components import Components
from gprisk.models.responses.pieces import Surface, in_common
from gprisk.models.scatter.law import FEW_DRAWS, Scatter
from gprisk.models.scatter.likelihood import Normal


@dataclass(frozen=True, eq=False, kw_only=True)
class ScatteredSurface(Surface):
    """A surface with a `Scatter`. Its process is fitted to the sites, one at each distinct point.

    The draws of that process share one `OutputScale`, on which the scatter is added.
    """

    scatter: Scatter

    @cached_property
    def field(self) -> Field:
        """The field of f. Its noise is normal, and has the scatter's variance."""
        field = self.process.field()
        usual = _Profile(self.scatter, field)(field.runs).mean()
        profile = _Profile(self.scatter, field, usual)
        return replace(field, noise=usual / field.variance, profile=profile)

    def latent(self, points: Tensor) -> Normal:
        """Return the mean and the variance of f over the draws, each `... x m`."""
        location, variance = (x[..., 0, :, :] for x in self.field.predicted(points, False))
        mean = self.field.weights[0] @ location
        squares = variance + (location - mean[..., None, :]).square()
        return Normal(mean, self.field.weights[0] @ squares)

    def components(self, points: Tensor, noisy: bool) -> Components:
        if not noisy:
            return super().components(points, False)
        f = self.latent(points)
        return self._of_runs(points, f, f.mean)

    def left_out(self, runs: Tensor, rows: Tensor) -> Components:
        f, (own, at) = self.latent(runs), in_common(self.rows, rows)
        if isinstance(self.process, LocalProcess):  # too many runs for the scatter to hold them
            cavities = torch.stack([*self.process.cavities(own), f.mean[at]])
        else:
            cavities = self.scatter.left_out[:, own]
        each = zip((*f, f.mean), cavities, strict=True)
        mean, variance, level = (whole.index_copy(0, at, part) for whole, part in each)
        return self._of_runs(runs, Normal(mean, variance), level)

    def with_scatter(self, values: Tensor, points: Tensor, normals: Tensor) -> Tensor:
        """Add noise to `... x m` values of f in the user's units, by `... x (1 + 2m)` normals.

        The first of those picks a draw of the scatter.
        """
        count, scale = len(self.scatter.draws), self.field.scale.for_draws(slice(1))
        draws = (torch.special.ndtr(normals[..., 0]) * count).long().clamp_max(count - 1)
        noise = self.scatter.sampled(points, level_of(self.field, points), draws, normals[..., 1:])
        latent = scale.to_latent(values[..., None, None, :]) + noise[..., None, None, :]
        return scale.from_latent(latent)[..., 0, 0, :]

    def describe(self) -> dict[str, Any]:
        """Return the noise's usual std, and how it varies over the runs, in the user's units."""
        field = self.field.take(0, 0)
        slopes = field.scale.slope(field.scale.from_latent(field.location(field.runs)))
        stds = ((field.noise_at(field.runs) * field.variance[..., None]).sqrt() / slopes).flatten()
        least, most = stds.quantile(stds.new_tensor([0.05, 0.95])).tolist()
        skewness, kurtosis = (
            round(float(x.median()), 6) for x in self.scatter.shape.higher_moments()
        )
        scatter = {
            "least_std": least,
            "most_std": most,
            "skewness": skewness,
            "excess_kurtosis": kurtosis,
        }
        return {"noise_std": float(stds.median()), "scatter": scatter}

    def _of_runs(self, points: Tensor, f: Normal, level: Tensor) -> Components:
        """Return the components of runs at `... x m x D` points, given f there."""
        means, variances = self.scatter.normals(points, level, slice(FEW_DRAWS // 2))
        location = f.mean[..., None, :] + means.flatten(-3, -2)
        variance = f.variance[..., None, :] + variances.flatten(-3, -2)
        weights = self.scatter.shape.weights.repeat(means.shape[-3]) / means.shape[-3]
        field = self.field.take(0, 0)
        one = Components.of(
            field, field.dof, location[..., None, :1, :], f.variance[..., None, None, :]
        )
        constants = one.of_first_output().constants.expand(len(weights), -1)
        found = Components(location, variance, weights[:, None].expand_as(location), constants)
        return found.within(self.least, self.most)


def level_of(field: Field, points: Tensor) -> Tensor:
    """Return the location of one output's field over its draws, `... x m`."""
    return field.weights[0] @ field.coarse.location(points)[..., 0, :, :]


@dataclass(frozen=True)
class _Profile:
    """The `NoiseProfile` of a scatter."""

    scatter: Scatter
    field: Field
    usual: Tensor | float = 1.0

    def __call__(self, points: Tensor) -> Tensor:
        variance = self.scatter.variance(points, level_of(self.field, points))
        return (variance / self.usual)[..., None, None, :]

    def take(self, outputs: slice) -> Self:
        return self
