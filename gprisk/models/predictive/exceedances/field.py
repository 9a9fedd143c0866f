"""The `Exceedance` of a Student process: one output's field against its limits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.field import Field
from gprisk.models.local.process import SurfaceProcess
from gprisk.models.paths import LatentPaths
from gprisk.models.predictive.exceedances import screening
from gprisk.models.predictive.exceedances.first_draw import FirstDraw
from gprisk.models.predictive.exceedances.float32 import Float32Field
from gprisk.models.predictive.exceedances.inflation import LooInflation
from gprisk.models.predictive.exceedances.thresholds import Rounding, continued
from gprisk.models.predictive.protocol import Limits, Noise, Screen, Tails
from gprisk.numerics.linalg import broadcast_shapes
from gprisk.numerics.spread import mean_and_std
from gprisk.numerics.student import for_each_dof, student_far_tail, student_quantile

TINY = 1e-300
NEGLIGIBLE_NOISE = 0.02
"""Noise below this share of its output's std is reported as "none"."""

SAME_LIMIT = 0.01
"""Latent limits that differ by less than this share of the runs' std count as one."""

FEWEST_DRAWS = 4
"""With fewer draws, the first is too large a part of the work to screen a batch."""

STRAIGHT_ON = 0.3
"""The prior probability that an output goes straight on past its runs, and not as its warp does."""


def constant_output(label: str) -> Caveat:
    return Caveat(
        "constant_output",
        f"Every run gives the same value of {label}, so the model cannot say how it varies. Check "
        "that the inputs reach the simulator.",
    )


def log_std_variance(field: Field) -> Tensor:
    """Return the variance of the log of the fitted noise's std, `studies x outputs`.

    With k residual degrees of freedom, that log has the variance 1/(2k).
    """
    return 1 / (2 * field.noise_dof.clamp_min(1))


@dataclass(frozen=True)
class FieldExceedance:
    """The `Exceedance` of one output of a Student process. Its components are the draws.

    If a limit lies past the runs of a warped output, each draw comes twice: see `continued`.

    Everything is computed on first use, which may be on a worker.
    """

    model: SurfaceProcess
    output: int
    asked: Limits
    counts_noise: bool
    label: str  # names the output in a warning
    stream: str = ""  # tells its paths from those of another process
    skipped: Tensor | None = None  # studies: those that get their answer elsewhere

    @cached_property
    def field(self) -> Field:
        return self.model.field().take(self.output)

    @cached_property
    def rounding(self) -> Rounding:
        return Rounding.of(self.field, self.model.train_Y[..., self.output])

    @cached_property
    def limits(self) -> Tensor:
        """The limits that the unrounded output must pass, in the user's units, `studies x K`."""
        return self.rounding.thresholds(self.asked)

    @cached_property
    def inflation(self) -> LooInflation:
        y = self.model.train_Y[..., self.output]
        skipped = self.model.failed if self.skipped is None else self.skipped
        return LooInflation.of(self.field, y, self.limits, skipped)

    @property
    def weights(self) -> Tensor:
        weights = self.field.weights[..., 0, :]
        if self._straight_limits is None:
            return weights
        return torch.cat([weights * (1 - STRAIGHT_ON), weights * STRAIGHT_ON], -1)

    @cached_property
    def noise(self) -> Noise:
        """How the noise is treated, and the variance of the log of its fitted std."""
        field, variance = self.field, np.zeros(())
        level = (field.weights * (self.rounding.other_noise * field.variance).sqrt()).sum((-1, -2))
        if self.counts_noise and field.given_variance is None:
            is_noisy = level > NEGLIGIBLE_NOISE / 100
            variance = (is_noisy * log_std_variance(field)[..., 0]).cpu().numpy()
        if not (level > NEGLIGIBLE_NOISE).any():
            return Noise("none", variance)
        return Noise("counted" if self.counts_noise else "excluded", variance)

    def tails(self, points: Tensor) -> Tails:
        return self._tails_of(*self._against_limits(points))

    def _tails_of(self, gap: Tensor, unit_variance: Tensor, noise: Tensor) -> Tails:
        scale = (unit_variance * self._by_draw(self.field.variance)).clamp_min(TINY).sqrt()
        dof = self.field.dof[..., 0, :1] if isinstance(self.field.dof, Tensor) else self.field.dof
        other_side = for_each_dof(dof, partial(student_far_tail, (gap / scale).abs_()), 2)
        return Tails(gap.gt_(0), other_side, noise / (unit_variance + TINY))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        gap, unit_variance, _ = self._against_limits(points)
        return gap, (unit_variance * self._by_draw(self.field.variance)).amax(-2).sqrt()

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        """Return the stages that `screening.plan` picks, and the model in float32 if that pays.

        A batch of studies is screened by its first draws, and a batch of limits is not screened.
        """
        if self.field.studies:
            return self._screens_of_a_batch(tolerance)
        if self.limits.dim() > 1:
            return ()
        chain = screening.Chain.empty(pilot)
        if self._straight_limits is None and not self._noise_varies:
            terms = self._latent_limits, self._counted_noise, self._factors.square()
            chain = screening.plan(self.field, *terms, tolerance, pilot)
        if chain.with_last(screening.cost(self.field.kriging.runs)) < 1.25 * chain.cost:
            return chain.stages  # the full model is a small part of the work
        order = (~chain.is_open).int().argsort(stable=True)  # those that it will get come first
        rounded, _ = screening.in_float32(self.field, pilot[order.to(pilot.device)])
        return [*chain.stages, partial(self._in_float32, rounded)] if rounded else chain.stages

    def _screens_of_a_batch(self, tolerance: float) -> Sequence[Screen]:
        field, (*studies, count) = self.field, self.limits.shape
        is_shared = broadcast_shapes(studies, field.studies) != field.studies
        if is_shared or field.weights.shape[-1] < FEWEST_DRAWS or self._noise_varies:
            return ()
        fewest = float(torch.as_tensor(field.dof).min())
        sure = -student_quantile(self.limits.new_tensor(tolerance / count), fewest)
        first, every = (partial(self._scores, x) for x in (field.take(0, 0), field))
        return [FirstDraw(first, every, sure, self.skipped)]

    def _scores(self, field: Field, points: Tensor) -> Tensor:
        """Return (m(x) − limit)/scale, `studies x components x K x m`.

        The `field` is the whole one, or its first draw.
        """
        moments = field.moments(points)
        kept = slice(None if field.weights.shape[-1] > 1 else 1)
        gap, unit_variance, _ = self._against_limits(points, moments, kept)
        variance = self._by_draw(self.field.variance)[..., kept, :, :]
        return gap.mul_((unit_variance * variance).clamp_min_(TINY).rsqrt_())

    def _in_float32(self, field: Float32Field, points: Tensor) -> tuple[Tails, Tensor]:
        """Return the tails in float32, and mark the points at which they are too coarse."""
        moments = field.moments(points)
        tails = self._tails_of(*self._against_limits(points, moments))
        return tails, screening.is_too_coarse(field, moments[1])

    def paths(self, count: int, seed: int) -> "FieldPaths":
        return self.along(LatentPaths(self.model.field(), self.output, count, seed, self.stream))

    def along(self, paths: LatentPaths) -> "FieldPaths":
        """Return the exceedance along these paths of the field."""
        components, draws = paths.draws, self.field.weights.shape[-1]
        if self._straight_limits is not None:
            goes_straight = paths.random.uniform(len(components)) < STRAIGHT_ON
            components = components + goes_straight * draws
        count = draws * (1 if self._straight_limits is None else 2)
        limits = self._latent_limits.expand(count, -1, -1)[components]
        is_noisy = (
            bool((self._counted_noise > NUGGET_FLOOR).any()) or self.noise.treatment == "counted"
        )
        inflation = self._factors[0] if (self.inflation.widening > 1).any() else None
        noise_std = paths.scales * self.rounding.other_noise[0, paths.draws].sqrt()
        return FieldPaths(paths, limits, inflation, noise_std if is_noisy else None)

    def given_paths(self, count: int, seed: int) -> "FieldExceedance | None":
        return None

    def caveats(self) -> Iterator[Caveat]:
        label = self.label
        yield from self.inflation.caveats(label)
        converged = self.model.converged[..., self.output]
        if (unsure := ~(converged if self.skipped is None else converged | self.skipped)).any():
            yield Caveat(
                "not_converged",
                f"The draws of the hyperparameters of {label} did not converge, so the interval "
                "may be too narrow. Add runs, or name one kernel.",
            ).about(unsure.cpu().numpy())
        is_flat = mean_and_std(self.model.train_Y[..., self.output, None])[1][..., 0] == 0
        if is_flat.any():
            yield constant_output(label).about(is_flat.cpu().numpy())

    def _against_limits(
        self,
        points: Tensor,
        moments: tuple[Tensor, Tensor] | None = None,
        kept: slice = slice(None),
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Return m(x) − limit, f²·c(x, x) + g, and g. They broadcast to `studies x draws x K x m`.

        f is the inflation of the scale, and g the nugget that counts in the risk. `moments` are
        the field's at these points, if they are at hand. They may be of the `kept` draws alone.
        """
        location, unit_variance = (
            self._by_component(x[..., 0, :, None, :])[..., kept, :, :]
            for x in moments or self.field.moments(points)
        )
        noise = self._counted_noise[..., kept, :, :]
        if self._noise_varies:
            noise = noise * self.field.relative_noise(points)
        inflated = torch.addcmul(noise, unit_variance, self._factors.square())
        return location - self._latent_limits[..., kept, :, :], inflated, noise

    @property
    def _noise_varies(self) -> bool:
        return self.counts_noise and self.field.profile is not None

    @cached_property
    def _latent_limits(self) -> Tensor:
        """The limits on each component's latent scale, `studies x components x K x 1`."""
        if self._straight_limits is None:
            return self._warped_limits
        return torch.cat([self._warped_limits, self._straight_limits], -3)

    @cached_property
    def _warped_limits(self) -> Tensor:
        return self.field.scale.to_latent(self.limits[..., None, None, :])[..., 0, :, :, None]

    @cached_property
    def _straight_limits(self) -> Tensor | None:
        """The latent limits if the output goes straight on, or None if they are all the same."""
        straight = continued(self.field, self.limits)[..., 0, :, :, None]
        return straight if ((straight - self._warped_limits).abs() > SAME_LIMIT).any() else None

    @cached_property
    def _counted_noise(self) -> Tensor:
        """The nugget g that counts in the risk, `studies x draws x 1 x 1`."""
        return self._by_draw(self.rounding.other_noise * self.counts_noise)

    @cached_property
    def _factors(self) -> Tensor:
        """The inflation f, `studies x 1 x K x 1`. If there is none, its K axis has length 1."""
        factor = self.inflation.largest_in(self.asked.groups)
        factor = factor if (factor > 1).any() else factor[..., :1]
        return self.limits.new_tensor(factor)[..., None, :, None]

    def _by_draw(self, values: Tensor) -> Tensor:
        """Turn `studies x 1 x draws` into `studies x components x 1 x 1`."""
        return self._by_component(values[..., 0, :, None, None])

    def _by_component(self, values: Tensor) -> Tensor:
        """Turn `studies x draws x K x m` into `studies x components x K x m`."""
        return values if self._straight_limits is None else torch.cat([values, values], -3)


@dataclass(frozen=True)
class FieldPaths:
    """The `ExceedancePaths` of a field (Oger et al. 2015, Appendix A.2)."""

    paths: LatentPaths
    limits: Tensor  # latent, under each path's draw: paths x K x 1
    inflation: Tensor | None  # K x 1, or None if no limit has any
    noise_std: Tensor | None  # the usual one under each path, latent, if any noise counts

    @property
    def tile(self) -> int:
        return self.paths.tile

    def __call__(self, points: Tensor) -> Tensor:
        gap = self.gaps(points)
        if self.noise_std is None:
            return gap.gt_(0)
        stds = self.noise_std[:, None, None] * self.paths.field.relative_noise(points).sqrt()
        return gap.mul_(-(0.5**0.5) / stds.clamp_min(1e-150)).erfc_().mul_(0.5)

    def gaps(self, points: Tensor) -> Tensor:
        """Return each path less each limit, `paths x K x m`."""
        values = self.paths(points)[:, None]
        if self.inflation is not None:
            location = self.paths.field.location(points)[0, self.paths.draws, None]
            values = torch.addcmul(location, values - location, self.inflation)
        return values - self.limits


class InflatedPaths(LatentPaths):
    """Paths whose distance from their draw's location m(x) is multiplied by `factor`."""

    def __init__(
        self, field: Field, output: int, count: int, seed: int, name: str, factor: float
    ) -> None:
        super().__init__(field, output, count, seed, name)
        self.factor = factor

    def __call__(self, points: Tensor) -> Tensor:
        values = super().__call__(points)
        if self.factor == 1:
            return values
        return torch.lerp(self.field.location(points)[0, self.draws], values, self.factor)
