"""Many paths of one field, shared among its draws of the hyperparameters."""

import math

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.correlation import radial_part
from gprisk.models.core.field import Field
from gprisk.models.core.multivariate import student_stretch
from gprisk.models.local.field import LocalField
from gprisk.models.paths.detailed import DetailedPaths
from gprisk.models.paths.finite import MAX_POINTS, FinitePaths
from gprisk.models.paths.matheron import MatheronPaths
from gprisk.numerics.devices import tile_size
from gprisk.numerics.random_stream import RandomStream


def path_budget(field: Field) -> int | None:
    """Return the most points at which the field's paths can be evaluated, or None for no limit.

    Only a built-in kernel has a known spectrum, from which paths are made as functions.
    """
    return MAX_POINTS if radial_part(field.correlation) is None else None


class LatentPaths:
    """`count` paths of one output, in latent values.

    Attributes:
        draws: Each path's draw of the hyperparameters, `count`.
        scales: Each path's σ, `count`: sqrt(S/χ²_ν) for the Student field.
        noise_std: The usual latent std of a run's noise under each path, `count`.
    """

    @torch.no_grad()
    def __init__(self, field: Field, output: int, count: int, seed: int, name: str = "") -> None:
        """Paths with the same seed are independent if they differ in `output` or in `name`."""
        if field.studies:
            raise InputError(
                "Paths are drawn for one study, and this model is a batch. Fit one alone."
            )
        self.field = field.take(output)
        purpose = f"paths of output {output}{name}"
        self.random = random = RandomStream(seed, purpose, field.runs.device)
        marks = (np.arange(count) + random.host.random()) / count
        chosen = np.searchsorted(self.field.weights[0].cumsum(0)[:-1].cpu().numpy(), marks)
        in_order = torch.from_numpy(chosen).to(random.device)
        scales = self.field.variance[0, in_order].sqrt()
        if math.isfinite(dof := float(self.field.dof)):
            scales = scales * student_stretch(random.normal(count), dof)
        used, counts = np.unique(chosen, return_counts=True)
        self.groups: list[MatheronPaths | FinitePaths | DetailedPaths] = []
        for draw, group in zip(used.tolist(), scales.split(counts.tolist()), strict=True):
            part = field.take(output, draw).coarse
            if (radial := radial_part(part.correlation)) is not None:
                self.groups.append(MatheronPaths(part, radial, group, len(group) / count, random))
            else:
                self.groups.append(FinitePaths(part, group, random))
        if isinstance(field, LocalField) and field.coarse is not field:
            (coarse,) = self.groups
            self.groups = [DetailedPaths(field, coarse, coarse.width, scales, random)]
        # The paths are shuffled, so that any slice of them is a fair sample of the draws.
        self.order = random.uniform(count).argsort() if len(used) > 1 else slice(None)
        self.draws, self.scales = in_order[self.order], scales[self.order]
        self.noise_std = self.scales * self.field.noise[0, self.draws].sqrt()

    @property
    def tile(self) -> int:
        """The number of points to evaluate at once."""
        return max(2 * tile_size(self.scales.device) // self.groups[0].width, 256)

    def __call__(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `count x m` latent values."""
        if len(self.groups) == 1:
            return self.groups[0](points)
        return torch.cat([group(points) for group in self.groups])[self.order]

    def with_noise(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `count x m` values in the user's units, with fresh noise added."""
        latent = torch.cat([self(part) for part in points.split(self.tile)], -1)
        stds = self.noise_std[:, None] * self.field.relative_noise(points)[0].sqrt()
        noise = stds * self.random.normal(len(points))
        return self.field.scale.for_draws(self.draws).from_latent(latent + noise)[0]

    def in_units(self, points: Tensor) -> Tensor:
        """Map `... x m x D` points to `count x ... x m` values in the user's units."""
        flat, scale = points.reshape(-1, points.shape[-1]), self.field.scale.for_draws(self.draws)
        parts = (scale.from_latent(self(part))[0] for part in flat.split(self.tile))
        if points.requires_grad or not len(flat):
            values = torch.cat(list(parts), -1)
        else:
            values = flat.new_empty(len(self.scales), len(flat))
            for stretch, part in zip(values.split(self.tile, -1), parts, strict=True):
                stretch.copy_(part)
        return values.view(len(self.scales), *points.shape[:-1])
