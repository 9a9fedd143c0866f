"""The part of a failure event that is on coupled outputs, which are not independent."""

from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from gprisk.models.predictive.protocol import Bound, Exceedance, Limits, PredictiveModel
from gprisk.risk.events.combinations import AllOf
from gprisk.risk.events.event import (
    RULES,
    SYSTEM,
    CombinedEvent,
    Event,
    FailureEvent,
    MissingEvent,
    OutputEvent,
    Row,
)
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


def with_coupling(
    event: FailureEvent, coupled: Collection[int], lacking: Mapping[int, Hashable]
) -> FailureEvent:
    """Return the event whose system has one leaf for all the limits on `coupled` outputs.

    Outputs whose missing values pass get a joint leaf of their own, with those that are `lacking`
    in the same runs.
    """
    system = event.system
    if not (isinstance(system, CombinedEvent) and isinstance(system.rule, AllOf)):
        return event
    groups: dict[Hashable, dict[Event, OutputEvent]] = {}
    for child in system.children:
        leaf, is_excused = (
            child.leaves[0],
            isinstance(child, CombinedEvent) and child.rule is RULES["pass"],
        )
        is_plain = type(leaf) is OutputEvent and (child is leaf or is_excused)
        if is_plain and leaf.output in coupled and bounds_of(leaf):
            groups.setdefault(lacking[leaf.output] if is_excused else None, {})[child] = leaf
    groups = {key: group for key, group in groups.items() if len(group) > 1}
    others = [x for x in system.children if not any(x in group for group in groups.values())]
    # One flag for the limits could not be correlated with what else is asked of coupled outputs.
    if not groups or any(_is_a_system_on(coupled, x) for x in others):
        return event
    children = [_joined(tuple(group.values()), key is not None) for key, group in groups.items()]
    children += others
    rows = {SYSTEM: Row(CombinedEvent(system.rule, children) if children[1:] else children[0])}
    if sum(map(len, groups.values())) > MANY_SPECS:
        return replace(event, rows=rows, spec_rows={}, deferred=event)
    return replace(event, rows={**event.rows, **rows})


def _is_a_system_on(coupled: Collection[int], event: Event) -> bool:
    is_system = isinstance(event, CombinedEvent) and bool(event.rule.members)
    return is_system and any(leaf.output in coupled for leaf in event.leaves)


def _joined(members: tuple[OutputEvent, ...], is_excused: bool) -> Event:
    corner = members[0].corner
    joint = JointEvent(members[0].output, (Spec(upper=0.5),), members, corner=corner)
    if not is_excused:
        return joint
    missing = MissingEvent.of((x.output for x in members), corner)
    return CombinedEvent(RULES["pass"], [joint, missing])


def bounds_of(leaf: OutputEvent) -> list[Bound]:
    """Return a leaf's tightest limits, or none if it fails between two, or they are tensors."""
    if any(spec.is_outside or any(map(torch.is_tensor, spec.limits())) for spec in leaf.specs):
        return []
    lowers = [spec.lower for spec in leaf.specs if spec.lower is not None]
    uppers = [spec.upper for spec in leaf.specs if spec.upper is not None]
    found = [Bound(leaf.output, max(lowers), False)] if lowers else []
    return found + ([Bound(leaf.output, min(uppers), True)] if uppers else [])
