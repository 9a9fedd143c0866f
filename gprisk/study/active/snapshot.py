"""What a study knows after some number of runs."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.models.process.fitting import refit
from gprisk.risk import RiskDistribution, Spec
from gprisk.risk.events.responses import Surrogate
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.problem import RiskProblem
from gprisk.study.active.crashes import CrashBounds, CrashModel
from gprisk.study.active.stopping import Step
from gprisk.study.tables.runs import Run, failed_runs_doubt

FEW_SAMPLES, SAMPLES = 2**13, 2**15
"""A step takes the first number of points while their error is far below the model's."""


@dataclass(frozen=True, repr=False, eq=False)
class StudyRisk(RiskDistribution):
    """A study's risk.

    Attributes:
        stop_reason: Why `Study.run` ended: "relative_width" or "max_runs"; None outside it.
        crash_bounds: The risk with the region where runs fail counted as good, and as bad.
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


def crash_model(runs: Sequence[Run], device: torch.device) -> CrashModel | None:
    if not any(run.failed for run in runs):
        return None
    X, Y = as_tensors(runs, device)
    return CrashModel(X, Y.isnan().any(-1))


@dataclass(frozen=True)
class Snapshot:
    runs: Sequence[Run]
    model: StudentProcess
    warm_start: Any  # plain lists, for the next fit
    integrator: Integrator
    risk: RiskDistribution
    step: Step
    crashes: CrashModel | None

    @classmethod
    def of(
        cls,
        runs: Sequence[Run],
        inputs: Inputs,
        specs: Sequence[Spec],
        options: dict[str, Any],
        warm_start: Any,
    ) -> Self:
        model, warm_start = refit(
            *as_tensors([run for run in runs if not run.failed]), warm_start, **options
        )
        integrator = Integrator.weighted(
            RiskProblem.of(model, inputs, specs), (options["seed"] + len(runs)) % 2**63
        )
        tally = integrator.tally(range(FEW_SAMPLES))
        estimate = integrator.estimates(tally)[0][0]
        if estimate.sampling_std() > estimate.model_std() / 10:
            tally += integrator.tally(range(FEW_SAMPLES, SAMPLES))
        risk = integrator.distribution(tally)
        step = Step(len(runs), risk.mean, *risk.interval(0.9))
        return cls(
            runs, model, warm_start, integrator, risk, step, crash_model(runs, model.train_X.device)
        )

    @property
    def saw_both_sides(self) -> bool:
        """Whether some run fails a spec and some run passes them all."""
        response = self.integrator.problem.response
        assert isinstance(response, Surrogate)
        fails = response.runs_fail()
        return bool(fails.any() and not fails.all())

    def result(self, stop_reason: str | None, doubts: Sequence[str] = ()) -> StudyRisk:
        bounds = self.crashes.bounds(self.integrator, self.risk.mean) if self.crashes else None
        # No run can lessen the doubt about measured inputs, so it joins in only here.
        integrator = self.integrator.with_law_draws()
        risk = (
            integrator.distribution(integrator.tally(range(SAMPLES)))
            if integrator.laws
            else self.risk
        )
        parts = {field.name: getattr(risk, field.name) for field in fields(risk)}
        parts["regions"] = integrator.regions()
        parts["warnings"] = (*risk.warnings, *failed_runs_doubt(self.runs, bounds), *doubts)
        return StudyRisk(**parts, stop_reason=stop_reason, crash_bounds=bounds)
