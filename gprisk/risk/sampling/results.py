"""From the estimates of a failure event's rows to a `RiskDistribution`, with its warnings."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from gprisk.risk.events.event import SYSTEM, WORST_CASE, row_at
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec
from gprisk.risk.sampling.caveats import (
    estimate_caveats,
    problem_caveats,
    sample_caveats,
    spec_caveats,
)
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.integrator import Integrator, Rows
from gprisk.risk.sampling.policy import (
    Sampling,
    with_corners_resolved,
    with_specs_resolved,
    with_yield_resolved,
)
from gprisk.risk.sampling.tally import Tally


def risk_of_rows(problem: RiskProblem, rows: Rows, sampling: Sampling) -> RiskDistribution:
    """Return the risk of one study or of a batch. Its warnings are kept, but not yet issued."""

    system, beside = _of_row(problem, rows, SYSTEM), _beside(problem, rows)
    caveats = (
        *problem_caveats(problem, sampling),
        *estimate_caveats(problem, system, rows[SYSTEM]),
        *(
            each
            for spec in beside.specs
            for each in spec.warnings
            if each.code == "spec_unresolved"
        ),
    )
    corners = {name: _of_corner(problem, rows, name) for name in problem.event.corners}
    return replace(
        system, _beside=beside, per_corner=corners, warnings=tuple(dict.fromkeys(caveats))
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
        later = LaterRows(replace(integrator, problem=kept))
        corners = {k: replace(x, _beside=Deferred(later, k)) for k, x in risk.per_corner.items()}
        risk = replace(risk, _beside=Deferred(later), per_corner=corners)
    return replace(risk, warnings=caveats, regions=integrator.regions())


@dataclass(frozen=True)
class LaterRows:
    """The rows that an event has deferred, which are worked out once."""

    integrator: Integrator

    @cached_property
    def found(self) -> tuple[RiskProblem, Rows]:
        return self.integrator.problem.with_all_rows(), self.integrator.deferred_rows()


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
    return replace(_of_row(problem, rows, name), warnings=tuple(caveats))


def _of_row(problem: RiskProblem, rows: Rows, name: str) -> RiskDistribution:
    noise = problem.failure.noise(name).treatment
    return RiskDistribution(rows[name], problem.device, noise=noise)
