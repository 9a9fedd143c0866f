"""One output's process on a large table: what is fitted and saved, and the field that follows."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeAlias

import torch
from torch import Tensor

from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.field import Field
from gprisk.models.local.detail import Detail, Neighbourhoods
from gprisk.models.local.field import LocalField
from gprisk.models.local.sites import Reading, Table, on_sites
from gprisk.models.process.model import StudentProcess
from gprisk.models.scatter.likelihood import Normal


@dataclass(frozen=True, eq=False)
class LocalProcess:
    """It answers as a `StudentProcess` of one output does, where a surface asks.

    The pilot is an exact fit to some of its runs. It gives the kernel, the trend and the warp.
    """

    pilot: StudentProcess
    train_X: Tensor  # n x D, as the pilot's field takes them
    train_Y: Tensor  # n x 1
    variances: Tensor | None  # n: those of the noise, latent, unless the pilot has fitted a nugget
    is_known: bool  # whether they are the user's, and so are not to be scaled
    reading: Reading
    residuals: Tensor  # n: see `Table`
    detail: Detail | None = None
    noise_share: float = 1.0  # of the pilot's fitted noise, that has not turned out to be detail
    factor: float = 1.0  # for this and the next two, see `LocalField`
    judges: int = 1
    recovery: float = 0.0

    num_outputs = 1

    @property
    def failed(self) -> Tensor:
        return self.pilot.failed

    @property
    def converged(self) -> Tensor:
        return torch.ones_like(self.pilot.converged)

    def field(self) -> LocalField:
        return self._field

    def cavities(self, chosen: Tensor) -> Normal:
        """Return the mean and the variance of f at the `chosen` runs, each given the others."""
        field = self._field
        _, location, squared_scale = field.left_out(chosen)
        noise = field.table.noise[chosen] * field.variance
        return Normal(location[0, 0], (squared_scale - noise)[0, 0].clamp_min(1e-300))

    def describe(self) -> list[dict[str, Any]]:
        """Return the pilot's hyperparameters, with the noise and the sizes of the solver."""
        field, neighbours = self._field, self.detail.neighbours if self.detail else 0
        noise_std = float((field.noise * field.variance).sqrt() * field.scale.unit[..., 0])
        sizes = {"runs": len(self.train_X), "sites": len(field.runs), "neighbours": neighbours}
        own = {"noise_std": noise_std, "draws": 1, "local": sizes}
        return [self.pilot.describe()[0] | own]

    @cached_property
    @torch.no_grad()
    def _field(self) -> LocalField:
        prior, reading, runs = heaviest(self.pilot, 0), self.reading, self.train_X
        nuggets = nuggets_of(prior, self.variances, len(runs))
        # Fitted noise takes the factor, and known noise does not. The field's σ² has one above 1.
        share = (1 if self.is_known else self.noise_share * self.factor) / max(self.factor, 1)
        variances = nuggets + reading.slack + NUGGET_FLOOR + reading.unexplained
        targets = prior.scale.to_latent(self.train_Y.mT)[0, 0]
        table = Table(
            runs, targets, self.residuals, reading.unexplained, variances, share * nuggets
        )
        return LocalField.over(
            on_sites(prior, runs[reading.sites], reading.values, reading.covariance),
            noise=share * prior.noise,
            covariance=reading.covariance,
            table=table,
            prior_variance=prior.variance,
            factor=self.factor,
            recovery=self.recovery,
            judges=self.judges,
            neighbourhoods=self.detail and Neighbourhoods.of(self.detail, prior, table),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {each.name: getattr(self, each.name) for each in fields(self)}


SurfaceProcess: TypeAlias = StudentProcess | LocalProcess


def heaviest(pilot: StudentProcess, output: int) -> Field:
    """Return the field of one output's heaviest draw."""
    return pilot.field().take(output, int(pilot.draw_weights[output].argmax()))


def nuggets_of(prior: Field, variances: Tensor | None, count: int) -> Tensor:
    """Return the nugget of each of `count` runs, given the latent variances of any known noise."""
    return prior.noise[0].expand(count) if variances is None else variances / prior.variance[0]
