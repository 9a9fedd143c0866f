"""`gprisk assess`: the risk, the checks on it, and a verdict."""

import math
import warnings
from dataclasses import dataclass
from typing import Any

import torch

from gprisk.caveats import Caveat, warn
from gprisk.errors import ReliabilityWarning
from gprisk.losses import Absolute
from gprisk.models.core.validation import Validation
from gprisk.risk import RiskDistribution, failure_risk
from gprisk.risk.analyses.estimators import RiskEstimates, estimates_beside
from gprisk.risk.analyses.quantiles import OutputQuantile, output_quantile
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.policy import Sampling
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.active.crashes import CrashBounds, Unexplained
from gprisk.study.commands.cross_checks import drawn_from_laws, linear_risk
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.commands.verdict import Verdict, verdict


@dataclass(frozen=True)
class OutputCheck:
    """One output's risk, its model, and how well that predicts runs left out."""

    name: str
    risk: RiskDistribution
    model: dict[str, Any]
    q2: float
    coverage: float

    @property
    def is_judged_by_q2(self) -> bool:
        """Whether a low Q² would mean too few runs. Noise or a jump keeps it low with many."""
        kinds = {finding["kind"] for finding in self.model["findings"]} - {"not_measured"}
        return self.risk.noise == "none" and not kinds and not math.isnan(self.q2)


@dataclass(frozen=True)
class Questions:
    """What is asked beyond the risk: a decision at a cost ratio, and the limits for a yield."""

    cost_ratio: float | None = None
    wanted_yield: float | None = None


@dataclass(frozen=True)
class Assessment:
    """All that `gprisk assess` finds: the risk, its cross-checks, the verdict and any answers."""

    study: FittedStudy
    risk: RiskDistribution
    outputs: list[OutputCheck]
    validation: Validation
    linear_risk: float | None
    failing_runs: int
    decided_runs: int  # those that are known to be good or bad
    counted_risk: RiskDistribution | None  # None unless the runs look drawn from the laws
    crash_bounds: CrashBounds | None
    gate: float  # the interval's upper end, with the parts of unexplained failed runs as bad
    verdict: Verdict
    warnings: tuple[Caveat, ...]
    questions: Questions
    decision: float | None
    estimates: RiskEstimates | None  # if some input is measured
    limits: dict[str, dict[str, OutputQuantile]]  # by output, then "lower" or "upper"

    def riskiest(self, count: int) -> list[int]:
        """Return the places of the `count` specs that fail most often, the worst first."""
        risks = [output.risk.mean for output in self.outputs]
        return sorted(range(len(risks)), key=lambda at: -risks[at])[:count]

    @property
    def has_a_flag(self) -> bool:
        """Whether some output is pass/fail, of which a linear model says nothing."""
        return any(
            x["kind"] == "pass_fail" for each in self.outputs for x in each.model["findings"]
        )


def assess_study(
    study: FittedStudy,
    samples: int | None,
    progress: Progress | None,
    questions: Questions | None = None,
    executor: Any = None,
) -> Assessment:
    """Estimate a fitted study's risk, cross-check it, and answer the `questions`."""
    model, inputs, specs = study.model, study.inputs, study.specs
    questions = questions or Questions()
    loss = None if questions.cost_ratio is None else Absolute(under=questions.cost_ratio)
    options: dict[str, Any] = {"samples": samples, "seed": study.seed, "executor": executor}
    risk = failure_risk(model, inputs, specs, progress=progress, **options)
    estimates = (
        estimates_beside(risk, model, inputs, specs, loss, **options) if inputs.measured else None
    )
    problem = RiskProblem.of(model, inputs, specs)
    bounds, gate = Unexplained.of(problem, risk, Sampling(study.seed, samples=samples))
    caveats = warn(study.file.caveats())
    check = model.validate()
    q2, coverage = (torch.as_tensor(x).tolist() for x in (check.q2, check.coverage(0.9)))
    columns = study.file.output_names, risk.per_spec, model.describe(), q2, coverage
    outputs = [OutputCheck(*each) for each in zip(*columns, strict=True)]
    assert problem.model.runs is not None
    runs, system = problem.model.runs, problem.event.system
    is_asked = (runs.Y.isnan() == runs.gaps).all(-1)  # for every output
    X, Y = runs.X[is_asked].cpu(), runs.Y[is_asked].cpu()
    is_complete, fails = ~Y.isnan().any(-1), system.fails(Y)
    is_decided = fails | ~Y[:, problem.lacking("unknown", "ignore")].isnan().any(-1)
    failing, decided = int(fails.sum()), int(is_decided.sum())
    counted = RiskDistribution.from_count(failing, decided) if drawn_from_laws(X, inputs) else None
    return Assessment(
        study=study,
        risk=risk,
        outputs=outputs,
        validation=check,
        linear_risk=linear_risk(X[is_complete], Y[is_complete], inputs, system, study.seed),
        failing_runs=failing,
        decided_runs=decided,
        counted_risk=counted,
        crash_bounds=bounds,
        gate=gate,
        verdict=verdict(risk, {x.name: x.q2 for x in outputs if x.is_judged_by_q2}, gate),
        warnings=caveats + risk.warnings,
        questions=questions,
        decision=None if loss is None else risk.decide(loss),
        estimates=estimates,
        limits={} if questions.wanted_yield is None else _limits(study, questions.wanted_yield),
    )


def _limits(study: FittedStudy, wanted: float) -> dict[str, dict[str, OutputQuantile]]:
    """Return the limits at which each spec, on its own, has the `wanted` yield.

    A spec with two limits loses equally many parts at each.
    """
    found = {}
    for name, entry in study.file.content.specs.items():
        sides = [side for side in ("lower", "upper") if getattr(entry, side) is not None]
        tail = (1 - wanted) / max(len(sides), 1)
        levels = {side: tail if side == "lower" else 1 - tail for side in sides}
        with warnings.catch_warnings():  # they would be about limits that the study does not have
            warnings.simplefilter("ignore", ReliabilityWarning)
            found[name] = {
                side: output_quantile(
                    study.model, study.inputs, level, output=name, seed=study.seed
                )
                for side, level in levels.items()
            }
    return found
