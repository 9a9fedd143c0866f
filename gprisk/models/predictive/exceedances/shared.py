"""The bounds on many outputs that share kernels, all worked out at once."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.core.field import Field, lifted
from gprisk.models.core.kriging import Kriging
from gprisk.models.predictive.exceedances.field import NEGLIGIBLE_NOISE, TINY, log_std_variance
from gprisk.models.predictive.exceedances.inflation import LooInflation
from gprisk.models.predictive.exceedances.joint import Passing
from gprisk.models.predictive.exceedances.thresholds import HAIR
from gprisk.models.predictive.protocol import Bound, Noise
from gprisk.models.process.kernels import RadialKernel
from gprisk.models.process.model import StudentProcess
from gprisk.numerics.spread import mean_and_std
from gprisk.numerics.student import student_far_tail, student_quantile

DECIDED = 1e-22
"""A bound whose probability is nearer than this to 0 or to 1 is decided."""


def suits_sharing(process: StudentProcess) -> bool:
    """Whether outputs of this process that have the same length scales have the same kernels."""
    is_plain = process.field().scale.is_linear and process.likelihood.kind != "known"
    return is_plain and isinstance(process.covar_module, RadialKernel) and process.blind is None


class Borrowers(NamedTuple):
    """The bounds on the outputs that have one lender's kernels.

    Kriging is linear in the targets, so only their r principal components are kriged. The values
    are signed, so that each bound is passed upwards.
    """

    places: Tensor  # B: among all the bounds
    lender: Field
    components: Kriging  # of those components, under the lender's draws
    loadings: Tensor  # B x r
    variances: Tensor  # B x draws: σ², times the draw's weight

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the components' mean location, `r x m`, and two things for each draw.

        They are its distance from that mean times the root of its weight, `draws x r x m`, and its
        c(x, x), `draws x m`.
        """
        lender, weights = self.lender, self.lender.weights[0]
        cross, basis = lender.cross(lifted(points)), lifted(lender.trend(points))
        change = lender.kriging.moments(cross, basis, with_trend=lender.kind.integrates_trend)[1]
        each = (self.components.weights @ cross.mT + self.components.coefficients @ basis.mT)[0]
        mean = torch.tensordot(weights, each, 1)
        return mean, each.sub_(mean).mul_(weights.sqrt()[:, None, None]), (1 + change[0]).relu_()


@dataclass(frozen=True)
class SharedMembers:
    """The `Members` of outputs of a process that `suits_sharing`.

    An output's draws are merged into one Student distribution of the same mean and variance.
    """

    bounds: Sequence[Bound]
    process: StudentProcess
    counts_noise: bool

    @cached_property
    def noise(self) -> Noise:
        field = self._field
        levels = (field.weights * (field.noise * field.variance).sqrt()).sum(-1)[self._outputs]
        variance = log_std_variance(field)[self._outputs] * (levels > NEGLIGIBLE_NOISE / 100)
        treatment = "counted" if self.counts_noise else "excluded"
        treatment = treatment if (levels > NEGLIGIBLE_NOISE).any() else "none"
        return Noise(treatment, np.asarray(float(variance.median()) * self.counts_noise))

    def passing(self, points: Tensor) -> Passing:
        gaps, scales = self.gaps(points)
        t = gaps / scales
        found, worst = (t > 0).double(), t.amax(0)
        is_open = (t > -self._reach) & (worst < self._reach)
        tail = student_far_tail(t[is_open].abs(), float(self._field.dof))
        found[is_open] = torch.where(t[is_open] > 0, 1 - tail, tail)
        return Passing(found, self._noise / scales.square())

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        gaps, variances = points.new_empty(2, len(self.bounds), len(points))
        for group in self._groups:
            mean, distances, unit_variance = group.moments(points)
            between = (group.loadings @ distances).square_().sum(0)
            gaps[group.places] = group.loadings @ mean
            variances[group.places] = between.addmm_(group.variances, unit_variance)
        variances = torch.addcmul(self._noise, variances, self._factors.square())
        return gaps.sub_(self._limits), variances.clamp_min_(TINY).sqrt_()

    def sure(self, points: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Each bound's scale is at most its own size times a factor that all share at a point."""
        each = points.new_tensor(tolerance / len(self.bounds))
        z = -student_quantile(each, float(self._field.dof))
        scores = []
        for group in self._groups:
            mean, distances, unit_variance = group.moments(points)
            factors, noise, limits = (
                x[group.places] for x in (self._factors, self._noise, self._limits)
            )
            sizes = factors * group.loadings.norm(dim=-1, keepdim=True).clamp_min(1e-9)
            of_draws = (group.variances * (factors / sizes).square()).amax(0)
            of_model = distances.square_().sum((0, 1)) + of_draws @ unit_variance
            common = of_model + (noise / sizes**2).max()
            gaps = torch.addmm(-limits / sizes, group.loadings / sizes, mean)
            scores.append(gaps.amax(0) / (common + TINY).sqrt())
        worst = torch.stack(scores).amax(0)
        return worst > z, worst < -z

    def caveats(self) -> Iterator[Caveat]:
        """Warn of the leave-one-out check if more outputs fail it than chance would have."""
        failing = int((self._inflation.factor > 1).sum())
        if failing > len(self.bounds) / 10:
            yield Caveat(
                "leave_one_out",
                f"The models of {failing} of {len(self.bounds)} outputs fail their leave-one-out "
                f"check, and their intervals were widened up to {self._inflation.factor.max():.1f} "
                'times. With coupling="independent", each gets a closer look.',
            )

    @cached_property
    def _field(self) -> Field:
        return self.process.field()

    @cached_property
    def _outputs(self) -> Tensor:
        return torch.tensor([bound.output for bound in self.bounds], device=self._field.runs.device)

    @cached_property
    def _signs(self) -> Tensor:
        return self._field.runs.new_tensor([[2 * bound.is_upper - 1] for bound in self.bounds])

    @cached_property
    def _values(self) -> Tensor:
        return self._field.runs.new_tensor([[bound.value] for bound in self.bounds])

    @cached_property
    def _limits(self) -> Tensor:
        """The signed latent limits, `L x 1`. A constant that lies on its limit does not pass it."""
        centre, unit = (
            x[self._outputs, 0] for x in (self._field.scale.centre, self._field.scale.unit)
        )
        is_constant = mean_and_std(self.process.train_Y)[1][self._outputs, None] == 0
        return self._signs * (self._values - centre) / unit + HAIR * is_constant

    @cached_property
    def _noise(self) -> Tensor:
        """The latent variance of the noise that counts, `L x 1`."""
        field = self._field
        variances = (field.weights * field.noise * field.variance).sum(-1, keepdim=True)
        return variances[self._outputs] * self.counts_noise

    @cached_property
    def _reach(self) -> Tensor:
        return -student_quantile(self._values.new_tensor(DECIDED), float(self._field.dof))

    @cached_property
    def _inflation(self) -> LooInflation:
        return LooInflation.of_many(self._field, self.process.train_Y, self._outputs, self._values)

    @cached_property
    def _factors(self) -> Tensor:
        return self._values.new_tensor(self._inflation.widening)

    @cached_property
    def _groups(self) -> list[Borrowers]:
        field, outputs, found = self._field, self._outputs, []
        lenders = self.process.covar_module.log_length.detach().flatten(1)[outputs]
        kinds = lenders.unique(dim=0, return_inverse=True)[1]
        for kind in kinds.unique():
            places = (kinds == kind).nonzero()[:, 0]
            own = outputs[places]
            targets = self._signs[places] * field.targets[own, 0]
            loadings, sizes, rows = torch.linalg.svd(targets, full_matrices=False)
            rank = max(int((sizes > 1e-12 * sizes[0]).sum()), 1)
            lender, components = field.take(int(own[0])), (sizes[:, None] * rows)[:rank]
            components = lender.kriging.with_targets(
                components.expand(*lender.weights.shape, -1, -1), keep_trend=False
            )
            variances = (field.weights * field.variance)[own]
            found.append(Borrowers(places, lender, components, loadings[:, :rank], variances))
        return found
