"""The field of a large table: that of its sites, with any detail from each point's neighbours.

With the sites' unit variance c, and neighbours that leave the share u of the residuals' variance
s², the unit variance is u·max(c, s²/σ²). Far from the runs u is 1, and c is the larger. Detail
that is too fine for the neighbours is added to that.

The runs' leave-one-out errors then set a factor on that variance. A factor below 1 is known to hold
only among the runs, so it rises back to 1 as the variance grows beyond theirs.
"""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.correlation import squared_distances_to
from gprisk.models.core.field import Field
from gprisk.models.core.multivariate import MultivariateStudent
from gprisk.models.local.detail import Neighbourhoods
from gprisk.models.local.omission import Omission
from gprisk.models.local.sites import Table, on_sites
from gprisk.numerics.linalg import stable_cholesky
from gprisk.numerics.student import Dof

CHECKED = 3000
"""So many runs stand for a table in the leave-one-out check near a limit."""


class Parts(NamedTuple):
    """A prediction at m points, taken apart. Each is `... x 1 x 1 x m`."""

    coarse: Tensor  # the location of the sites' field
    coarse_variance: Tensor  # its c
    detail: Tensor  # what the neighbours add to that location
    share: Tensor  # of c, that is kept: u, times any factor below 1
    excess: Tensor  # the unit variance beyond that

    @property
    def moments(self) -> tuple[Tensor, Tensor]:
        return self.coarse + self.detail, self.share * self.coarse_variance + self.excess


@dataclass(frozen=True, kw_only=True)
class LocalField(Field):
    """The field of one output, with one draw. Its `runs` and `targets` are the sites' reading."""

    covariance: Tensor  # N, of the errors of that reading: M x M
    table: Table
    prior_variance: Tensor  # σ² as the pilot has it: 1 x 1
    factor: float  # on that σ², by which the runs' leave-one-out errors are as large as foretold
    recovery: float  # a factor below 1 rises as this times the unit variance, once that is over 1
    judges: int  # the number of runs that gave that factor
    neighbourhoods: Neighbourhoods | None

    @classmethod
    def over(cls, field: Field, **more: Any) -> Self:
        """Return the field of the sites' reading, with the rest of this class's attributes."""
        return cls(**{each.name: getattr(field, each.name) for each in fields(Field)} | more)

    @cached_property
    def dof(self) -> Dof:
        is_student = self.kind.dof(self.kriging) < torch.inf
        return float(self.judges) if is_student else torch.inf

    @cached_property
    def variance(self) -> Tensor:
        return self.prior_variance * max(self.factor, 1)

    @cached_property
    def noise_dof(self) -> Tensor:
        return torch.full_like(self.weights[..., 0], self.judges)

    @cached_property
    def coarse(self) -> Self:
        if self.neighbourhoods is None and self.factor >= 1:
            return self
        return replace(self, neighbourhoods=None, factor=max(self.factor, 1))

    @cached_property
    def reach_of_detail(self) -> float:
        """The neighbours are taken to move no location by more than the largest residual."""
        return 0.0 if self.neighbourhoods is None else float(self.table.residuals.abs().max())

    @cached_property
    def sorted_values(self) -> Tensor:
        """These are the table's. A reading with a large error may lie far beyond every run."""
        return self.table.targets.sort().values[None, None]

    def parts(self, points: Tensor) -> Parts:
        """Return the parts of the prediction at `... x m x D` points."""
        location, unit_variance = super().moments(points)
        return self._shrunk(self._with_detail(location, unit_variance, points.flatten(0, -2), None))

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.parts(points).moments

    def location(self, points: Tensor) -> Tensor:
        location = super().location(points)
        if self.neighbourhoods is None:
            return location
        return location + self.neighbourhoods.at(points.flatten(0, -2)).location.view_as(location)

    def joint(self, points: Tensor) -> MultivariateStudent:
        """The errors of the sites' field keep their correlations. The excess has a short range."""
        law = super().joint(points)
        if self.coarse is self:
            return law
        parts = self.parts(points)
        kept, added = ((x + 1e-300).sqrt() for x in (parts.share, parts.excess * self.variance))
        matrix = law.scale_matrix * kept[..., None] * kept[..., None, :]
        if self.neighbourhoods is not None:
            placed = self.in_spacings(points)
            placed = placed - placed.mean(-2, keepdim=True)
            near = (-squared_distances_to(placed)(placed) / 2).exp()[..., None, None, :, :]
            matrix = matrix + near * added[..., None] * added[..., None, :]
        return MultivariateStudent(self.dof, parts.moments[0], matrix, self.variance, law.noise)

    def in_spacings(self, points: Tensor) -> Tensor:
        """Map `... x m x D` points to coordinates in which a run is about 1 from the next."""
        assert self.neighbourhoods is not None
        placed = self.neighbourhoods.placed(points.flatten(0, -2)) / self.neighbourhoods.spacing
        return placed.unflatten(0, points.shape[:-1])

    def omitting(self, chosen: Tensor | slice, *, has_neighbours: bool) -> Omission:
        """Return the sites' field without each of the `chosen` runs of the table."""
        rows = torch.arange(len(self.table.runs), device=self.runs.device)[chosen]
        return Omission(self._plain, self.covariance, self.table, rows, has_neighbours)

    def left_out(self, chosen: Tensor | slice = slice(None)) -> tuple[Dof, Tensor, Tensor]:
        """`chosen` are places in the table."""
        table = self.table
        omission = self.omitting(chosen, has_neighbours=self.neighbourhoods is not None)
        parts = self._with_detail(*omission.moments, table.runs[chosen], omission)
        location, unit_variance = self._shrunk(parts).moments
        return self.dof, location, (unit_variance + table.noise[chosen]) * self.variance

    @cached_property
    def checked(self) -> tuple[Tensor, Tensor, Tensor]:
        """The places of some runs, and their location and squared scale given the others.

        They are evenly spread over the logit of their location's rank, so that the tails have many.
        """
        in_order = (self.table.targets - self.table.residuals).argsort()
        if (count := len(in_order)) > CHECKED:
            logits = torch.linspace(-1, 1, CHECKED).to(self.noise) * math.log(count)
            in_order = in_order[(logits.sigmoid() * count).long().clamp_max(count - 1).unique()]
        return in_order, *self.left_out(in_order)[1:]

    def nugget_errors(self, normals: Tensor) -> Tensor:
        return normals @ self._root.mT

    def subset(self, chosen: Tensor) -> Field:  # type: ignore[override]
        """Return the field conditioned on the reading at the `chosen` sites alone."""
        covariance = self.covariance[chosen][:, chosen]
        return on_sites(self._plain, self.runs[chosen], self.targets[0, 0, chosen], covariance)

    def take(self, output: int, draw: int | None = None) -> Self:
        return self

    @cached_property
    def _plain(self) -> Field:
        return Field(*(getattr(self, each.name) for each in fields(Field)))

    @cached_property
    def _root(self) -> Tensor:
        return stable_cholesky(self.covariance + self.nugget[0, 0].diag())[0]

    def _shrunk(self, parts: Parts) -> Parts:
        """Apply a factor below 1. One above 1 is in `variance` instead."""
        if self.factor >= 1:
            return parts
        factor = (self.factor * self.recovery * parts.moments[1]).clamp(self.factor, 1)
        return parts._replace(share=factor * parts.share, excess=factor * parts.excess)

    def _with_detail(
        self, location: Tensor, unit_variance: Tensor, points: Tensor, omission: Omission | None
    ) -> Parts:
        if self.neighbourhoods is None:
            nothing = torch.zeros_like(location)
            return Parts(location, unit_variance, nothing, nothing + 1, nothing)
        kriged = self.neighbourhoods.at(points, omission)
        detail, share, variance = (x.view_as(location) for x in kriged)
        excess = share * (variance / self.prior_variance - unit_variance).clamp_min(0)
        excess = excess + self.neighbourhoods.detail.fine * variance / self.prior_variance
        share = share if self.neighbourhoods.detail.narrows else torch.ones_like(share)
        return Parts(location, unit_variance, detail, share, excess)
