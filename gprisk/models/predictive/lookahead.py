"""The `Lookahead` of a field: what a batch of further runs would leave of its uncertainty."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor

from gprisk.models.core.field import Field, lifted
from gprisk.models.core.kriging import Projection
from gprisk.models.paths.switching import blended
from gprisk.models.predictive.exceedances.blended import level_sides
from gprisk.models.predictive.exceedances.thresholds import continued
from gprisk.models.predictive.protocol import Limits, Lookahead, Moments, Reduction
from gprisk.models.responses.gates import Classifier, Coin, Gate
from gprisk.models.responses.pieces import Level, Piece, Surface
from gprisk.models.responses.tree import Response, fold, parts_of
from gprisk.numerics.linalg import product, stable_cholesky, whiten

LEAST_UNIT_VARIANCE = 1e-14
"""Added to c(x, x), which rounding can take to 0 at a run."""


@dataclass(frozen=True)
class FieldLookahead:
    """The `Lookahead` of one output's field. Its components are the draws."""

    field: Field  # of one output of one study
    reach: Callable[[Tensor], Tensor] | None = None  # the probability that a run informs it

    @property
    def fields(self) -> Sequence[Lookahead]:
        """A smooth output is its own `OutputLookahead`."""
        return (self,)

    def exceeding(self, limits: Limits, each: Sequence[Tensor]) -> Tensor:
        return each[0]

    @property
    def dof(self) -> float:
        return float(self.field.dof)

    @property
    def weights(self) -> Tensor:
        return self.field.weights[0]

    @property
    def unit(self) -> Tensor:
        return self.field.scale.unit[0, 0, 0]

    def latent(self, limits: Tensor) -> Tensor:
        return continued(self.field, limits)[0]

    def noise_scale(self, points: Tensor) -> Tensor:
        return (self.field.noise_at(points) * self.field.variance[..., None])[0].sqrt()

    def sequential_moments(self, batches: Tensor) -> Moments:
        if batches.shape[-2] == 1:  # single points need no joint covariance
            location, unit_variance = (
                each.movedim(-1, 0).reshape(*batches.shape[:-2], 1, -1, 1)
                for each in self.field.moments(batches.flatten(0, -2))
            )
            return self._moments(location, unit_variance + LEAST_UNIT_VARIANCE)
        projection, covariance = self._covariance(batches, noisy=False)
        factor = stable_cholesky(covariance)[0]
        return self._moments(projection.location, factor.diagonal(dim1=-2, dim2=-1).square())

    def variance_reduction(self, points: Tensor) -> tuple[Moments, Reduction]:
        projection = self.field.project(points)
        prior = self.field.correlation.diagonal(lifted(points))
        unit_variance = projection.unit_variance(prior) + LEAST_UNIT_VARIANCE
        reduction = partial(self._after, points, projection, unit_variance)
        return self._moments(projection.location, unit_variance), reduction

    def _after(
        self, points: Tensor, watched: Projection, unit_variance: Tensor, pending: Tensor | None
    ) -> Callable[[Tensor], Tensor]:
        """Return the function that gives c(x, B)·(c(B, B) + g·I)⁻¹·c(B, x)/c(x, x).

        B is the pending points P and a batch. The batch's part follows from the same formula, with
        the covariances that are left given P.
        """
        pending = points[:0] if pending is None else pending
        ahead, covariance = self._covariance(pending, noisy=True)
        factor = stable_cholesky(covariance)[0]

        to_points, to_pending = map(self.field.correlation.against, map(lifted, (points, pending)))

        def through_pending(seen: Projection, prior: Tensor) -> Tensor:
            """Return L⁻¹c(P, x), `... x m x p`, given k(x, P). L is that `factor`."""
            return whiten(factor, seen.unit_covariance(ahead, prior))

        of_watched = through_pending(watched, to_points(lifted(pending)).mT)
        already = of_watched.square().sum(-1)

        def explained(batches: Tensor) -> Tensor:
            own, covariance = self._covariance(batches, noisy=True)
            of_own = through_pending(own, to_pending(lifted(batches)))
            cross = own.unit_covariance(watched, to_points(lifted(batches)))
            cross = cross - product(of_watched, of_own.mT).mT
            added = whiten(stable_cholesky(covariance - of_own @ of_own.mT)[0], cross.mT)
            return ((already + added.square().sum(-1)) / unit_variance)[..., 0, :, :]

        return explained

    def _covariance(self, batches: Tensor, *, noisy: bool) -> tuple[Projection, Tensor]:
        """Return the projection of each batch B, and c(B, B), with its runs' nuggets if `noisy`."""
        projection = self.field.project(batches)
        covariance = projection.unit_covariance(projection, self.field.prior(batches, batches))
        nugget = (self.field.noise_at(batches) * noisy).expand_as(projection.location)
        if noisy:
            total = covariance.diagonal(dim1=-2, dim2=-1).clamp_min(0) + nugget
            nugget = nugget + total * (1 / self._worth(batches, projection.location, total) - 1)
        return projection, covariance + torch.diag_embed(nugget + LEAST_UNIT_VARIANCE)

    def _worth(self, batches: Tensor, location: Tensor, unit_variance: Tensor) -> Tensor | float:
        """Return the share of a plain observation's information that each run should give."""
        return (
            1.0 if self.reach is None else self.reach(batches)[..., None, None, :].clamp_min(1e-6)
        )

    def _moments(self, location: Tensor, unit_variance: Tensor) -> Moments:
        scale = (unit_variance * self.field.variance[..., None]).sqrt()
        return Moments(location[..., 0, :, :], scale[..., 0, :, :])


@dataclass(frozen=True, kw_only=True)
class SurfaceLookahead(FieldLookahead):
    """The `Lookahead` of a surface, whose process may have inputs for the sides of jumps."""

    surface: Surface

    def noise_scale(self, points: Tensor) -> Tensor:
        return super().noise_scale(self.surface.placed(points))

    def sequential_moments(self, batches: Tensor) -> Moments:
        return super().sequential_moments(self.surface.placed(batches))

    def variance_reduction(self, points: Tensor) -> tuple[Moments, Reduction]:
        placed = self.surface.placed
        moments, reduction = super().variance_reduction(placed(points))

        def after(pending: Tensor | None) -> Callable[[Tensor], Tensor]:
            explained = reduction(None if pending is None else placed(pending))
            return lambda batches: explained(placed(batches))

        return moments, after

    def _worth(self, batches: Tensor, location: Tensor, unit_variance: Tensor) -> Tensor | float:
        inputs = batches[..., : batches.shape[-1] - len(self.surface.sides)]
        return super()._worth(inputs, location, unit_variance)


@dataclass(frozen=True)
class GateLookahead(FieldLookahead):
    """The `Lookahead` of a classifier's latent f, for which every limit lies at 0."""

    def latent(self, limits: Tensor) -> Tensor:
        return limits.new_zeros(len(self.weights), limits.shape[-1])

    def _worth(self, batches: Tensor, location: Tensor, unit_variance: Tensor) -> Tensor:
        """Return φ(z)²/(Φ(z)·Φ(−z)), the information in a sign. It is 2/π on the boundary."""
        z = (location / (unit_variance + LEAST_UNIT_VARIANCE).sqrt()).clamp(-5, 5)
        log_ndtr = torch.special.log_ndtr
        of_sign = (-z.square() - log_ndtr(z) - log_ndtr(-z)).exp() / (2 * math.pi)
        return of_sign * super()._worth(batches, location, unit_variance)


@dataclass(frozen=True)
class ResponseLookahead:
    """The `OutputLookahead` of a response in pieces. `absence` is the flag that it has no value."""

    response: Response
    absence: Response | None = None

    @cached_property
    def fields(self) -> Sequence[Lookahead]:
        return [
            SurfaceLookahead(part.field.coarse, partial(self._reach, part), surface=part)
            if isinstance(part, Surface)
            else GateLookahead(part.field, partial(self._reach, None))
            for part in self._parts
        ]

    def exceeding(self, limits: Limits, each: Sequence[Tensor]) -> Tensor:
        known: dict[Piece | Gate, Tensor] = dict(zip(self._parts, each, strict=True))

        def of_piece(piece: Piece) -> Tensor:
            return level_sides(piece, limits).above if isinstance(piece, Level) else known[piece]

        def of_gate(gate: Gate) -> Tensor:
            return (
                limits.values.new_tensor(gate.probability)
                if isinstance(gate, Coin)
                else known[gate]
            )

        return fold(self.response, of_piece, of_gate, blended)

    @property
    def _parts(self) -> list[Surface | Classifier]:
        return [x for x in parts_of(self.response) if isinstance(x, Surface | Classifier)]

    def _reach(self, surface: Surface | None, points: Tensor) -> Tensor:
        """Return the probability, `... x q`, that a run has a value, and one from that surface."""
        ones = torch.ones_like(points[..., 0])

        def probability(response: Response, holds: Callable[[Piece], bool]) -> Tensor:
            return fold(response, lambda x: ones * holds(x), lambda x: x.chance(points).on, blended)

        reach = ones
        if self.absence is not None:
            reach = probability(self.absence, lambda x: isinstance(x, Level) and not x.value)
        if surface is None:
            return reach
        return reach * probability(
            self.response, lambda x: isinstance(x, Surface) and x.process is surface.process
        )
