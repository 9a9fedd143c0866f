"""Leaves of a failure event whose errors move together.

A tree's formulas take its leaves as independent. They are not if they are on one output, on coupled
outputs, or on the same part at several corners. Such leaves are joined by a normal copula, at the
points where more than one of them is in doubt. `joint.py` has a faster way for the usual case of
coupled outputs that must all be good.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import torch
from scipy.sparse.csgraph import connected_components
from torch import Tensor

from gprisk.numerics.systems import NormalSystem
from gprisk.risk.events.combinations import AllOf, AtLeast
from gprisk.risk.events.event import (
    WORST_CASE,
    ByLeaf,
    CombinedEvent,
    Event,
    FailureEvent,
    MissingEvent,
    OutputEvent,
    Row,
    any_of,
    ways_in,
)
from gprisk.risk.events.spec import Spec

NEGLIGIBLE, LEAST_DOUBT = 1e-3, 1e-20
"""The copula is left out at a point where all the leaves but one, together, are less in doubt than
the first share of the event's own doubt, or than the second."""


@dataclass(frozen=True)
class Linked:
    """An event whose leaves have these correlations, of the model's error and of noise."""

    event: Event
    correlations: Tensor  # 2 x leaves x leaves

    def probability(self, of: ByLeaf, noise: ByLeaf) -> Tensor:
        """Return its probability, `... x m`. `noise` is the aleatory variance of each leaf."""
        apart = self.event.probability(of)
        each, of_noise = (
            torch.stack([x[leaf].expand_as(apart).flatten() for leaf in self._leaves])
            for x in (of, noise)
        )
        found, doubts = apart.flatten(), torch.minimum(each, 1 - each)
        least = (NEGLIGIBLE * torch.minimum(found, 1 - found)).clamp_min(LEAST_DOUBT)
        others = doubts.scatter(0, doubts.argmax(0, keepdim=True), 0).sum(0)
        at = (others > least).nonzero()[:, 0]
        if not len(at):
            return apart
        each = each[:, at]
        mix = (of_noise[:, at].sum(0) / (each * (1 - each)).sum(0)).clamp(0, 1)
        influence = self.event.log_influence(self._by_leaf(each))
        importance = torch.stack([(influence[leaf] + 0 * mix).exp() for leaf in self._leaves])
        return found.index_copy(0, at, self._system(each, importance, mix)).view_as(apart)

    @cached_property
    def _leaves(self) -> Sequence[OutputEvent]:
        return self.event.leaves

    @cached_property
    def _system(self) -> NormalSystem:
        return NormalSystem(self.correlations, self._fails)

    def _fails(self, states: Tensor) -> Tensor:
        return self.event.probability(self._by_leaf(states))

    def _by_leaf(self, values: Tensor) -> ByLeaf:
        return dict(zip(self._leaves, values, strict=True))


@dataclass(frozen=True)
class IndependentWays:
    """The `Dependence` of an event that happens in any of these ways, which share nothing."""

    linked: Sequence[Linked]
    others: Sequence[Event]

    def probability(self, of: ByLeaf, noise: ByLeaf) -> Tensor:
        each = [x.probability(of, noise) for x in self.linked]
        return AllOf(()).probability(each + [x.probability(of) for x in self.others])


@dataclass(frozen=True)
class Errors:
    """What links the errors of a model's outputs."""

    coupling: Tensor  # 2 x outputs x outputs
    lacking: Mapping[int, Hashable]  # the runs that lack each output, if any do
    _sides: dict[OutputEvent, Event] = field(default_factory=dict)

    def applied_to(self, event: FailureEvent, names: Sequence[str] | None = None) -> FailureEvent:
        """Return the event in which all the rows, or those of these names, know what links them."""
        wanted = set(event.rows if names is None else names) - {WORST_CASE}
        rows = {name: self._row(x) if name in wanted else x for name, x in event.rows.items()}
        later = event.deferred and self.applied_to(event.deferred, list(event.deferred.spec_rows))
        return replace(event, rows=rows, deferred=later)

    def _row(self, row: Row) -> Row:
        leaves = row.event.leaves
        if len(leaves) == 1 or not self._links(leaves).triu(1).any():
            return row
        # A leaf with two limits fails on either side, so it takes two variables to correlate it.
        event = self._one_sided(row.event)
        ways = ways_in(event)
        owners = torch.tensor([at for at, way in enumerate(ways) for _ in way.leaves])
        members = (owners[:, None] == torch.arange(len(ways))).double()
        graph = members.mT @ self._links(event.leaves).double() @ members
        count, labels = connected_components(graph.numpy(), directed=False)
        members_of = (np.flatnonzero(labels == group).tolist() for group in range(count))
        groups = [any_of([ways[at] for at in places]) for places in members_of]
        linked = [x for x in groups if self._links(x.leaves).triu(1).any()]
        dependence = IndependentWays(
            [Linked(x, self._correlations(x.leaves)) for x in linked],
            [x for x in groups if x not in linked],
        )
        return Row(event, dependence=dependence)

    def _links(self, leaves: Sequence[OutputEvent]) -> Tensor:
        """Mark the pairs of leaves that are correlated, `L x L`, on the CPU."""
        return (self._correlations(leaves).abs() > 1e-9).any(0).cpu()

    def _correlations(self, leaves: Sequence[OutputEvent]) -> Tensor:
        """Return the correlations of the variables whose large values make the leaves happen."""
        flags: dict[Hashable, int] = {None: 0}
        places = [flags.setdefault(self._flag(leaf), len(flags)) for leaf in leaves]
        codes, outputs = self.coupling.new_tensor(places), [leaf.output for leaf in leaves]
        of_outputs = self.coupling[:, outputs][..., outputs]
        found = of_outputs.where(codes == 0, 1) * (codes[:, None] == codes)
        if at_corners := [x.corner.errors[:, x.output] for x in leaves if x.corner]:
            vectors = torch.stack(at_corners, 1)
            found = found * (vectors @ vectors.mT)
        signs = codes.new_tensor([1 if x.specs[0].upper is not None else -1 for x in leaves])
        return found * signs * signs[:, None]

    def _flag(self, leaf: OutputEvent) -> Hashable:
        """Return what a flag is about, whatever its corner, or None for a leaf on a value."""
        if isinstance(leaf, MissingEvent):
            return frozenset(self.lacking.get(output) for output in leaf.outputs)
        return None if type(leaf) is OutputEvent else tuple(x.output for x in leaf.parts)

    def _one_sided(self, event: Event) -> Event:
        """Return the same event, with one limit in each leaf."""
        if isinstance(event, CombinedEvent):
            return replace(event, children=[self._one_sided(x) for x in event.children])
        assert isinstance(event, OutputEvent)
        if event not in self._sides and sum(len(spec.limits()) for spec in event.specs) > 1:
            self._sides[event] = any_of([_by_side(event, spec) for spec in event.specs])
        return self._sides.get(event, event)


def _by_side(leaf: OutputEvent, spec: Spec) -> Event:
    """Return the event that a leaf's output breaks this one spec, from a leaf for each limit."""
    lower, upper = (spec.upper, spec.lower) if spec.is_outside else (spec.lower, spec.upper)
    pairs = [(lower, None)] * (lower is not None) + [(None, upper)] * (upper is not None)
    specs = [Spec(*pair, output=spec.output, missing=spec.missing) for pair in pairs]
    sides = [replace(leaf, specs=(side,)) for side in specs]
    return CombinedEvent(AtLeast(1, specs), sides) if spec.is_outside else any_of(sides)
