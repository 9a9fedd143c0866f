"""M(x), the probability that the part at x fails (Oger et al. 2015, §3.1)."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.predictive.mapped import MappedExceedance
from gprisk.models.predictive.protocol import (
    Ensemble,
    Exceedance,
    Noise,
    PredictiveModel,
    Screen,
    Tails,
)
from gprisk.risk.events.event import SYSTEM, SYSTEM_ROW, ByLeaf, FailureEvent, OutputEvent, Row
from gprisk.risk.events.limits import OutputLimits

TINY = 1e-300

NEGLIGIBLE_RISK = 1e-18
"""Importance sampling pursues no risk below this."""


class FailureProbability(NamedTuple):
    """M for several events at m points. Each is `studies x events x m`."""

    probability: Tensor
    aleatory: Tensor  # the part of the variance M(1 − M) that is noise, which no run can remove
    plug_in: Tensor  # 1 where the predictor itself fails

    @property
    def system(self) -> Tensor:
        """M of the whole system, `studies x m`, if the events are the rows of a `FailureEvent`."""
        return self.probability[..., SYSTEM_ROW, :]


@dataclass(frozen=True)
class OutputFailure:
    """Gives the probability of each leaf on one output."""

    exceedance: Exceedance
    limits: OutputLimits
    screens: Sequence[Screen] = ()
    by_member: bool = False  # whether its results keep the axis of the components, after `studies`

    @classmethod
    def of(cls, model: PredictiveModel, limits: OutputLimits) -> Self:
        leaf = limits.leaves[0]
        own = leaf.exceedance(model, limits.asked)
        return cls(
            own if leaf.corner is None else MappedExceedance(own, leaf.corner.placed), limits
        )

    def __call__(self, points: Tensor, stage: int = 0) -> FailureProbability:
        """Pass the points through the screens from `stage` on, and the rest to the full model."""
        if stage == len(self.screens):
            return self._of(self.exceedance.tails(points))
        found, is_open = self.screens[stage](points)
        result = self._of(found if isinstance(found, Tails) else Tails(found))
        if is_open.dim() > 1:
            return self._with_open_points(result, points, is_open, stage + 1)
        left = is_open.nonzero()[:, 0]
        if len(left):
            rest = self(points.mT.index_select(1, left).mT, stage + 1)
            for whole, part in zip(result, rest, strict=True):
                whole.index_copy_(-1, left, part)
        return result

    def _with_open_points(
        self, result: FailureProbability, points: Tensor, is_open: Tensor, stage: int
    ) -> FailureProbability:
        """Work out the points that a screen of a batch leaves open, which differ among its studies.

        Each study gets as many as the one with the most, so that they make one tensor.
        """
        count = int(is_open.sum(-1).max())
        if count == is_open.shape[-1]:
            return self(points, stage)
        left = is_open.byte().topk(max(count, 1), sorted=False).indices
        own = points.expand(*is_open.shape, -1).take_along_dim(left[..., None], -2)
        for whole, part in zip(result, self(own, stage), strict=True):
            whole.scatter_(-1, left[..., None, :].expand_as(part), part)
        return result

    def margins(self, points: Tensor, caution: float, wanted: Collection[OutputEvent]) -> ByLeaf:
        """Return each `wanted` leaf's `clearance`, `m`, less `caution` predictive scales."""
        gap, scale = self.exceedance.gaps(points)
        leaves = (leaf for leaf in self.limits.leaves if leaf in wanted)
        each = {leaf: self.limits.clearance(leaf, gap) - caution * scale for leaf in leaves}
        return each if self.by_member else {k: self.exceedance.weights @ x for k, x in each.items()}

    def _of(self, tails: Tails) -> FailureProbability:
        plug_in = self._mixed(self.limits.failing(tails.above))
        if tails.other_side is None:
            return FailureProbability(plug_in.clone(), torch.zeros_like(plug_in), plug_in)
        each = self.limits.probability(tails.above, tails.other_side)
        aleatory = each * (1 - each) * self._noise_share(tails.noise_share)
        return FailureProbability(self._mixed(each), self._mixed(aleatory), plug_in)

    def _noise_share(self, shares: Tensor | float) -> Tensor | float:
        """Map the share of noise at each limit to that of each leaf, whose limits agree on it."""
        if not isinstance(shares, Tensor) or shares.shape[-2] == 1:
            return shares
        return torch.stack([own[..., 0, :] for own in shares.split(self.limits.sizes, -2)], -2)

    def _mixed(self, values: Tensor) -> Tensor:
        """Average `... x components x leaves x m` values over the components."""
        if self.by_member:
            return values
        if values.shape[-3] == 1:
            return values[..., 0, :, :]
        return (values * self.exceedance.weights[..., None, None]).sum(-3).clamp_max(1)


@dataclass(frozen=True)
class SystemFailure:
    """Gives the probability of each row of a failure event, under a model.

    An ensemble's member is the same for all outputs and corners, so each is judged by itself.
    """

    event: FailureEvent
    outputs: Sequence[OutputFailure]
    members: Tensor | None = None  # their weights, if the model is an `Ensemble`

    @classmethod
    def of(cls, model: PredictiveModel, event: FailureEvent) -> Self:
        each = OutputLimits.of_each_output(event, model.device)
        members = model.member_weights if isinstance(model, Ensemble) else None
        return cls(event, [OutputFailure.of(model, limits) for limits in each], members)

    def screened(self, tolerance: float, pilot: Tensor) -> Self:
        """Return a copy with the screens that save time on `pilot`.

        Where they decide a point, they change M by less than `tolerance`: see `Exceedance.screens`.
        """
        share = tolerance / len(self.outputs)
        outputs = [replace(x, screens=x.exceedance.screens(share, pilot)) for x in self.outputs]
        return replace(self, outputs=outputs)

    def __call__(self, points: Tensor) -> FailureProbability:
        if self.members is None:
            return self.combined([output(points) for output in self.outputs])
        each = self.combined([output(points) for output in self._by_member])
        weights = self.members[:, None, None]
        return FailureProbability(*((x * weights).sum(-3).clamp_max(1) for x in each))

    def margin(self, points: Tensor, caution: float = 1.0, row: str = SYSTEM) -> Tensor:
        """Return a score, `m`, that falls towards failure and is below 0 where it is likely.

        With `caution`, that of an ensemble is that of the member that is nearest to failing.
        """
        system = self.event.rows[row].event
        leaves = set(system.leaves)
        outputs = self.outputs if self.members is None else self._by_member
        used = (x for x in outputs if not leaves.isdisjoint(x.limits.leaves))
        each = (output.margins(points, caution, leaves) for output in used)
        found = system.margin({leaf: margin for part in each for leaf, margin in part.items()})
        if self.members is None:
            return found
        return found.amin(0) if caution else self.members @ found

    def rows(self, parts: Sequence[Tensor]) -> Tensor:
        """Map each output's probabilities, `... x leaves x m`, to `Row.value` of each row."""
        if self._is_one_leaf:
            return parts[0]
        by_leaf = self.by_leaf(parts)
        return _stacked([row.value(by_leaf) for row in self.event.rows.values()])

    def combined(self, parts: Sequence[FailureProbability]) -> FailureProbability:
        """Map each output's own result to that of all the rows."""
        if self._is_one_leaf:
            return parts[0]
        probabilities, aleatories, plug_ins = zip(*parts, strict=True)
        of_leaves, noise = self.by_leaf(probabilities), self.by_leaf(aleatories)

        def aleatory(row: Row, value: Tensor) -> Tensor:
            """Return a row's aleatory variance. Its share is that of its leaves together."""
            first, *others = leaves = row.event.leaves
            if not others:
                return noise[first]
            variance = reduce(torch.add, (of_leaves[x] * (1 - of_leaves[x]) for x in leaves)) + TINY
            return (
                value * (1 - value) * (reduce(torch.add, map(noise.__getitem__, leaves)) / variance)
            )

        rows = _stacked(
            [
                x.dependence.probability(of_leaves, noise) if x.dependence else x.value(of_leaves)
                for x in self.event.rows.values()
            ]
        )
        each = map(aleatory, self.event.rows.values(), rows.unbind(-2))
        return FailureProbability(rows, _stacked(list(each)), self.rows(plug_ins))

    def noise(self, name: str) -> Noise:
        """Return what the noise does to a row, which depends on that row's own outputs alone."""
        own = {leaf.source for leaf in self.event.rows[name].event.leaves}
        each = [x.exceedance.noise for x in self.outputs if x.limits.leaves[0].source in own]
        return Noise.combined(each)

    @property
    def _by_member(self) -> list[OutputFailure]:
        return [replace(output, by_member=True) for output in self.outputs]

    @property
    def _is_one_leaf(self) -> bool:
        is_alone = len(self.event.rows) == len(self.outputs[0].limits.leaves) == 1
        return is_alone and isinstance(self.event.system, OutputEvent)

    def by_leaf(self, parts: Sequence[Tensor]) -> ByLeaf:
        """Split each output's `... x leaves x m` values."""
        each = (x.limits.by_leaf(part) for x, part in zip(self.outputs, parts, strict=True))
        return {leaf: values for found in each for leaf, values in found.items()}


def _stacked(rows: list[Tensor]) -> Tensor:
    return torch.stack(torch.broadcast_tensors(*rows), -2)
