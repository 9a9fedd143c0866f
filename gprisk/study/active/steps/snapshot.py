"""What a study knows after some number of runs."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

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
from gprisk.study.active.steps.kept import KeptSearch
from gprisk.study.active.steps.stopping import GoalStep, Step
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
        stop_reason: Why `Study.run` ended: "relative_width" or "max_runs", or with a goal also
            "optimum" or "no_feasible_design". It is None outside `run`.
        crash_bounds: The risk with the region where runs fail counted as good, and as bad,
            unless no run has failed or the specs say what a missing value means.
    """

    stop_reason: str | None = None
    crash_bounds: CrashBounds | None = None

    @classmethod
    def of(
        cls, risk: RiskDistribution, problem: RiskProblem, sampling: Sampling, reason: str | None
    ) -> Self:
        parts = {each.name: getattr(risk, each.name) for each in fields(risk)}
        bounds = Unexplained.of(problem, risk, sampling).bounds
        return cls(**parts, stop_reason=reason, crash_bounds=bounds)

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


class Fit(NamedTuple):
    """The model of a study's runs."""

    runs: Sequence[Run]
    model: StudentProcess
    warm_start: Any  # plain lists, for the next fit
    seed: int  # the study's

    @property
    def step_seed(self) -> int:
        """A seed of its own for each number of runs."""
        return (self.seed + len(self.runs)) % 2**63


@dataclass(frozen=True)
class Snapshot:
    """A model, and the risk that it gives."""

    fit: Fit
    integrator: Integrator
    tally: Tally
    step: Step | GoalStep
    kept: KeptSearch | None = field(default=None, kw_only=True)  # for the next step

    @classmethod
    def of(cls, fit: Fit, columns: RunColumns, specs: Specs, kept: KeptSearch | None) -> "Snapshot":
        """Return the snapshot of a fit. The `kept` search of an earlier one serves, if it may."""
        problem = RiskProblem.of(fit.model, columns.inputs, specs, corners=columns.corners)
        return Snapshot._of_problem(fit, problem, kept)

    @classmethod
    def _of_problem(cls, fit: Fit, problem: RiskProblem, kept: KeptSearch | None) -> "Snapshot":
        search = kept and kept.for_problem(problem, len(fit.runs))
        integrator, tally = integrate_roughly(problem, near_failures(fit.step_seed), search)
        risk = RiskDistribution(integrator.rows(tally)[SYSTEM], problem.device)
        step = Step(len(fit.runs), risk.mean, *risk.interval(0.9))
        if kept is None or search is None:
            kept = KeptSearch.of(integrator, step)
        elif not kept.lower <= step.mean <= kept.upper:
            return cls._of_problem(fit, problem, None)
        return Snapshot(fit, integrator, tally, step, kept=kept)

    @cached_property
    def afresh(self) -> "Snapshot":
        """The snapshot by a search of its own, which is this one unless it took an older search."""
        if self.kept is None or self.kept.runs == self.step.runs:
            return self
        return self._of_problem(self.fit, self.integrator.problem, None)

    @property
    def shown_step(self) -> Step | GoalStep:
        """The step by a search of its own, if a `result` has made one, and else as it is."""
        return self.afresh.step if "afresh" in vars(self) else self.step

    @property
    def model(self) -> StudentProcess:
        return self.fit.model

    @property
    def watched(self) -> Sequence[Integrator]:
        """The integrators of the risks that the next runs should make surer."""
        return (self.integrator,)

    @property
    def risk_that_matters(self) -> float:
        """Failures that are far rarer than this are not worth a run."""
        return self.step.mean

    @property
    def corner_risks(self) -> list[float]:
        """The mean risk at each corner, or else that of the study alone."""
        corners = self.integrator.problem.event.corners
        rows = self.integrator.rows(self.tally) if corners else {}
        return [float(rows[row_at(name)].asked.share()) for name in corners] or [self.step.mean]

    @property
    def stop_reason(self) -> str:
        """The reason that a study gives if its rule stops it here."""
        return "relative_width"

    @property
    def is_confirmed(self) -> bool:
        """Whether a study may stop here: some run fails a spec, and some run passes them all."""
        fails = self.integrator.problem.failing_runs()
        return fails is not None and bool(fails.any() and not fails.all())

    @property
    def sampling(self) -> Sampling:
        """That of a result, which has the uncertainty about measured laws."""
        return replace(near_failures(self.integrator.seed), law_draws=LAW_DRAWS)

    def result(self, stop_reason: str | None, caveats: Sequence[Caveat] = ()) -> StudyRisk:
        """Return the step's risk in full: with measured laws, each spec, and all its warnings."""
        if self.integrator.problem.inputs.measured:
            integrator, tally = integrate(self.integrator.problem, self.sampling)
        else:
            integrator, tally = self.afresh.integrator, self.afresh.tally
        risk = risk_of_tally(integrator, tally, self.sampling)
        risk = replace(risk, warnings=(*risk.warnings, *caveats))
        return StudyRisk.of(risk, integrator.problem, self.sampling, stop_reason)
