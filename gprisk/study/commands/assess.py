"""`gprisk assess`: the risk, the checks on it, and a verdict."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import torch

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError, ReliabilityWarning
from gprisk.losses import Absolute
from gprisk.models.core.validation import Validation
from gprisk.risk import RiskDistribution, Spec, failure_risk
from gprisk.risk.analyses.estimators import RiskEstimates, estimates_beside
from gprisk.risk.analyses.quantiles import OutputQuantile, output_quantile
from gprisk.risk.events.combinations import as_specs, each_spec
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.estimate import Estimate, YieldEstimate
from gprisk.risk.sampling.policy import Sampling
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.active.crashes import CrashBounds, Unexplained
from gprisk.study.commands.appraisal.capability import Capability, output_values
from gprisk.study.commands.appraisal.counting import PlainCount, drawn_from_laws
from gprisk.study.commands.appraisal.cross_checks import linear_risk
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.commands.verdict import Verdict, design_verdict, verdict

MOST_CAPABILITIES = 12
"""Only so many of the riskiest outputs get a distribution and a Cpk, which take paths of each."""


@dataclass(frozen=True)
class OutputCheck:
    """One output's risk and capability, its model, and how well that predicts runs left out."""

    name: str
    spec: Spec
    risk: RiskDistribution  # of breaking the spec at any corner
    at_corner: dict[str, RiskDistribution]
    model: dict[str, Any]
    q2: float
    coverage: float
    capabilities: tuple[Capability, ...] = ()  # one for each corner, or one in all

    @property
    def capability(self) -> Capability | None:
        """That of the worst corner, if there are corners."""
        return next(iter(self.worst_first()), None)

    def worst_first(self) -> list[Capability]:
        """Return the capabilities from the lowest Cpk up, or else from the highest risk down."""

        def order(own: Capability) -> tuple[float, float]:
            risk = self.risk if own.corner is None else self.at_corner[own.corner]
            return math.inf if own.cpk is None else own.cpk, -risk.mean

        return sorted(self.capabilities, key=order)

    def capability_at(self, corner: str) -> Capability | None:
        return next((own for own in self.capabilities if own.corner == corner), None)

    @property
    def is_flag(self) -> bool:
        return any(finding["kind"] == "pass_fail" for finding in self.model["findings"])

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
    count: PlainCount | None  # None unless the runs look drawn from the laws
    crash_bounds: CrashBounds | None
    gate: float  # the `bound`, with the parts of unexplained failed runs as bad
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
    def bound(self) -> float:
        """The upper end of the risk's 90% interval, or the figure that a design's target limits."""
        optimum = self.study.optimum
        return optimum.risk_bound if optimum else self.risk.interval(0.9)[1]

    @property
    def is_foregone(self) -> bool:
        """Whether the model foresees no bad part or no good one, so that it has only a bound."""
        mean = self.risk.mean
        return bool(mean <= Estimate.NEGLIGIBLE or 1 - mean <= YieldEstimate.NEGLIGIBLE)

    @property
    def has_a_flag(self) -> bool:
        """Whether some output is pass/fail, of which a linear model says nothing."""
        return any(output.is_flag for output in self.outputs)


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
    if len(study.corners or ()) > 1 and (questions.wanted_yield or 1) <= 0.5:
        raise InputError(
            f"--limits-for {questions.wanted_yield:g}: with corners, give a yield above 0.5."
        )
    loss = None if questions.cost_ratio is None else Absolute(under=questions.cost_ratio)
    options: dict[str, Any] = {"samples": samples, "seed": study.seed, "executor": executor}
    options["corners"] = study.corners
    if (optimum := study.optimum) is None:
        risk = failure_risk(model, inputs, specs, progress=progress, **options)
    else:
        risk = replace(optimum.risk, warnings=warn(optimum.warnings))
    estimates = (
        estimates_beside(risk, model, inputs, specs, loss, **options) if inputs.measured else None
    )
    problem = RiskProblem.of(model, inputs, specs, corners=study.corners)
    bounds, gate = Unexplained.of(problem, risk, Sampling(study.seed, samples=samples))
    caveats = warn(study.file.caveats())
    check = model.validate()
    outputs = _with_capabilities(_outputs(study, risk, check), study, problem)
    assert problem.model.runs is not None
    runs, system = problem.model.runs, problem.event.system
    is_asked = (runs.Y.isnan() == runs.gaps).all(-1)  # for every output
    X, Y = runs.X[is_asked].cpu(), runs.Y[is_asked].cpu()
    is_complete, fails = ~Y.isnan().any(-1), system.fails(Y)
    is_decided = fails | ~Y[:, problem.lacking("unknown", "ignore")].isnan().any(-1)
    failing, decided = int(fails.sum()), int(is_decided.sum())
    # A few chosen runs pass the tests of the laws, but may be all of those that fail.
    is_steered = runs.unsteered is not None and len(runs.unsteered) < len(runs.X)
    may_be_a_sample = decided > 0 and not (study.corners or optimum or is_steered)
    is_a_sample = may_be_a_sample and drawn_from_laws(X, inputs)
    linear = None if optimum else linear_risk(X[is_complete], Y[is_complete], problem, study)
    q2 = {x.name: x.q2 for x in outputs if x.is_judged_by_q2}
    return Assessment(
        study=study,
        risk=risk,
        outputs=outputs,
        validation=check,
        linear_risk=linear,
        failing_runs=failing,
        decided_runs=decided,
        count=PlainCount(failing, decided) if is_a_sample else None,
        crash_bounds=bounds,
        gate=optimum.risk_bound + max(gate - risk.interval(0.9)[1], 0) if optimum else gate,
        verdict=design_verdict(optimum, q2, gate) if optimum else verdict(risk, q2, gate),
        warnings=caveats + risk.warnings,
        questions=questions,
        decision=None if loss is None else risk.decide(loss),
        estimates=estimates,
        limits={} if questions.wanted_yield is None else _limits(study, questions.wanted_yield),
    )


def _outputs(study: FittedStudy, risk: RiskDistribution, check: Validation) -> list[OutputCheck]:
    """Return the outputs in the model's order. A system has their specs in an order of its own."""
    specs = list(each_spec(as_specs(study.specs)))
    places = {spec.output: at for at, spec in enumerate(specs)}
    q2, coverage = (torch.as_tensor(x).tolist() for x in (check.q2, check.coverage(0.9)))
    found = []
    for name, model, fit, held in zip(
        study.file.output_names, study.model.describe(), q2, coverage, strict=True
    ):
        at = places[name]
        at_corner = {corner: own.per_spec[at] for corner, own in risk.per_corner.items()}
        found.append(OutputCheck(name, specs[at], risk.per_spec[at], at_corner, model, fit, held))
    return found


def _with_capabilities(
    outputs: list[OutputCheck], study: FittedStudy, problem: RiskProblem
) -> list[OutputCheck]:
    """Add the riskiest outputs' capabilities. There are none if no law varies the parts."""
    if study.file.lawless or not problem.varies:
        return outputs
    found = list(outputs)
    for at in sorted(range(len(found)), key=lambda x: -found[x].risk.mean)[:MOST_CAPABILITIES]:
        output, each = found[at], []
        for corner, values in output_values(problem, at, study.seed):
            risk = output.risk if corner is None else output.at_corner[corner]
            each.append(Capability.of(values, output.spec, risk, corner, is_flag=output.is_flag))
        found[at] = replace(output, capabilities=tuple(filter(None, each)))
    return found


def _limits(study: FittedStudy, wanted: float) -> dict[str, dict[str, OutputQuantile]]:
    """Return the limits at which each spec, on its own, has the `wanted` yield.

    A spec with two limits loses equally many parts at each. With corners, a part must be within
    them at all.
    """
    found = {}
    options: dict[str, Any] = {"seed": study.seed, "corners": study.corners}
    for name, entry in study.file.content.specs.items():
        sides = [side for side in ("lower", "upper") if getattr(entry, side) is not None]
        tail = (1 - wanted) / max(len(sides), 1)
        levels = {side: tail if side == "lower" else 1 - tail for side in sides}
        with warnings.catch_warnings():  # they would be about limits that the study does not have
            warnings.simplefilter("ignore", ReliabilityWarning)
            found[name] = {
                side: output_quantile(study.model, study.inputs, level, output=name, **options)
                for side, level in levels.items()
            }
    return found
