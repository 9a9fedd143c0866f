"""From the estimates of a failure event's rows to a `RiskDistribution`, with its warnings."""

import copy
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gprisk.caveats import Caveat, of_groups
from gprisk.risk.events.event import SYSTEM, WORST_CASE, row_at
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec
from gprisk.risk.sampling.caveats import (
    estimate_caveats,
    naming_studies,
    problem_caveats,
    sample_caveats,
    spec_caveats,
)
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import RowEstimate
from gprisk.risk.sampling.integrator import Integrator, Rows
from gprisk.risk.sampling.policy import (
    Sampling,
    with_corners_resolved,
    with_specs_resolved,
    with_yield_resolved,
)
from gprisk.risk.sampling.tally import Tally
from gprisk.studies import plain_label, shown_labels

MOST_TEXTS = 3
"""A result of groups has so many different warnings of one code. Each group has all its own."""

Members = Mapping[Hashable, RiskDistribution | None]
"""Each group's risk by its label, or None if it could not be fitted."""


def risk_of_rows(problem: RiskProblem, rows: Rows, sampling: Sampling) -> RiskDistribution:
    """Return the risk of one study or of a batch. Its warnings are kept, but not yet issued."""

    system, beside = _of_row(problem, rows, SYSTEM), _beside(problem, rows)
    caveats = (
        *problem_caveats(problem, sampling),
        *estimate_caveats(problem, system, rows[SYSTEM], bool(sampling.paths)),
        *(
            each
            for spec in beside.specs
            for each in spec.warnings
            if each.code == "spec_unresolved"
        ),
    )
    corners = {name: _of_corner(problem, rows, name) for name in problem.event.corners}
    return replace(
        system, _beside=beside, per_corner=corners, warnings=naming_studies(problem, caveats)
    )


def risk_of_tally(integrator: Integrator, tally: Tally, sampling: Sampling) -> RiskDistribution:
    """Return the risk of one study, with every spec resolved, and with its failure regions."""
    problem = integrator.problem
    rows = with_specs_resolved(integrator.rows(tally, sampling.cells), problem, sampling)
    rows = with_corners_resolved(rows, problem, sampling)
    risk = risk_of_rows(problem, with_yield_resolved(rows, problem, sampling), sampling)
    caveats = *risk.warnings, *sample_caveats(integrator, tally)
    if problem.event.deferred:
        kept = replace(problem, model=copy.deepcopy(problem.model))  # the user's may yet change
        later = LaterRows(replace(integrator, problem=kept), sampling.cells)
        corners = {k: replace(x, _beside=Deferred(later, k)) for k, x in risk.per_corner.items()}
        risk = replace(risk, _beside=Deferred(later), per_corner=corners)
    return replace(risk, warnings=caveats, regions=integrator.regions())


def risk_of_groups(members: Members, faults: Mapping[Hashable, str]) -> RiskDistribution:
    """Return the risks of groups as one batch. `faults` say why some of them have none."""
    risk = GroupRisks.of(members)
    if not faults:
        return risk
    label, fault = next(iter(faults.items()))
    text = (
        f"{len(faults)} of {len(members)} groups could not be fitted ({shown_labels(list(faults))})"
        f": their risk is NaN. In {shown_labels([label])}: {fault}"
    )
    caveat = Caveat("studies_not_fitted", text).about(np.array([x in faults for x in members]))
    return replace(risk, warnings=(caveat, *risk.warnings))


@dataclass(frozen=True, repr=False, eq=False)
class GroupRisks(RiskDistribution):
    """The risks of groups that were integrated one by one. It keeps each one's whole result."""

    _members: Members = field(kw_only=True)

    @classmethod
    def of(cls, members: Members) -> "GroupRisks":
        known = {label: own for label, own in members.items() if own is not None}
        first, noises = next(iter(known.values())), {own.noise for own in known.values()}
        caveats = ((label, x) for label, own in known.items() for x in own.warnings)
        nobody = np.zeros(len(members), bool)  # each group that has a result has its own warnings
        return cls(
            RowEstimate.stacked([own._row if own else None for own in members.values()]),
            first._device,
            BesideGroups(members) if first._beside else None,
            min(noises),  # "counted" or "excluded" if it is so in any group
            tuple(x.about(nobody) for x in of_groups(caveats, MOST_TEXTS)),
            per_corner={name: _at_corner(members, name) for name in first.per_corner},
            _members=members,
        )

    @cached_property
    def labels(self) -> tuple[Hashable, ...]:
        return tuple(self._members)

    @property
    def samples(self) -> int:
        """The most points over which any group's risk was integrated."""
        return max(own.samples for own in self._members.values() if own is not None)

    def at(self, alpha: float) -> RiskDistribution:
        return _each(self._members, lambda own: own.at(alpha))

    def to_dict(self) -> dict[str, Any]:
        return {"labels": [plain_label(label) for label in self.labels]} | super().to_dict()

    def __repr__(self) -> str:
        whole = super().__repr__()
        return f"{whole[:-1]}, groups {shown_labels(self.labels)})"

    @cached_property
    def _in_order(self) -> list[RiskDistribution | None]:
        return list(self._members.values())

    def _of_study(self, at: int) -> RiskDistribution:
        return self._in_order[at] or super()._of_study(at)


@dataclass(frozen=True)
class BesideGroups:
    """The risks beside the system's, in each group. They are gathered on first use."""

    members: Members

    @cached_property
    def specs(self) -> tuple[RiskDistribution, ...]:
        first = next(own for own in self.members.values() if own is not None)
        if first.per_spec[0] is first:
            return ()
        return tuple(map(self._of_spec, range(len(first.per_spec))))

    @cached_property
    def worst_case(self) -> RiskDistribution:
        return _each(self.members, lambda own: own.worst_case)

    def _of_spec(self, at: int) -> RiskDistribution:
        return _each(self.members, lambda own: own.per_spec[at])


def _at_corner(members: Members, corner: str) -> GroupRisks:
    return _each(members, lambda own: own.per_corner[corner])


def _each(members: Members, part: Callable[[RiskDistribution], RiskDistribution]) -> GroupRisks:
    """Return the batch of one part of each group's result."""
    return GroupRisks.of({label: own and part(own) for label, own in members.items()})


@dataclass(frozen=True)
class LaterRows:
    """The rows that an event has deferred, which are worked out once."""

    integrator: Integrator
    cells: np.ndarray  # the weights of α's cells

    @cached_property
    def found(self) -> tuple[RiskProblem, Rows]:
        return self.integrator.problem.with_all_rows(), self.integrator.deferred_rows(self.cells)


@dataclass(frozen=True)
class Deferred:
    """The risks beside the system's, for an event that has deferred them. It works on first use."""

    rows: LaterRows
    corner: str | None = None

    @property
    def specs(self) -> tuple[RiskDistribution, ...]:
        return self._found.specs

    @property
    def worst_case(self) -> RiskDistribution | None:
        return self._found.worst_case

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        """Pickle the figures, and not the model."""
        return Found, tuple(self._found)

    @cached_property
    def _found(self) -> "Found":
        return _beside(*self.rows.found, self.corner)


class Found(NamedTuple):
    """The risks beside the system's."""

    specs: tuple[RiskDistribution, ...]
    worst_case: RiskDistribution | None


def _beside(problem: RiskProblem, rows: Rows, corner: str | None = None) -> Found:
    """Return each spec's risk, at any corner or at this one."""
    place = "" if corner is None else f' at the corner "{corner}"'
    specs = tuple(
        _of_part(problem, rows, name if corner is None else row_at(corner, name), spec, place)
        for name, spec in problem.event.spec_rows.items()
    )
    has_bound = corner is None and WORST_CASE in rows
    return Found(specs, _of_row(problem, rows, WORST_CASE) if has_bound else None)


def _of_corner(problem: RiskProblem, rows: Rows, corner: str) -> RiskDistribution:
    own = _of_part(problem, rows, row_at(corner), None, f' at the corner "{corner}"')
    return replace(own, _beside=_beside(problem, rows, corner))


def _of_part(
    problem: RiskProblem, rows: Rows, name: str, spec: Spec | None, place: str
) -> RiskDistribution:
    caveats = spec_caveats(problem, spec, rows[name].pointwise, place)
    return replace(_of_row(problem, rows, name), warnings=naming_studies(problem, caveats))


def _of_row(problem: RiskProblem, rows: Rows, name: str) -> RiskDistribution:
    noise = problem.failure.noise(name).treatment
    return RiskDistribution(rows[name], problem.device, noise=noise)
