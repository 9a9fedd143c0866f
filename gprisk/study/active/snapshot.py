"""What a study knows after some number of runs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models import StudentProcess
from gprisk.models.entry.fitting import refit
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.risk import RiskDistribution
from gprisk.risk.events.combinations import Specs
from gprisk.risk.events.event import SYSTEM, row_at
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.policy import (
    FIRST_SAMPLES,
    LAW_DRAWS,
    Sampling,
    integrate,
    integrate_roughly,
)
from gprisk.risk.sampling.results import risk_of_tally
from gprisk.risk.sampling.tally import Tally
from gprisk.study.active.columns import RunColumns
from gprisk.study.active.crashes import CrashBounds, Unexplained
from gprisk.study.active.stopping import Step
from gprisk.study.campaign.runs import unmeasured_in
from gprisk.study.tables.runs import Run


def near_failures(seed: int) -> Sampling:
    """Return the sampling of a study's step, whose points are candidates for its next runs too.

    No run can lessen the uncertainty about measured inputs, so a step leaves it out.
    """
    return Sampling(seed, "rare", FIRST_SAMPLES, law_draws=0)


@dataclass(frozen=True, repr=False, eq=False)
class StudyRisk(RiskDistribution):
    """A study's risk.

    Attributes:
        stop_reason: Why `Study.run` ended: "relative_width" or "max_runs"; None outside it.
        crash_bounds: The risk with the region where runs fail counted as good, and as bad,
            unless no run has failed or the specs say what a missing value means.
    """

    stop_reason: str | None = None
    crash_bounds: CrashBounds | None = None

    def to_dict(self) -> dict[str, Any]:
        bounds = self.crash_bounds and self.crash_bounds._asdict()
        return super().to_dict() | {"stop_reason": self.stop_reason, "crash_bounds": bounds}

    def __repr__(self) -> str:
        reason = f", stopped by {self.stop_reason})" if self.stop_reason else ")"
        return super().__repr__()[:-1] + reason


def as_tensors(runs: Sequence[Run], device: torch.device | None = None) -> tuple[Tensor, Tensor]:
    """Return X and Y of `runs`, of which there is at least one."""
    X = torch.tensor([run.inputs for run in runs], dtype=torch.float64, device=device)
    return X, torch.tensor([run.outputs for run in runs], dtype=torch.float64, device=device)


def fit_runs(
    runs: Sequence[Run], warm_start: Any, told: Collection[int] = (), **options: Any
) -> tuple[StudentProcess, Any]:
    """Run `refit`, so that the model's warnings know the source of each run.

    The study has chosen all the journal's runs, but for the entries that it was `told`.
    """
    X, Y = as_tensors(runs)
    model, warm_start = refit(X, Y, warm_start, **options)
    model.unsteered = X[[run.entry is None or run.entry in told for run in runs]]
    if isinstance(model, PiecewiseProcess):
        model.run_names = [run.source for run in runs]
        if any(gaps := list(map(unmeasured_in, runs))):
            model.explained = {0: model.explained[0].never_measuring(gaps)}
    return model, warm_start


@dataclass(frozen=True)
class Snapshot:
    """The model of these runs, and the risk that it gives."""

    runs: Sequence[Run]
    model: StudentProcess
    warm_start: Any  # plain lists, for the next fit
    integrator: Integrator
    tally: Tally
    step: Step

    @classmethod
    def of(
        cls,
        runs: Sequence[Run],
        told: Collection[int],
        columns: RunColumns,
        specs: Specs,
        options: dict[str, Any],
        warm_start: Any,
    ) -> Self:
        """Fit the model to the runs, and estimate the risk. `options` are those of `fit`."""
        model, warm_start = fit_runs(runs, warm_start, told, **options)
        problem = RiskProblem.of(model, columns.inputs, specs, corners=columns.corners)
        seed = (options["seed"] + len(runs)) % 2**63
        integrator, tally = integrate_roughly(problem, near_failures(seed))
        risk = RiskDistribution(integrator.rows(tally)[SYSTEM], problem.device)
        step = Step(len(runs), risk.mean, *risk.interval(0.9))
        return cls(runs, model, warm_start, integrator, tally, step)

    @property
    def corner_risks(self) -> list[float]:
        """The mean risk at each corner, or else that of the study alone."""
        corners = self.integrator.problem.event.corners
        rows = self.integrator.rows(self.tally) if corners else {}
        return [float(rows[row_at(name)].asked.share()) for name in corners] or [self.step.mean]

    @property
    def saw_both_sides(self) -> bool:
        """Whether some run fails a spec and some run passes them all."""
        fails = self.integrator.problem.failing_runs()
        return fails is not None and bool(fails.any() and not fails.all())

    def result(self, stop_reason: str | None, caveats: Sequence[Caveat] = ()) -> StudyRisk:
        """Return the step's risk in full: with measured laws, each spec, and all its warnings."""
        integrator, tally = self.integrator, self.tally
        sampling = replace(near_failures(integrator.seed), law_draws=LAW_DRAWS)
        if integrator.problem.inputs.measured:
            integrator, tally = integrate(integrator.problem, sampling)
        risk = risk_of_tally(integrator, tally, sampling)
        bounds = Unexplained.of(integrator.problem, risk, sampling).bounds
        parts = {field.name: getattr(risk, field.name) for field in fields(risk)}
        parts["warnings"] = (*risk.warnings, *caveats)
        return StudyRisk(**parts, stop_reason=stop_reason, crash_bounds=bounds)
