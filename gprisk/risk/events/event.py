"""What it means for a part to fail: a tree of events, and the named rows that a sweep counts.

The leaves are events on one output each. A new way to combine specs is a new `Event` here, which
`FailureEvent.of` puts into the tree. Nothing else knows how specs combine.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Protocol, Self, TypeAlias

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import find_column
from gprisk.risk.events.spec import Spec

SYSTEM, WORST_CASE = "system", "worst_case"
SYSTEM_ROW = 0
"""The system's place along the axis of the rows. The others are found by their names."""

ByLeaf: TypeAlias = Mapping["OutputEvent", Tensor]
"""A tensor for each leaf of a tree, such as its probability, at the same points."""


class Event(Protocol):
    """A way to fail, as a node of the tree. A node's members must depend on different outputs."""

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
class AllOf:
    """The failure of a part that must pass all the members: the union of their events."""

    members: Sequence[Event]

    @property
    def leaves(self) -> Sequence[OutputEvent]:
        return [leaf for member in self.members for leaf in member.leaves]

    def probability(self, of: ByLeaf) -> Tensor:
        """Return 1 − Π(1 − Mⱼ), summed so that a tiny probability keeps its digits."""
        return reduce(lambda a, b: a + b * (1 - a), (each.probability(of) for each in self.members))

    def bound(self, of: ByLeaf) -> Tensor:
        """Return the union bound min(1, ΣMⱼ) (Oger et al. 2015, §4)."""
        return reduce(torch.add, (member.bound(of) for member in self.members)).clamp_max(1)

    def margin(self, of: ByLeaf) -> Tensor:
        return reduce(torch.minimum, (member.margin(of) for member in self.members))

    def log_influence(self, of: ByLeaf) -> Mapping[OutputEvent, Tensor | float]:
        """Return each leaf's log influence. A member is pivotal when all the others pass."""
        passing = [(1 - member.probability(of)).clamp_min(1e-12).log() for member in self.members]
        return {
            leaf: own + sum(passing[:at] + passing[at + 1 :])
            for at, member in enumerate(self.members)
            for leaf, own in member.log_influence(of).items()
        }

    def fails(self, Y: Tensor) -> Tensor:
        return reduce(torch.logical_or, (member.fails(Y) for member in self.members))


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

    One spec has only the row `SYSTEM`. Several have `WORST_CASE` as well, and a row each, whose
    names are in `spec_rows`.
    """

    specs: tuple[Spec, ...]
    rows: Mapping[str, Row]
    spec_rows: tuple[str, ...] = ()

    @classmethod
    def of(cls, specs: Sequence[Spec], names: Sequence[str] | None, outputs: int) -> Self:
        """Return the event that any spec is broken, on a model with these outputs."""
        each = [OutputEvent(_output_of(spec, names, outputs), (spec,)) for spec in specs]
        if len(each) == 1:
            return cls(tuple(specs), {SYSTEM: Row(each[0])})
        system = AllOf(_merged_by_output(each))
        own = {f"spec {at}": Row(leaf) for at, leaf in enumerate(each)}
        rows = {SYSTEM: Row(system), WORST_CASE: Row(system, is_bound=True)} | own
        return cls(tuple(specs), rows, tuple(own))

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


def _merged_by_output(leaves: Sequence[OutputEvent]) -> list[OutputEvent]:
    """Join the leaves that share an output: they are not independent, but their union is exact."""
    groups: dict[int, list[OutputEvent]] = {}
    for leaf in leaves:
        groups.setdefault(leaf.output, []).append(leaf)
    return [
        OutputEvent(output, sum((leaf.specs for leaf in group), ())) if group[1:] else group[0]
        for output, group in groups.items()
    ]
