"""The detail that the sites miss: the kriging of their residuals, from each point's neighbours.

This is nearest-neighbour kriging (Vecchia 1988) of what a low-rank field leaves (Sang and Huang
2012). The residuals have a kernel of their own. Each neighbourhood has its own σ², so that the
predicted error is large where the residuals are.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.correlation import radial_part, squared_distances_to
from gprisk.models.core.field import Field, lifted
from gprisk.models.core.kriging import Kriging, Projection, factorise
from gprisk.models.core.profiles import Families
from gprisk.models.local.neighbours import NeighbourTree
from gprisk.models.local.omission import Omission
from gprisk.models.local.sites import Table
from gprisk.numerics.devices import tile_size
from gprisk.numerics.memory import joined_tiles
from gprisk.numerics.spread import mean_and_std


@dataclass(frozen=True, eq=False)
class Detail:
    """The kernel of the residuals, on d of the coordinates of the sites' own kernel."""

    columns: Tensor  # d: which coordinates
    inverse_lengths: Tensor  # d
    family: int  # its place among `PROFILES`
    raw_shape: float
    nugget: float  # that of a usual run
    neighbours: int
    fine: float = 0.0  # the part of that nugget that is not noise, but detail too fine to resolve
    narrows: bool = True  # whether the neighbours take away from the sites' c


class Kriged(NamedTuple):
    """What their neighbours say of the residual at m points. Each is `m`."""

    location: Tensor
    share: Tensor  # of its prior variance, that they leave
    variance: Tensor  # that prior variance, as they show it


def coordinates(field: Field, points: Tensor, columns: Tensor | slice = slice(None)) -> Tensor:
    """Map `m x D` points to some coordinates of the field's kernel, or to standardised inputs."""
    if (radial := radial_part(field.correlation)) is None:
        centre, spread = mean_and_std(field.runs)
        return ((points - centre) * torch.where(spread > 0, 1 / spread, 0))[:, columns]
    parts = points.split(max(tile_size(points.device) // points.shape[-1], 1024))
    return torch.cat([radial.coordinates(lifted(part))[0, 0][:, columns] for part in parts])


@dataclass(frozen=True)
class Neighbourhoods:
    """The n runs of one output, ready for the kriging of their residuals."""

    detail: Detail
    field: Field  # whose kernel gives the coordinates
    runs: Tensor  # n x D
    residuals: Tensor  # n
    relative_noise: Tensor  # n: each run's factor on the usual nugget

    @classmethod
    def of(cls, detail: Detail, field: Field, table: Table) -> Self:
        return cls(detail, field, table.runs, table.residuals, table.relative_noise)

    def placed(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `m x d` coordinates, in which the kernel's length is 1."""
        return coordinates(self.field, points, self.detail.columns) * self.detail.inverse_lengths

    @cached_property
    def _placed(self) -> Tensor:
        return self.placed(self.runs).detach()

    @cached_property
    def _tree(self) -> NeighbourTree:
        return NeighbourTree.of(self._placed)

    @cached_property
    def spacing(self) -> float:
        """The usual distance from a run to the nearest other point, in `placed` coordinates."""
        some = self._placed[:: max(len(self.runs) // 128, 1)]
        rows = self._tree.nearest(some, self.detail.neighbours)
        gaps = (self._placed[rows] - some[:, None]).norm(dim=-1)
        return min(float(gaps.where(gaps > 0, torch.inf).amin(-1).median()), 1.0)

    def at(self, points: Tensor, omission: Omission | None = None) -> Kriged:
        """Krige at `m x D` points. If they are the runs of an `omission`, each is left out."""
        parts = (
            Kriged(seen.location[:, 0], seen.unit_variance(1.0)[:, 0], x.residual_norm2 / x.runs)
            for x, seen in self.solved(points, omission)
        )
        return Kriged(*joined_tiles(parts, len(points)))

    def solved(
        self, points: Tensor, omission: Omission | None
    ) -> Iterator[tuple[Kriging, Projection]]:
        """Yield, a tile of points at a time, their krigings on their neighbours, nearest first."""
        detail, count = self.detail, self.detail.neighbours
        families = Families(np.array([detail.family]), points.device)
        raw, placed = points.new_tensor([detail.raw_shape]), self.placed(points)
        size = max(4 * tile_size(points.device) // max(count**2, self._tree.width // 2), 16)
        for start in range(0, max(len(points), 1), size):
            here = placed[some := slice(start, start + size)]
            if omission is None:
                residuals = self.residuals[rows := self._tree.nearest(here, count)]
            else:
                rows = self._tree.around(here, omission.rows[some], count)
                residuals = omission.residuals(some, rows)
            offsets = self._placed[rows] - here[:, None]
            matrix = families(squared_distances_to(offsets)(offsets).mT[:, None], raw)[:, 0]
            cross = families(offsets.square().sum(-1)[:, None, None], raw)[:, 0]
            nugget = NUGGET_FLOOR + detail.nugget * self.relative_noise[rows]
            kriging, _ = factorise(matrix, nugget, offsets[..., :0], residuals)
            yield kriging, kriging.project(cross, cross[..., :0])

    def __getstate__(self) -> dict[str, object]:
        return {key: x for key, x in vars(self).items() if not key.startswith("_")}
