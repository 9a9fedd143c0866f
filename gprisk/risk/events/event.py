"""What it means for a part to fail: a tree of events, and the named rows that a sweep counts.

The tree is the user's specs, matched to a model's outputs. Each leaf is an event on one output, and
each node applies a rule from `combinations.py` to its children. With corners, the tree has one
such branch for each.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from typing import Protocol, Self, TypeAlias

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.predictive.protocol import Exceedance, Limits, PredictiveModel
from gprisk.numerics.arguments import find_column
from gprisk.risk.events.combinations import AllOf, Combination, Not, Specs, Unless
from gprisk.risk.events.corners import Corner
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
        """Return whether it happens for `... x outputs` values; `...` ends in any studies.

        The values stand for every corner, so a run is judged at its own.
        """


@dataclass(frozen=True, eq=False)
class OutputEvent:
    """The leaf in which one output breaks any of these specs."""

    output: int
    specs: tuple[Spec, ...]
    corner: Corner | None = field(default=None, kw_only=True)

    @property
    def leaves(self) -> Sequence["OutputEvent"]:
        return (self,)

    def probability(self, of: ByLeaf) -> Tensor:
        return of[self]

    bound = margin = probability

    @property
    def parts(self) -> Sequence["OutputEvent"]:
        """The leaves on single outputs that it stands for."""
        return (self,)

    def log_influence(self, of: ByLeaf) -> Mapping["OutputEvent", Tensor | float]:
        return {self: 0.0}

    @property
    def source(self) -> Hashable:
        """What the leaf is about. Leaves with the same source share one prediction."""
        return self.output, self.corner

    def exceedance(self, model: PredictiveModel, limits: Limits) -> Exceedance:
        return model.exceedance(self.output, limits)

    def breaks(self, y: Tensor) -> Tensor:
        """Return whether it happens for these values of its source."""
        return reduce(torch.logical_or, (spec.fails(y) for spec in self.specs))

    def fails(self, Y: Tensor) -> Tensor:
        return self.breaks(Y[..., self.output])


@dataclass(frozen=True, eq=False)
class MissingEvent(OutputEvent):
    """The leaf in which any of some outputs has no value. Its source is a flag for that.

    A dead part lacks many outputs at once, so they share one leaf, and are not counted each.
    """

    outputs: tuple[int, ...]

    @classmethod
    def of(cls, outputs: Iterable[int], corner: Corner | None = None) -> Self:
        in_order = tuple(sorted(set(outputs)))
        return cls(in_order[0], (Spec(upper=0.5),), in_order, corner=corner)

    @property
    def source(self) -> Hashable:
        return self.outputs, self.corner

    def exceedance(self, model: PredictiveModel, limits: Limits) -> Exceedance:
        return model.absence(self.outputs, limits)

    def fails(self, Y: Tensor) -> Tensor:
        return Y[..., list(self.outputs)].isnan().any(-1)


@dataclass(frozen=True, eq=False)
class CombinedEvent:
    """A node of the tree."""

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


def any_of(events: Sequence[Event]) -> Event:
    """Return the event that any of these happens."""
    return CombinedEvent(AllOf(()), events) if events[1:] else events[0]


def ways_in(event: Event) -> list[Event]:
    """Undo `any_of`, as deep as it goes."""
    if isinstance(event, CombinedEvent) and isinstance(event.rule, AllOf):
        return [way for child in event.children for way in ways_in(child)]
    return [event]


class Dependence(Protocol):
    """Gives the probability of an event whose leaves are not independent."""

    def probability(self, of: ByLeaf, noise: ByLeaf) -> Tensor:
        """Take each leaf's probability, and the part of its variance that is noise."""


@dataclass(frozen=True)
class Row:
    """One figure that a sweep counts: the probability of an event, or its bound."""

    event: Event
    is_bound: bool = False
    dependence: Dependence | None = None

    def value(self, of: ByLeaf) -> Tensor:
        """Return the figure for independent leaves, or for leaves that are all 0 or 1."""
        return self.event.bound(of) if self.is_bound else self.event.probability(of)


@dataclass(frozen=True)
class FailureEvent:
    """The specs as a tree of events, with the named rows that a sweep counts.

    One spec has only the row `SYSTEM`. Several have `WORST_CASE` as well, and a row each. With
    corners those rows are of failing at any, and each corner has its own too: see `row_at`.
    """

    specs: Specs  # as the user gave them
    rows: Mapping[str, Row]
    spec_rows: Mapping[str, Spec]  # each plain spec, depth first, by the name of its row
    deferred: "FailureEvent | None" = None  # the event with all the rows, if this lacks the specs'
    corners: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        specs: Specs,
        names: Sequence[str] | None,
        outputs: int,
        lacking: Collection[int] = (),
        corner: Corner | None = None,
    ) -> Self:
        """Return the event that a part breaks `specs`, on a model with these outputs.

        `lacking` are the outputs for which some runs have no value.
        """
        plain: list[tuple[Spec, Event]] = []

        def event_of(spec: Spec | Combination) -> Event:
            if isinstance(spec, Combination):
                each = [event_of(member) for member in spec.members]
                return CombinedEvent(spec, _merged(each) if isinstance(spec, AllOf) else each)
            output = _output_of(spec, names, outputs)
            event: Event = OutputEvent(output, (spec,), corner=corner)
            if output in lacking and spec.missing in RULES:
                missing = MissingEvent.of([output], corner)
                event = CombinedEvent(RULES[spec.missing], [event, missing])
            plain.append((spec, event))
            return event

        system = event_of(AllOf(specs) if specs[1:] else specs[0])
        if len(plain) == 1:
            return cls(specs, {SYSTEM: Row(system)}, {})
        own = {f"spec {at}": each for at, each in enumerate(plain)}
        rows = {SYSTEM: Row(system), WORST_CASE: Row(system, is_bound=True)}
        rows |= {name: Row(event) for name, (_, event) in own.items()}
        return cls(specs, rows, {name: spec for name, (spec, _) in own.items()})

    @classmethod
    def at_any(cls, corners: Mapping[str, "FailureEvent"]) -> Self:
        """Return the event that a part fails at any corner, given the event at each."""
        first, *_ = each = list(corners.values())
        rows = {
            name: Row(any_of([x.rows[name].event for x in each]), row.is_bound)
            for name, row in first.rows.items()
        }
        if each[1:] and not first.deferred:
            rows.setdefault(WORST_CASE, Row(rows[SYSTEM].event, is_bound=True))
        for corner, event in corners.items():
            rows |= {row_at(corner, name): x for name, x in event.rows.items() if not x.is_bound}
        later = {name: x.deferred for name, x in corners.items() if x.deferred}
        deferred = cls.at_any(later) if later else None
        return cls(first.specs, rows, first.spec_rows, deferred, tuple(corners))

    @property
    def system(self) -> Event:
        return self.rows[SYSTEM].event

    @property
    def parts(self) -> list[OutputEvent]:
        """The system's leaves, with any joint one taken apart."""
        return [part for leaf in self.system.leaves for part in leaf.parts]

    def only(self, event: Event) -> Self:
        """Return the failure event whose one row is a part of this one, or is built from it."""
        return type(self)(
            sum((x.specs for leaf in event.leaves for x in leaf.parts), ()),
            {SYSTEM: Row(event)},
            {},
        )

    @property
    def passing(self) -> Event:
        """The event that a part is good."""
        return CombinedEvent(Not(()), [self.system])

    @cached_property
    def leaves_by_source(self) -> dict[Hashable, list[OutputEvent]]:
        """The distinct leaves of all the rows, for each source that has any."""
        found: dict[Hashable, list[OutputEvent]] = {}
        for leaf in dict.fromkeys(leaf for row in self.rows.values() for leaf in row.event.leaves):
            found.setdefault(leaf.source, []).append(leaf)
        return found


def row_at(corner: str, name: str = SYSTEM) -> str:
    """Return the name of the row that is the row `name` at one corner."""
    return f"{name} at {corner}"


RULES: dict[str, Combination] = {"fail": AllOf(()), "pass": Unless(())}
"""How a spec's own leaf is joined with that of a missing value, by its `missing`."""


def _output_of(spec: Spec, names: Sequence[str] | None, outputs: int) -> int:
    if spec.output is None and outputs > 1:
        raise InputError(f"{spec}: the model has {outputs} outputs. Say which one, with output=.")
    return find_column(f"{spec}: output", 0 if spec.output is None else spec.output, names, outputs)


def _merged(events: Sequence[Event]) -> list[Event]:
    """Join the leaves that share an output, and all those of missing values.

    They are not independent, but their union is exact. Missing values that pass are excused only
    if every spec on that output says so.
    """
    corner, own = events[0].leaves[0].corner, dict[int, list[OutputEvent]]()
    failing, excused, others = [], {}, []
    for event in events:
        leaf, *missing = event.leaves
        is_of_a_spec = isinstance(event, CombinedEvent) and not event.rule.members
        if not (is_of_a_spec or event is leaf):
            others.append(event)
            continue
        own.setdefault(leaf.output, []).append(leaf)
        if missing and leaf.specs[0].missing == "fail":
            failing.append(leaf.output)
        elif missing:
            excused[leaf.output] = missing[0]
    merged: list[Event] = []
    for output, group in own.items():
        specs = sum((leaf.specs for leaf in group), ())
        merged.append(OutputEvent(output, specs, corner=corner) if group[1:] else group[0])
        if output in excused and all(spec.missing == "pass" for spec in specs):
            merged[-1] = CombinedEvent(RULES["pass"], [merged[-1], excused[output]])
    return [*merged, *([MissingEvent.of(failing, corner)] if failing else []), *others]
