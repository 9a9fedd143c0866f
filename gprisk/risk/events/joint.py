"""The part of a failure event that is on coupled outputs, which are not independent."""

from collections.abc import Collection, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from gprisk.models.predictive.protocol import Bound, Exceedance, Limits, PredictiveModel
from gprisk.risk.events.combinations import AllOf
from gprisk.risk.events.event import SYSTEM, CombinedEvent, Event, FailureEvent, OutputEvent, Row
from gprisk.risk.events.spec import Spec

MANY_SPECS = 24
"""The own risks of more coupled specs than this are worked out only when they are asked for."""


@dataclass(frozen=True, eq=False)
class JointEvent(OutputEvent):
    """The leaf in which any of its `members` happens. Its source is a flag for that."""

    members: tuple[OutputEvent, ...]

    @property
    def parts(self) -> Sequence[OutputEvent]:
        return self.members

    @property
    def source(self) -> Hashable:
        return self

    def exceedance(self, model: PredictiveModel, limits: Limits) -> Exceedance:
        return model.any_passed([bound for leaf in self.members for bound in bounds_of(leaf)])

    def correlation_of(self, of_outputs: Tensor) -> Tensor:
        """Map the outputs' correlations to those of the members' failures.

        A member with two limits fails on either side, and is taken as uncorrelated.
        """
        signs = of_outputs.new_tensor(
            [sum(2 * x.is_upper - 1 for x in bounds_of(leaf)) for leaf in self.members]
        )
        outputs = [leaf.output for leaf in self.members]
        return of_outputs[outputs][:, outputs] * signs * signs[:, None]

    def fails(self, Y: Tensor) -> Tensor:
        return reduce(torch.logical_or, (leaf.fails(Y) for leaf in self.members))


def with_coupling(event: FailureEvent, coupled: Collection[int]) -> FailureEvent:
    """Return the event whose system has one leaf for all the limits on `coupled` outputs."""
    system = event.system
    members = joinable(system, coupled)
    if not isinstance(system, CombinedEvent) or len(members) < 2:
        return event
    joint = JointEvent(members[0].output, (Spec(upper=0.5),), tuple(members))
    others = [child for child in system.children if child not in members]
    rows = {SYSTEM: Row(CombinedEvent(system.rule, [joint, *others]) if others else joint)}
    if len(members) > MANY_SPECS:
        return replace(event, rows=rows, spec_rows={}, deferred=event)
    return replace(event, rows={**event.rows, **rows})


def joinable(system: Event, coupled: Collection[int]) -> list[OutputEvent]:
    """Return the leaves on `coupled` outputs that fail the part by passing a plain limit."""
    if not (isinstance(system, CombinedEvent) and isinstance(system.rule, AllOf)):
        return []
    return [
        leaf
        for leaf in system.children
        if type(leaf) is OutputEvent and leaf.output in coupled and bounds_of(leaf)
    ]


def bounds_of(leaf: OutputEvent) -> list[Bound]:
    """Return a leaf's tightest limits, or none if it fails between two, or they are tensors."""
    if any(spec.is_outside or any(map(torch.is_tensor, spec.limits())) for spec in leaf.specs):
        return []
    lowers = [spec.lower for spec in leaf.specs if spec.lower is not None]
    uppers = [spec.upper for spec in leaf.specs if spec.upper is not None]
    found = [Bound(leaf.output, max(lowers), False)] if lowers else []
    return found + ([Bound(leaf.output, min(uppers), True)] if uppers else [])
