"""From the estimates of a failure event's rows to a `RiskDistribution`, with its warnings."""

from dataclasses import replace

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

    def of_row(name: str) -> RiskDistribution:
        noise = problem.failure.noise(name).treatment
        return RiskDistribution(rows[name], problem.device, noise=noise)

    system, event = of_row(SYSTEM), problem.event
    specs = tuple(
        replace(of_row(name), warnings=tuple(spec_caveats(problem, spec, rows[name].pointwise)))
        for name, spec in event.spec_rows.items()
    )
    caveats = (
        *problem_caveats(problem, sampling),
        *estimate_caveats(problem, system, rows[SYSTEM]),
        *(each for spec in specs for each in spec.warnings if each.code == "spec_unresolved"),
    )
    worst_case = of_row(WORST_CASE) if WORST_CASE in rows else None
    return replace(
        system, _worst_case=worst_case, _specs=specs, warnings=tuple(dict.fromkeys(caveats))
    )


def risk_of_tally(integrator: Integrator, tally: Tally, sampling: Sampling) -> RiskDistribution:
    """Return the risk of one study, with every spec resolved, and with its failure regions."""
    problem = integrator.problem
    rows = with_specs_resolved(integrator.rows(tally, sampling.cells), problem, sampling)
    risk = risk_of_rows(problem, with_yield_resolved(rows, problem, sampling), sampling)
    caveats = *risk.warnings, *sample_caveats(integrator, tally)
    return replace(risk, warnings=caveats, regions=integrator.regions())
