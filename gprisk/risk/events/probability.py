"""M(x), the probability that the part at x fails (Oger et al. 2015, §3.1)."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Protocol, Self

import torch
from torch import Tensor

from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.field import Field
from gprisk.risk.events import screening
from gprisk.risk.events.limits import OutputLimits

TINY = 1e-300


class FailureProbability(NamedTuple):
    """M for several events, `studies x rows x m`.

    `chance` is the part of the doubt M(1 − M) that comes from noise, which no run can remove.
    `plug_in` is 1 where the predictor m(x) itself fails.
    """

    probability: Tensor
    chance: Tensor
    plug_in: Tensor


class SpecJudge(Protocol):
    """Judges points by the specs on one output."""

    @property
    def sets(self) -> OutputLimits: ...
    def screened(self, tolerance: float, pilot: Tensor) -> Self: ...
    def __call__(self, points: Tensor) -> FailureProbability: ...
    def margin(self, points: Tensor, caution: float) -> Tensor: ...


@dataclass(frozen=True)
class OutputFailure:
    """The `SpecJudge` of a field."""

    field: Field
    sets: OutputLimits
    noise: Tensor  # the nugget that counts in the risk: studies x 1 x draws
    stages: Sequence[screening.Stage] = ()

    @cached_property
    def limits(self) -> Tensor:
        """The latent limits, `studies x 1 x draws x K`."""
        return self.field.scale.to_latent(self.sets.limits[..., None, None, :])

    @cached_property
    def is_noisy(self) -> bool:
        return bool((self.noise > NUGGET_FLOOR).any())

    def screened(self, tolerance: float, pilot: Tensor) -> Self:
        """Return the same judge with the screening that pays. A batch of studies gets none."""
        if self.limits.dim() > 3 or self.field.kriging.residual.dim() > 4:
            return self
        stages = screening.plan(self.field, self.limits, self.noise, tolerance, pilot)
        return replace(self, stages=stages)

    def __call__(self, points: Tensor, stage: int = 0) -> FailureProbability:
        if stage == len(self.stages):
            return self.exactly(points)
        gap, is_open = self.stages[stage].test(points, self.limits)
        probability = self._mixed(self.sets.indicator(gap.gt_(0)))
        judged = FailureProbability(probability, torch.zeros_like(probability), probability.clone())
        left = is_open.nonzero()[:, 0]
        if len(left):
            for whole, part in zip(
                judged, self(points.mT.index_select(1, left).mT, stage + 1), strict=True
            ):
                whole.index_copy_(-1, left, part)
        return judged

    def exactly(self, points: Tensor) -> FailureProbability:
        """Return M from the full model."""
        location, unit_variance = self.field.moments(points)
        noise = self.noise[..., None]
        spread = ((unit_variance + noise) * self.field.variance[..., None]).clamp_min(TINY).sqrt()
        gap = location[..., 0, :, None, :] - self.limits[..., 0, :, :, None]
        each = self.sets.probability(gap / spread[..., 0, :, None, :], self.field.dof)
        noisy_share = (noise / (unit_variance + noise + TINY))[..., 0, :, None, :]
        plug_in = self._mixed(self.sets.indicator(gap.gt_(0)))
        return FailureProbability(
            self._mixed(each), self._mixed(each * (1 - each) * noisy_share), plug_in
        )

    def margin(self, points: Tensor, caution: float) -> Tensor:
        """Return each point's latent distance from failing, less `caution` predictive scales."""
        location, unit_variance = self.field.moments(points)
        spread = ((unit_variance + self.noise[..., None]) * self.field.variance[..., None]).sqrt()[
            0
        ]
        clearance = self.sets.clearance(location[0, :, None] - self.limits[0, :, :, None])
        return self.field.weights[0] @ (clearance - caution * spread)

    def _mixed(self, values: Tensor) -> Tensor:
        if values.shape[-3] == 1:
            return values[..., 0, :, :]
        return (values * self.field.weights[..., 0, :, None, None]).sum(-3).clamp_max(1)


def output_judges(
    field: Field, sets: Sequence[OutputLimits], count_noise: bool
) -> list[OutputFailure]:
    parts = [(field.take(each.output), each) for each in sets]
    return [OutputFailure(part, each, part.noise * count_noise) for part, each in parts]


@dataclass(frozen=True)
class SystemFailure:
    """Judges points by all the specs.

    Its first row is the failure of any spec. With several specs, the worst case and each spec
    follow: independent outputs fail with 1 − Π(1 − Mⱼ), and any outputs with at most ΣMⱼ.
    """

    outputs: Sequence[SpecJudge]

    def screened(self, tolerance: float, pilot: Tensor) -> Self:
        share = tolerance / len(self.outputs)
        return replace(self, outputs=[judge.screened(share, pilot) for judge in self.outputs])

    def __call__(self, points: Tensor) -> FailureProbability:
        return self.combine([judge(points) for judge in self.outputs])

    def margin(self, points: Tensor, caution: float = 1.0) -> Tensor:
        """Return a score, `m`, that falls towards failure and is below 0 where it is likely."""
        return reduce(torch.minimum, (judge.margin(points, caution) for judge in self.outputs))

    def rows(self, parts: Sequence[Tensor]) -> Tensor:
        """Return the probabilities of all the events, given each output's own, `... x rows x m`."""
        if self._single:
            return parts[0]
        unions = [part[..., -1, :] for part in parts]
        joint = reduce(lambda a, b: a + b * (1 - a), unions)
        return self._stacked([joint, reduce(torch.add, unions).clamp_max(1)], parts)

    def combine(self, parts: Sequence[FailureProbability]) -> FailureProbability:
        """Return `rows`, and the share of each row's doubt that is chance."""
        if self._single:
            return parts[0]
        rows = self.rows([part.probability for part in parts])
        unions = (part.probability[..., -1, :] for part in parts)
        doubt = reduce(torch.add, (union * (1 - union) for union in unions)) + TINY
        noisy_share = reduce(torch.add, (part.chance[..., -1, :] for part in parts)) / doubt
        first = [row * (1 - row) * noisy_share for row in rows[..., :2, :].unbind(-2)]
        chance = self._stacked(first, [part.chance for part in parts])
        return FailureProbability(rows, chance, self.rows([part.plug_in for part in parts]))

    @property
    def _single(self) -> bool:
        return sum(len(judge.sets.specs) for judge in self.outputs) == 1

    def _stacked(self, first: list[Tensor], parts: Sequence[Tensor]) -> Tensor:
        by_spec = {
            spec: part[..., row, :]
            for judge, part in zip(self.outputs, parts, strict=True)
            for row, spec in enumerate(judge.sets.specs)
        }
        return torch.stack(torch.broadcast_tensors(*first, *map(by_spec.get, sorted(by_spec))), -2)
