"""What it means for a part to fail: a tree of events, and the named rows that a sweep counts.

The tree is the user's specs, matched to a model's outputs. Each leaf is an event on one output, and
each node applies a rule from `combinations.py` to its children.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Protocol, Self, TypeAlias

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import find_column
from gprisk.risk.events.combinations import AllOf, Combination, Specs
from gprisk.risk.events.spec import Spec

SYSTEM, WORST_CASE = "system", "worst_case"
SYSTEM_ROW = 0
"""The system's place along the axis of the rows. The others are found by their names."""

ByLeaf: TypeAlias = Mapping["OutputEvent", Tensor]
"""A tensor for each leaf of a tree, such as its probability, at the same points."""


class Event(Protocol):
    """A way to fail: a leaf of the tree, or a node."""

    @property
    def leaves(self) -> Sequence["OutputEvent"]: ...

    def probability(self, of: ByLeaf) -> Tensor:
        """Return its probability, given those of the leaves, if the outputs are independent."""

    def bound(self, of: ByLeaf) -> Tensor:
        """Return the most that its probability can be, however the outputs depend on each other."""

    def margin(self, of: ByLeaf) -> Tensor:
        """Return its signed distance, negative where it happens, given those of the leaves."""

    def log_influence(self, of: ByLeaf) -> Mapping["OutputEvent", Tensor | float]:
        """Return the log probability that each leaf is pivotal, given the leaves' probabilities.

        A leaf is pivotal when the event happens if and only if that leaf does.
        """

    def fails(self, Y: Tensor) -> Tensor:
        """Return whether it happens for `... x outputs` values; `...` ends in any studies."""


@dataclass(frozen=True, eq=False)
class OutputEvent:
    """The leaf in which one output breaks any of these specs."""

    output: int
    specs: tuple[Spec, ...]

    @property
    def leaves(self) -> Sequence["OutputEvent"]:
        return (self,)

    def probability(self, of: ByLeaf) -> Tensor:
        return of[self]

    bound = margin = probability

    def log_influence(self, of: ByLeaf) -> Mapping["OutputEvent", Tensor | float]:
        return {self: 0.0}

    def fails(self, Y: Tensor) -> Tensor:
        return reduce(torch.logical_or, (spec.fails(Y[..., self.output]) for spec in self.specs))


@dataclass(frozen=True, eq=False)
class CombinedEvent:
    """A node of the tree. Its children are on different outputs."""

    rule: Combination
    children: Sequence[Event]

    @property
    def leaves(self) -> Sequence[OutputEvent]:
        return [leaf for child in self.children for leaf in child.leaves]

    def probability(self, of: ByLeaf) -> Tensor:
        return self.rule.probability([child.probability(of) for child in self.children])

    def bound(self, of: ByLeaf) -> Tensor:
        return self.rule.bound([child.bound(of) for child in self.children])

    def margin(self, of: ByLeaf) -> Tensor:
        return self.rule.margin([child.margin(of) for child in self.children])

    def log_influence(self, of: ByLeaf) -> Mapping[OutputEvent, Tensor | float]:
        pivotal = self.rule.pivotal([child.probability(of) for child in self.children])
        return {
            leaf: own + share.clamp_min(1e-300).log()
            for child, share in zip(self.children, pivotal, strict=True)
            for leaf, own in child.log_influence(of).items()
        }

    def fails(self, Y: Tensor) -> Tensor:
        return self.rule.fails([child.fails(Y) for child in self.children])


@dataclass(frozen=True)
class Row:
    """One figure that a sweep counts: the probability of an event, or its bound."""

    event: Event
    is_bound: bool = False

    def value(self, of: ByLeaf) -> Tensor:
        return self.event.bound(of) if self.is_bound else self.event.probability(of)


@dataclass(frozen=True)
class FailureEvent:
    """The specs as a tree of events, with the named rows that a sweep counts.

    One spec has only the row `SYSTEM`. Several have `WORST_CASE` as well, and a row each.
    """

    specs: Specs  # as the user gave them
    rows: Mapping[str, Row]
    spec_rows: Mapping[str, Spec]  # each plain spec, depth first, by the name of its row

    @classmethod
    def of(cls, specs: Specs, names: Sequence[str] | None, outputs: int) -> Self:
        """Return the event that a part breaks `specs`, on a model with these outputs."""
        leaves: list[OutputEvent] = []

        def event_of(spec: Spec | Combination) -> Event:
            if isinstance(spec, Combination):
                return _combined(spec, [event_of(member) for member in spec.members])
            leaves.append(OutputEvent(_output_of(spec, names, outputs), (spec,)))
            return leaves[-1]

        system = event_of(AllOf(specs) if specs[1:] else specs[0])
        if len(leaves) == 1:
            return cls(specs, {SYSTEM: Row(system)}, {})
        own = {f"spec {at}": leaf for at, leaf in enumerate(leaves)}
        rows = {SYSTEM: Row(system), WORST_CASE: Row(system, is_bound=True)}
        rows |= {name: Row(leaf) for name, leaf in own.items()}
        return cls(specs, rows, {name: leaf.specs[0] for name, leaf in own.items()})

    @property
    def system(self) -> Event:
        return self.rows[SYSTEM].event

    @cached_property
    def leaves_by_output(self) -> dict[int, list[OutputEvent]]:
        """The distinct leaves of all the rows, for each output that has any."""
        found: dict[int, list[OutputEvent]] = {}
        for leaf in dict.fromkeys(leaf for row in self.rows.values() for leaf in row.event.leaves):
            found.setdefault(leaf.output, []).append(leaf)
        return found


def _output_of(spec: Spec, names: Sequence[str] | None, outputs: int) -> int:
    if spec.output is None and outputs > 1:
        raise InputError(f"{spec}: the model has {outputs} outputs. Say which one, with output=.")
    return find_column(f"{spec}: output", 0 if spec.output is None else spec.output, names, outputs)


def _combined(rule: Combination, children: Sequence[Event]) -> CombinedEvent:
    event = CombinedEvent(
        rule, _merged_by_output(children) if isinstance(rule, AllOf) else children
    )
    if len({leaf.output for leaf in event.leaves}) < len(event.leaves):
        raise InputError(
            f"specs: two members of {rule} are on the same output, so they are not independent. "
            "Join their limits in one Spec."
        )
    return event


def _merged_by_output(events: Sequence[Event]) -> list[Event]:
    """Join the leaves that share an output: they are not independent, but their union is exact."""
    groups: dict[int, list[OutputEvent]] = {}
    for leaf in (event for event in events if isinstance(event, OutputEvent)):
        groups.setdefault(leaf.output, []).append(leaf)
    merged = [
        OutputEvent(output, sum((leaf.specs for leaf in group), ())) if group[1:] else group[0]
        for output, group in groups.items()
    ]
    return [*merged, *(event for event in events if not isinstance(event, OutputEvent))]
