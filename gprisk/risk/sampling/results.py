"""From the estimates of a failure event's rows to a `RiskDistribution`, with its warnings."""

import copy
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from gprisk.risk.events.event import SYSTEM, WORST_CASE
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.caveats import (
    estimate_caveats,
    problem_caveats,
    sample_caveats,
    spec_caveats,
)
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.integrator import Integrator, Rows
from gprisk.risk.sampling.policy import Sampling, with_specs_resolved, with_yield_resolved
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
    return replace(system, _beside=beside, warnings=tuple(dict.fromkeys(caveats)))


def risk_of_tally(integrator: Integrator, tally: Tally, sampling: Sampling) -> RiskDistribution:
    """Return the risk of one study, with every spec resolved, and with its failure regions."""
    problem = integrator.problem
    rows = with_specs_resolved(integrator.rows(tally, sampling.cells), problem, sampling)
    risk = risk_of_rows(problem, with_yield_resolved(rows, problem, sampling), sampling)
    caveats = *risk.warnings, *sample_caveats(integrator, tally)
    if problem.event.deferred:
        kept = replace(problem, model=copy.deepcopy(problem.model))  # the user's may yet change
        risk = replace(risk, _beside=Deferred(replace(integrator, problem=kept)))
    return replace(risk, warnings=caveats, regions=integrator.regions())


@dataclass(frozen=True)
class Deferred:
    """The risks beside the system's, for an event that has deferred them. It works on first use."""

    integrator: Integrator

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
        return _beside(self.integrator.problem.with_all_rows(), self.integrator.deferred_rows())


class Found(NamedTuple):
    """The risks beside the system's."""

    specs: tuple[RiskDistribution, ...]
    worst_case: RiskDistribution | None


def _beside(problem: RiskProblem, rows: Rows) -> Found:
    specs = tuple(
        replace(
            _of_row(problem, rows, name),
            warnings=tuple(spec_caveats(problem, spec, rows[name].pointwise)),
        )
        for name, spec in problem.event.spec_rows.items()
    )
    return Found(specs, _of_row(problem, rows, WORST_CASE) if WORST_CASE in rows else None)


def _of_row(problem: RiskProblem, rows: Rows, name: str) -> RiskDistribution:
    noise = problem.failure.noise(name).treatment
    return RiskDistribution(rows[name], problem.device, noise=noise)
