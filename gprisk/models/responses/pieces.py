"""The pieces of a response: a smooth surface, or a level that does not depend on the inputs.

Points are `... x m x D`. `runs` are the `m x D` inputs of a study's runs at some rising `rows`.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.core.marginals import AT_CENTRE
from gprisk.models.local.process import SurfaceProcess
from gprisk.models.responses.components import OPEN, Components
from gprisk.numerics.linalg import concatenate


def in_common(own: Tensor, rows: Tensor) -> tuple[Tensor, Tensor]:
    """Return the places, in `own` and in the rising `rows`, of the rows that are in both."""
    at = torch.searchsorted(rows, own).clamp_max(len(rows) - 1)
    is_shared = rows[at] == own
    return is_shared.nonzero()[:, 0], at[is_shared]


@dataclass(frozen=True, eq=False)
class Surface:
    """One output of a Student process.

    The sides of a jump share a process, whose last inputs say on which side of each jump a run is.
    """

    process: SurfaceProcess
    output: int
    rows: Tensor  # the places of the process's runs among those of the study
    sides: tuple[float, ...] = ()  # this surface's values of those last inputs
    least: float | None = None  # a floor that the output cannot pass
    most: float | None = None  # a ceiling

    @cached_property
    def field(self) -> Field:
        return self.process.field().take(self.output)

    def placed(self, points: Tensor) -> Tensor:
        """Return points as the process takes them."""
        if not self.sides:
            return points
        return torch.cat([points, points.new_tensor(self.sides).expand(*points.shape[:-1], -1)], -1)

    def bounded(self, values: Tensor) -> Tensor:
        """Hold values of the output within any floor and ceiling."""
        return values if self.least is self.most is None else values.clamp(self.least, self.most)

    def components(self, points: Tensor, noisy: bool) -> Components:
        field = self.field
        location, squared_scale = field.predicted(self.placed(points), noisy)
        found = Components.of(field, field.dof, location, squared_scale)
        return found.of_first_output().within(self.least, self.most)

    def left_out(self, runs: Tensor, rows: Tensor) -> Components:
        """Return the prediction of each run. Those that lie on this surface are left out of it."""
        field, (own, at) = self.field, in_common(self.rows, rows)
        if self.sides:
            sides = self.process.train_X[own, -len(self.sides) :]
            is_on = (sides == sides.new_tensor(self.sides)).all(-1)
            own, at = own[is_on], at[is_on]
        others = (~torch.isin(rows, rows[at])).nonzero()[:, 0]
        dof, *moments = field.left_out(own)
        back = torch.cat([at, others]).argsort()
        each = zip(moments, field.predicted(self.placed(runs[others]), True), strict=True)
        found = Components.of(field, dof, *(concatenate(list(x), -1)[..., back] for x in each))
        return found.of_first_output().within(self.least, self.most)


@dataclass(frozen=True, eq=False)
class Level:
    """A value that does not depend on the inputs.

    With a `spread`, the output is known only roughly: the log of its distance from `origin` is
    normal, with that std.
    """

    value: float
    origin: float = 0.0
    spread: float = 0.0

    def values(self, normals: Tensor) -> Tensor:
        """Map standard normal numbers to values of the output."""
        return self.value + (self.value - self.origin) * (self.spread * normals).expm1()

    def score(self, values: Tensor) -> Tensor:
        """Return the z for which P(y > value) is Φ(z), if there is a `spread`."""
        reach = self.value - self.origin
        logs = ((values - self.origin) / reach).clamp_min(1e-300).log()
        return logs / -math.copysign(self.spread, reach)

    def components(self, points: Tensor, noisy: bool) -> Components:
        unit = abs(self.value - self.origin) or 1.0
        logarithm = self.origin, self.value - self.origin, 0
        warp = logarithm if self.spread else (self.value - unit, unit, 1)
        constants = points.new_tensor([[math.inf, self.value, unit, *warp, 0, 0, 1, 1, *OPEN]])
        ones = torch.ones_like(points[..., None, :, 0])
        return Components(AT_CENTRE * ones, self.spread**2 * ones, ones, constants)

    def left_out(self, runs: Tensor, rows: Tensor) -> Components:
        return self.components(runs, True)


Piece: TypeAlias = Surface | Level
