"""M(x), the probability that the part at x fails (Oger et al. 2015, §3.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.field import Field
from gprisk.risk import screening
from gprisk.risk.limits import FailureSets

TINY = 1e-300


class Membership(NamedTuple):
    """M for several events, `studies x rows x m`.

    `chance` is the part of the doubt M(1 − M) that comes from noise, which no run can remove.
    """

    probability: Tensor
    chance: Tensor


@dataclass(frozen=True)
class OutputJudge:
    """Judges points by the specs on one output."""

    field: Field
    sets: FailureSets
    noise: Tensor  # the nugget that counts in the risk: studies x 1 x draws
    stages: Sequence[screening.Stage] = ()

    @cached_property
    def limits(self) -> Tensor:
        """The latent limits, `studies x 1 x draws x K`."""
        return self.field.scale.to_latent(self.sets.limits[..., None, None, :])

    def screened(self, tolerance: float, pilot: Tensor) -> Self:
        """Return the same judge with the screening that pays. A batch of studies gets none."""
        if self.limits.dim() > 3 or self.field.kriging.residual.dim() > 4:
            return self
        stages = screening.plan(self.field, self.limits, self.noise, tolerance, pilot)
        return replace(self, stages=stages)

    def __call__(self, points: Tensor, stage: int = 0) -> Membership:
        if stage == len(self.stages):
            return self.exactly(points)
        gap, is_open = self.stages[stage].test(points, self.limits)
        probability = self._mixed(self.sets.indicator(gap.gt_(0)))
        judged = Membership(probability, torch.zeros_like(probability))
        left = is_open.nonzero()[:, 0]
        if len(left):
            for whole, part in zip(judged, self(points[left], stage + 1), strict=True):
                whole.index_copy_(-1, left, part)
        return judged

    def exactly(self, points: Tensor) -> Membership:
        """Return M from the full model."""
        location, shape = self.field.moments(points)
        noise = self.noise[..., None]
        spread = ((shape + noise) * self.field.variance[..., None]).clamp_min(TINY).sqrt()
        gap = location[..., 0, :, None, :] - self.limits[..., 0, :, :, None]
        each = self.sets.probability(gap / spread[..., 0, :, None, :], self.field.dof)
        noisy_share = (noise / (shape + noise + TINY))[..., 0, :, None, :]
        return Membership(self._mixed(each), self._mixed(each * (1 - each) * noisy_share))

    def _mixed(self, values: Tensor) -> Tensor:
        if values.shape[-3] == 1:
            return values[..., 0, :, :]
        return (values * self.field.weights[..., 0, :, None, None]).sum(-3).clamp_max(1)


@dataclass(frozen=True)
class Judge:
    """Judges points by all the specs.

    Its first row is the failure of any spec. With several specs, the worst case and each spec
    follow: independent outputs fail with 1 − Π(1 − Mⱼ), and any outputs with at most ΣMⱼ.
    """

    outputs: Sequence[OutputJudge]

    @classmethod
    def of(cls, field: Field, sets: Sequence[FailureSets], count_noise: bool) -> Self:
        parts = [(field.take(each.output), each) for each in sets]
        return cls([OutputJudge(part, each, part.noise * count_noise) for part, each in parts])

    def screened(self, tolerance: float, pilot: Tensor) -> Self:
        share = tolerance / len(self.outputs)
        return replace(self, outputs=[judge.screened(share, pilot) for judge in self.outputs])

    def __call__(self, points: Tensor) -> Membership:
        return self.combine([judge(points) for judge in self.outputs])

    def combine(self, parts: Sequence[Membership]) -> Membership:
        """Return the rows of all the events, given each output's own."""
        by_spec = {
            spec: (part.probability[..., row, :], part.chance[..., row, :])
            for judge, part in zip(self.outputs, parts, strict=True)
            for row, spec in enumerate(judge.sets.specs)
        }
        if len(by_spec) == 1:
            return parts[0]
        unions = [part.probability[..., -1, :] for part in parts]
        doubt = reduce(torch.add, (union * (1 - union) for union in unions)) + TINY
        noisy_share = reduce(torch.add, (part.chance[..., -1, :] for part in parts)) / doubt
        joint = reduce(lambda a, b: a + b * (1 - a), unions)
        worst = reduce(torch.add, unions).clamp_max(1)
        rows = [(p, p * (1 - p) * noisy_share) for p in (joint, worst)]
        rows += [by_spec[spec] for spec in sorted(by_spec)]
        columns = zip(*rows, strict=True)
        return Membership(*(torch.stack(torch.broadcast_tensors(*each), -2) for each in columns))
