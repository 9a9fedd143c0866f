"""The main job: the risk, the checks on it, and a verdict."""

from dataclasses import dataclass

import torch

from gprisk.errors import warn
from gprisk.risk import RiskDistribution, failure_risk
from gprisk.risk.caveats import too_few_runs
from gprisk.risk.setting import Setting
from gprisk.risk.survey import Survey
from gprisk.risk.sweep import Progress
from gprisk.study.crashes import CrashBounds
from gprisk.study.cross_checks import broken, drawn_from_laws, linear_risk
from gprisk.study.fitted import FittedStudy
from gprisk.study.learning import crash_model
from gprisk.study.runs import failed_runs_doubt
from gprisk.study.verdict import verdict


@dataclass(frozen=True)
class OutputCheck:
    """One output's risk, its model, and how well that predicts runs left out."""

    name: str
    risk: RiskDistribution
    model: dict[str, object]
    q2: float
    coverage: float


@dataclass(frozen=True)
class Assessment:
    study: FittedStudy
    risk: RiskDistribution
    outputs: list[OutputCheck]
    linear_risk: float | None
    failing_runs: int
    counted_risk: RiskDistribution | None  # None unless the runs look drawn from the laws
    crash_bounds: CrashBounds | None
    verdict: str
    warnings: tuple[str, ...]


def assess(study: FittedStudy, samples: int | None, progress: Progress | None) -> Assessment:
    model, inputs, specs = study.model, study.inputs, study.specs
    risk = failure_risk(model, inputs, specs, samples=samples, seed=study.seed, progress=progress)
    crashes = crash_model(study.runs, model.train_X.device)
    bounds = None
    if crashes is not None:
        bounds = crashes.bounds(
            Survey.weighted(Setting.of(model, inputs, specs), study.seed), risk.mean
        )
    doubts = warn([*study.file.doubts(), *failed_runs_doubt(study.runs, bounds)])
    check = model.validate()
    q2, coverage = (torch.as_tensor(x).tolist() for x in (check.q2, check.coverage(0.9)))
    columns = study.file.output_names, risk.per_spec, model.describe(), q2, coverage
    outputs = [OutputCheck(*each) for each in zip(*columns, strict=True)]
    X, Y = model.train_X.cpu(), model.train_Y.cpu()
    failing = int(broken(specs, Y).sum())
    counted = RiskDistribution.from_count(failing, len(X)) if drawn_from_laws(X, inputs) else None
    return Assessment(
        study=study,
        risk=risk,
        outputs=outputs,
        linear_risk=linear_risk(X, Y, inputs, specs, study.seed),
        failing_runs=failing,
        counted_risk=counted,
        crash_bounds=bounds,
        verdict=verdict(risk, too_few_runs(model), {output.name: output.q2 for output in outputs}),
        warnings=doubts + risk.warnings,
    )
