"""The `Exceedance` of a surface whose scatter counts in the risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.predictive.exceedances.field import STRAIGHT_ON, FieldExceedance, FieldPaths
from gprisk.models.predictive.exceedances.thresholds import continued
from gprisk.models.predictive.protocol import Noise, Screen, Tails
from gprisk.models.responses.scattered import ScatteredSurface, level_of
from gprisk.models.scatter.law import FEW_DRAWS
from gprisk.numerics.devices import tile_size


@dataclass(frozen=True, kw_only=True)
class ScatteredExceedance(FieldExceedance):
    """It has one component. The doubt about the noise is in the epistemic share of each point."""

    surface: ScatteredSurface
    drawn: "ScatteredPaths | None" = None  # paths that stand for the surface and its scatter

    @cached_property
    def field(self) -> Field:
        return self.surface.field

    @property
    def weights(self) -> Tensor:
        return self.limits.new_ones(1)

    @cached_property
    def noise(self) -> Noise:
        return Noise(super().noise.treatment, np.zeros(()))

    def tails(self, points: Tensor) -> Tails:
        if self.drawn is not None:
            above = self.drawn(points)[:, None]
            return Tails((above > 0.5).double(), torch.minimum(above, 1 - above), 1.0)
        size = max(tile_size(points.device) // (FEW_DRAWS * 4 * len(self.limits)), 256)
        parts = zip(*(self._tails(part) for part in points.split(size)), strict=True)
        return Tails(*(torch.cat(part, -1)[None] for part in parts))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return the probit of the exceedance as the gap, in units of a run's usual scale."""
        above, tail, _ = self.tails(points)
        assert tail is not None
        probits = (1 - 2 * above) * torch.special.ndtri(tail.clamp_min(1e-300))
        return probits * self._usual_scale, self._usual_scale.expand(1, len(points))

    @cached_property
    def _usual_scale(self) -> Tensor:
        """It is taken at the runs, so that a point's gap does not depend on the other points."""
        runs = self.field.runs.flatten(0, -2)
        f = self.surface.latent(runs)
        return (f.variance + self.surface.scatter.variance(runs, f.mean)).sqrt().mean()

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        return ()

    def paths(self, count: int, seed: int) -> "ScatteredPaths":
        smooth = super().paths(count, seed)
        return ScatteredPaths(smooth.paths, smooth.limits, smooth.inflation, None, self.surface)

    def given_paths(self, count: int, seed: int) -> Self:
        return replace(self, drawn=self.paths(count, seed))

    def _tails(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the parts of `Tails`, each `K x m`.

        If the probit of the exceedance has the variance v over f and the draws, then the noise's
        share is 1/(1 + v), as it is for a normal field with known normal noise.
        """
        f, scatter = self.surface.latent(points), self.surface.scatter
        means, variances = scatter.normals(points, f.mean, slice(FEW_DRAWS))
        doubt = self._factors[0].square() * f.variance
        side = (f.mean > self._limits_by_draw[0]).double()
        gaps = (f.mean - self._limits_by_draw)[:, :, None] + means[:, None]
        z = gaps * (1 - 2 * side)[:, None] * (doubt[:, None] + variances[:, None]).rsqrt()
        each = scatter.shape.weights @ (z * -(0.5**0.5)).erfc_() / 2
        of_draws = torch.special.ndtri(each.clamp(1e-300, 1 - 1e-16)).var(0)
        of_field = doubt / (scatter.shape.weights @ variances).mean(0).clamp_min(1e-300)
        return side, each.mean(0), 1 / ((1 + of_field) * (1 + of_draws))

    @cached_property
    def _limits_by_draw(self) -> Tensor:
        """The latent limits, `FEW_DRAWS x K x 1`. Under the last few, y goes straight on."""
        draws = torch.arange(FEW_DRAWS, device=self.limits.device)
        goes_straight = draws >= (1 - STRAIGHT_ON) * FEW_DRAWS
        straight = continued(self.field, self.limits)[0, :1, :, None]
        return torch.where(goes_straight[:, None, None], straight, self._warped_limits[:1])


@dataclass(frozen=True)
class ScatteredPaths(FieldPaths):
    """The `ExceedancePaths` of a surface with scatter. Each path has a draw of that too."""

    surface: ScatteredSurface

    @property
    def tile(self) -> int:
        return max(tile_size(self.limits.device) // (4 * self.limits.numel()), 32)

    def __call__(self, points: Tensor) -> Tensor:
        return torch.cat([self._above(part) for part in points.split(self.tile)], -1)

    def _above(self, points: Tensor) -> Tensor:
        scatter, level = self.surface.scatter, level_of(self.surface.field, points)
        draws = torch.arange(len(self.limits), device=points.device) % len(scatter.draws)
        means, variances = (x[:, None] for x in scatter.normals(points, level, draws))
        z = (self.gaps(points)[:, :, None] + means) * variances.rsqrt()
        return scatter.shape.weights @ (z * -(0.5**0.5)).erfc_() / 2
