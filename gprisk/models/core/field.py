"""A field conditioned on its runs: all that prediction, risk and acquisition need of a model."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, Protocol, Self

import torch
from torch import Tensor

from gprisk.models.core.correlation import Correlation
from gprisk.models.core.kinds import KINDS, Kind
from gprisk.models.core.kriging import Kriging, Projection, factorise
from gprisk.models.core.multivariate import MultivariateStudent
from gprisk.models.core.warps import OutputScale
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import concatenate
from gprisk.numerics.memory import joined_tiles
from gprisk.numerics.student import Dof

LEAST_TILE_POINTS = 1024
"""Fewer points than this make a matrix product slow, whatever the cache."""


def lifted(points: Tensor) -> Tensor:
    """Turn `... x m x D` points into `... x 1 x 1 x m x D`, to broadcast over outputs and draws."""
    return points[..., None, None, :, :]


def _no_trend(points: Tensor) -> Tensor:
    return points[..., :0]


class NoiseProfile(Protocol):
    """How the variance of a new run's noise varies with the inputs."""

    def __call__(self, points: Tensor) -> Tensor:
        """Map `... x m x D` points to factors on the usual variance, `... x outputs x 1 x m`."""

    def take(self, outputs: slice) -> Self: ...


@dataclass(frozen=True)
class Field:
    """Processes conditioned on their runs, with the batch `studies x outputs x draws`.

    An output is the mixture of its draws of the hyperparameters, by their `weights`. Points are
    `... x m x D`, after any input transform. Values are latent: see `OutputScale`.
    """

    kind: Kind
    correlation: Correlation
    trend: Callable[[Tensor], Tensor]
    scale: OutputScale
    runs: Tensor  # studies x n x D
    targets: Tensor  # batch x n
    nugget: Tensor  # batch x n
    kriging: Kriging
    noise: Tensor  # batch: the usual nugget of a new run
    given_variance: Tensor | None  # batch: σ², when the noise is known
    weights: Tensor  # batch, summing to 1 over the draws
    profile: NoiseProfile | None = None  # None if the noise is the same everywhere

    @classmethod
    def of_known_prior(
        cls,
        correlation: Correlation,
        runs: Tensor,
        targets: Tensor,
        nugget: Tensor,
        noise: Tensor,
        weights: Tensor,
    ) -> Self:
        """Return the Gaussian field whose prior has the mean 0 and the covariance `correlation`."""
        matrix, ones = correlation.among(lifted(runs)), torch.ones_like(weights)
        kriging, nugget = factorise(matrix, nugget, lifted(_no_trend(runs)), targets)
        scale = OutputScale(0 * ones[..., :1, None], ones[..., :1, None])
        prior = KINDS["simple"].with_known_noise(), correlation, _no_trend, scale
        return cls(*prior, runs, targets, nugget, kriging, noise, ones, weights)

    @property
    def studies(self) -> torch.Size:
        """The shape of the batch of studies, which is empty for one."""
        return self.kriging.residual.shape[:-4]

    @cached_property
    def dof(self) -> Dof:
        """The degrees of freedom ν, which are infinite for a Gaussian field."""
        return self.kind.dof(self.kriging)

    @cached_property
    def variance(self) -> Tensor:
        """σ², or S/ν for the Student field, with shape `batch`."""
        return self.kind.variance(self.kriging, self.given_variance)

    @cached_property
    def noise_dof(self) -> Tensor:
        """The degrees of freedom Σ gᵢPᵢᵢ that the runs leave to the noise, `studies x outputs`."""
        return (self.weights * (self.nugget * self.kriging.precision_diagonal).sum(-1)).sum(-1)

    @property
    def coarse(self) -> Self:
        """The part that `kriging` holds. That is all, but for a large table: see `LocalField`."""
        return self

    @property
    def reach_of_detail(self) -> float:
        """The most by which the location differs from that of the `coarse` field."""
        return 0.0

    @cached_property
    def sorted_values(self) -> Tensor:
        """The latent values of all the runs, in rising order, `batch x n`."""
        return self.targets.sort(-1).values

    @cached_property
    def cross(self) -> Callable[[Tensor], Tensor]:
        """The function from `lifted` points to their correlations k(x), `... x batch x m x n`."""
        return self.correlation.against(lifted(self.runs))

    def project(self, points: Tensor) -> Projection:
        """Return the `Projection` of `... x m x D` points. The "simple" field's has no u(x)."""
        seen = self.kriging.project(self.cross(lifted(points)), lifted(self.trend(points)))
        return seen if self.kind.integrates_trend else seen._replace(trend=seen.trend[..., :0])

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return m(x) and c(x, x), each `... x batch x m`, worked out a tile at a time."""

        def of_tile(part: Tensor) -> tuple[Tensor, Tensor]:
            location, change = self.kriging.moments(
                self.cross(lifted(part)),
                lifted(self.trend(part)),
                with_trend=self.kind.integrates_trend,
            )
            return location, change + self.correlation.diagonal(lifted(part))

        location, unit_variance = joined_tiles(map(of_tile, self._tiles(points)), points.shape[-2])
        return location.contiguous(), unit_variance.clamp_min_(0)

    def relative_noise(self, points: Tensor) -> Tensor:
        """Return each point's factor on the usual `noise`. It broadcasts to `... x batch x m`."""
        return points.new_ones(1, 1, 1) if self.profile is None else self.profile(points)

    def noise_at(self, points: Tensor) -> Tensor:
        """Return the nugget of a new run at each point. It broadcasts to `... x batch x m`."""
        return self.noise[..., None] * self.relative_noise(points)

    def predicted(self, points: Tensor, noisy: bool) -> tuple[Tensor, Tensor]:
        """Return the location and squared scale, each `... x batch x m`; of a run if `noisy`."""
        location, unit_variance = self.moments(points)
        if noisy:
            unit_variance = unit_variance + self.noise_at(points)
        return location, unit_variance * self.variance[..., None]

    def location(self, points: Tensor) -> Tensor:
        """Return m(x) alone, `... x batch x m`."""
        tiles = (
            [self.kriging.location(self.cross(lifted(part)), lifted(self.trend(part)))]
            for part in self._tiles(points)
        )
        return joined_tiles(tiles, points.shape[-2])[0]

    def _tiles(self, points: Tensor) -> tuple[Tensor, ...]:
        residual = self.kriging.residual
        least = LEAST_TILE_POINTS // residual.shape[:-2].numel() ** 0.5
        size = max(2 * tile_size(points.device) // residual.numel(), least)
        # With many inputs, the points' coordinates under each draw are the largest temporaries.
        of_inputs = 4 * tile_size(points.device) // (residual.shape[:-2].numel() * points.shape[-1])
        return points.split(int(max(min(size, max(of_inputs, least / 8)), 1)), -2)

    def joint(self, points: Tensor) -> MultivariateStudent:
        """Return the joint latent posterior at `... x q x D` points. Its batch is `... x batch`."""
        seen, variance = self.project(points), self.variance
        matrix = variance[..., None, None] * seen.unit_covariance(seen, self.prior(points, points))
        noise = (variance[..., None] * self.noise_at(points)).expand_as(seen.location)
        return MultivariateStudent(self.dof, seen.location, matrix, variance, noise)

    def left_out(self, chosen: Tensor | slice = slice(None)) -> tuple[Dof, Tensor, Tensor]:
        """Return ν, and the location and squared scale of m runs given the others, `batch x m`.

        With P the precision and α = Py, the error at run i is αᵢ/Pᵢᵢ, and S falls by αᵢ²/Pᵢᵢ
        without it (Dubrule 1983).
        """
        kriging, kind, dof = self.kriging, self.kind, self.dof
        precision = kriging.precision_diagonal
        alpha = kriging.weights[..., 0, :]
        error = alpha / precision
        variance = kind.variance_without(kriging, self.given_variance, alpha * error)
        if not kind.integrates_trend:
            precision = kriging.precision(with_trend=False).diagonal(dim1=-2, dim2=-1)
        fewer = (dof - 1).clamp_min(1) if isinstance(dof, Tensor) else max(dof - 1, 1.0)
        return fewer, (self.targets - error)[..., chosen], (variance / precision)[..., chosen]

    def nugget_errors(self, normals: Tensor) -> Tensor:
        """Map `count x n` normal numbers to errors of the `targets` of one draw, for σ = 1."""
        return normals * self.nugget[0, 0].sqrt()

    def prior(self, left: Tensor, right: Tensor) -> Tensor:
        """Return k(x, x'), `... x batch x m x m'`."""
        return self.correlation.against(lifted(right))(lifted(left))

    def subset(self, chosen: Tensor) -> Self:
        """Return the field conditioned on the `chosen` runs alone, at the same hyperparameters."""
        runs, targets = self.runs[..., chosen, :], self.targets[..., chosen]
        basis = lifted(self.trend(runs))
        matrix = self.correlation.among(lifted(runs))
        kriging, nugget = factorise(matrix, self.nugget[..., chosen], basis, targets)
        return replace(self, runs=runs, targets=targets, nugget=nugget, kriging=kriging)

    def extend(self, points: Tensor, targets: Tensor, nugget: Tensor, log_jacobian: Tensor) -> Self:
        """Return the field with q more runs, in O(n²q). Bayes' rule reweights the draws.

        `log_jacobian`, with shape `batch`, is that of the map from their outputs to `targets`.
        """
        corner = self.prior(points, points) + torch.diag_embed(nugget)
        basis = lifted(self.trend(points))
        kriging, jitter = self.kriging.extend(self.cross(lifted(points)), corner, basis, targets)
        weights = self.weights
        if weights.shape[-1] > 1:
            before, after = (
                self.kind.criterion(k, self.given_variance) for k in (self.kriging, kriging)
            )
            weights = (weights.log() + (before - after) / 2 + log_jacobian).softmax(-1)
        return replace(
            self,
            runs=concatenate([self.runs, points], -2),
            targets=concatenate([self.targets, targets], -1),
            nugget=concatenate([self.nugget, nugget + jitter[..., None]], -1),
            kriging=kriging,
            weights=weights,
        )

    def take(self, output: int, draw: int | None = None) -> Self:
        """Return the field of one output, and of one draw or all. Its batch keeps its axes."""
        outputs = slice(output, output + 1)
        draws = slice(None) if draw is None else slice(draw, draw + 1)

        def part(tensor: Any, trailing: int = 0) -> Any:
            if tensor is None:
                return None
            axis = tensor.dim() - trailing - 2
            whole = tensor.expand(*tensor.shape[:axis], *self.weights.shape[-2:], *[-1] * trailing)
            return whole[(..., outputs, draws, *[slice(None)] * trailing)]

        return replace(
            self,
            kind=self.kind.take(part),
            correlation=self.correlation.take(outputs, draws),
            scale=self.scale.take(outputs, draws),
            targets=part(self.targets, 1),
            nugget=part(self.nugget, 1),
            kriging=self.kriging.take(partial(part, trailing=2)),
            noise=part(self.noise),
            given_variance=part(self.given_variance),
            weights=part(self.weights) if draw is None else torch.ones_like(part(self.weights)),
            profile=self.profile and self.profile.take(outputs),
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}
