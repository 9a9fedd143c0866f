"""The sites' field without one run of the table, for each of several runs in turn.

Let Hⱼᵢ be the change of the location at run j for a unit change of the value of run i. Leaving i
out turns its residual r into the error e = r/(1 − Hᵢᵢ), and adds Hⱼᵢ·e to the residual of j. The
sites and the hyperparameters stay as they are.
"""

from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from gprisk.models.core.field import Field, lifted
from gprisk.models.local.sites import Table, on_sites
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import unwhiten

MOST_LEVERAGE = 0.999

LEAST_LEVERAGE = 0.02
"""Where neighbours are used, a run with a smaller Hᵢᵢ is taken not to move the field, which spares
the costly Hⱼᵢ. That understates its error by about this share at most."""


@dataclass(frozen=True)
class Omission:
    """Each of m `rows` left out. `field` is the sites', whose reading has this `covariance`."""

    field: Field
    covariance: Tensor
    table: Table
    rows: Tensor
    has_neighbours: bool

    @cached_property
    def moments(self) -> tuple[Tensor, Tensor]:
        """The location and the unit variance of f at each run given the others, `1 x 1 x m`."""
        table, rows = self.table, self.rows
        variance = table.unexplained[rows] + self._of_reading / (1 - self._leverages)
        return (table.targets[rows] - self._errors)[None, None], variance[None, None]

    def residuals(self, some: slice, others: Tensor) -> Tensor:
        """Return the residuals of `t x k` other runs, each row without its own of `some` runs."""
        residuals = self.table.residuals[others]
        heavy = self._leverages[some].nonzero()[:, 0]
        size = max(16 * tile_size(others.device) // others.shape[-1] // len(self.field.runs), 1)
        for part in heavy.split(size) if len(heavy) else ():
            influences = self._influences(self.rows[some][part], others[part])
            residuals[part] += influences * self._errors[some][part, None]
        return residuals

    def _influences(self, rows: Tensor, others: Tensor) -> Tensor:
        """Return Hⱼᵢ, `t x k`. A run moves the reading by N times its kriging weights, over λ."""
        field, runs, bare = self.field, self.table.runs, self._bare
        seen = bare.kriging.project(bare.cross(lifted(runs[rows])), lifted(bare.trend(runs[rows])))
        features = seen.explained + seen.trend @ bare.kriging.trend_directions
        moves = unwhiten(bare.kriging.cholesky, features) @ self.covariance
        moved = field.kriging.with_targets(
            moves / self.table.variances[rows, None], keep_trend=False
        )
        points = runs[others.flatten()]
        terms = field.cross(lifted(points))[0, 0], field.trend(points)
        weights = moved.weights[0, 0], moved.coefficients[0, 0]
        of_kernel, of_trend = (
            (x.unflatten(0, others.shape) * y[:, None]).sum(-1)
            for x, y in zip(terms, weights, strict=True)
        )
        return of_kernel + of_trend

    @cached_property
    def _bare(self) -> Field:
        return on_sites(self.field, self.field.runs, self.field.targets[0, 0], None)

    @cached_property
    def _of_reading(self) -> Tensor:
        """The part of c at each run that is due to the errors of the reading."""
        unit_variance = self.field.moments(self.table.runs[self.rows])[1][0, 0]
        return (unit_variance - self.table.unexplained[self.rows]).clamp_min(0)

    @cached_property
    def _leverages(self) -> Tensor:
        found = (self._of_reading / self.table.variances[self.rows]).clamp_max(MOST_LEVERAGE)
        return found * (found > LEAST_LEVERAGE) if self.has_neighbours else found

    @cached_property
    def _errors(self) -> Tensor:
        return self.table.residuals[self.rows] / (1 - self._leverages)
