"""Exact paths for any kernel, on a finite set of points that grows as they are asked for."""

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.field import Field
from gprisk.numerics.linalg import stable_cholesky, whiten
from gprisk.numerics.random_stream import RandomStream

MAX_POINTS = 4096


class FinitePaths:
    """Latent paths of the field of one output. `scales` holds each path's own σ.

    Values at new points are drawn given those at all earlier points, which are remembered.
    """

    width = 1

    def __init__(self, field: Field, scales: Tensor, random: RandomStream) -> None:
        self.field, self.scales, self.random = field, scales, random
        self.places: dict[bytes, int] = {}
        self.points = field.runs[:0]
        self.factor = scales.new_zeros(0, 0)
        self.normals = self.values = scales.new_zeros(len(scales), 0)

    def __call__(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `count x m` values."""
        if points.requires_grad and torch.is_grad_enabled():
            raise InputError(
                "Paths of your own kernel exist only at the points asked for, so they have no "
                "gradient. Use optimize_acqf_discrete, or a built-in kernel."
            )
        keys = [row.tobytes() for row in (points.detach() + 0.0).cpu().numpy()]
        new = {key: at for at, key in enumerate(keys) if key not in self.places}
        if len(self.places) + len(new) > MAX_POINTS:
            raise InputError(
                f"Paths of your own kernel are exact on at most {MAX_POINTS:,} points, and "
                f"{len(self.places) + len(new):,} were asked for. Use fewer, or a built-in kernel."
            )
        if new:
            self._extend(points[list(new.values())])
            self.places |= {key: len(self.places) + at for at, key in enumerate(new)}
        return self.values[:, [self.places[key] for key in keys]]

    @torch.no_grad()
    def _extend(self, points: Tensor) -> None:
        """Sample the paths at new points, by extending the Cholesky factor of the earlier ones."""
        field, known = self.field, len(self.points)
        self.points = torch.cat([self.points, points])
        seen = field.project(points)
        covariance = seen.unit_covariance(
            field.project(self.points), field.prior(points, self.points)
        )[0, 0]
        below = whiten(self.factor, covariance[:, :known])
        # Jitter from the start keeps later solves sound when points lie close together.
        left = (
            covariance[:, known:] - below @ below.mT + 1e-12 * torch.eye(len(points)).to(covariance)
        )
        rows = torch.cat([below, stable_cholesky(left)[0]], 1)
        self.factor = torch.cat([torch.nn.functional.pad(self.factor, (0, len(points))), rows])
        self.normals = torch.cat(
            [self.normals, self.random.normal(len(self.scales), len(points))], 1
        )
        values = seen.location[0] + self.scales[:, None] * (self.normals @ rows.mT)
        self.values = torch.cat([self.values, values], 1)
