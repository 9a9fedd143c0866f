"""`optimize_design`: the cheapest design that meets a risk target with a stated confidence."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

from scipy import special

from gprisk.caveats import Caveat, WithWarnings, warn, warnings_record
from gprisk.inputs import Inputs
from gprisk.numerics.arguments import check_count
from gprisk.numerics.memory import within_memory
from gprisk.numerics.progress import Progress, with_progress
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.optimising.binding import Binding
from gprisk.risk.optimising.contenders import Contenders
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.goal import Goal
from gprisk.risk.optimising.search import QUICK, THOROUGH, Search
from gprisk.risk.optimising.tradeoff import Entry, Tradeoff, binding_record, other_entries
from gprisk.risk.optimising.verifying import Verified, Verifier, sampling_of
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.policy import integrate
from gprisk.risk.sampling.results import risk_of_tally

PRECISION, CLOSENESS = 0.007, 0.015
"""The risk's sampling error, and how far below its target it may end, as shares of the risk."""

BEYOND = 0.1
"""A design is outside the runs if it passes their range by this share of it."""

STAGES = 3


@dataclass(frozen=True, repr=False, eq=False)
class Optimum(WithWarnings):
    """The best design. If none is feasible, it is the one with the least risk.

    Attributes:
        point: The value of each variable.
        cost: Its cost, or None if the goal has none.
        risk: The distribution of its risk, with `per_spec` and `per_corner`.
        risk_bound: The value that the risk stays below with the goal's confidence. With a target
            for each spec, it is the riskiest spec's.
        max_risk: The goal's target, if it has one.
        feasible: Whether that bound is at most `max_risk`. It is True if there is no target.
        binding: The outputs whose `specs` bind, and the variables' `bounds` that do.
        inputs: The laws of this design's parts, for any other analysis of it.
        warnings: Reasons to distrust the result. `warning_codes` has a stable name for each.
    """

    point: dict[str, float]
    cost: float | None
    risk: RiskDistribution
    risk_bound: float
    max_risk: float | None
    feasible: bool
    binding: Binding
    inputs: Inputs
    warnings: tuple[Caveat, ...]
    _later: Mapping[str, Callable[[], Any]] = field(default_factory=dict)

    @cached_property
    def tradeoff(self) -> Tradeoff | None:
        """Cost against risk, or None without a cost. It is worked out on first use."""
        return self._later["tradeoff"]()

    @cached_property
    def saving(self) -> float:
        """The share of the cost that more runs might save, which is worked out on first use.

        Without a cost, or if no design can be feasible, it is the share by which they might lower
        the least risk. It is 1 if some design may be feasible, but none is sure to be.
        """
        return self._later["saving"]()

    def to_dict(self) -> dict[str, Any]:
        return {
            "point": dict(self.point),
            "cost": self.cost,
            "feasible": self.feasible,
            "max_risk": self.max_risk,
            "risk_bound": self.risk_bound,
            "binding": binding_record(self.binding),
            "saving": self.saving,
            "tradeoff": self.tradeoff and self.tradeoff.to_dict(),
            "risk": self.risk.to_dict(),
            **warnings_record(self.warnings),
        }

    def __repr__(self) -> str:
        cost = "" if self.cost is None else f", cost={self.cost:.5g}"
        verdict = "" if self.feasible else ", NOT feasible"
        noted = f", warnings={len(self.warnings)}" if self.warnings else ""
        return f"Optimum({_shown(self.point)}{cost}, risk≤{self.risk_bound:.3g}{verdict}{noted})"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the figures, and not the model."""
        return vars(self) | {name: getattr(self, name) for name in self._later} | {"_later": {}}


@with_progress("Optimising")
def optimize_design(
    model: Any,
    inputs: Any,
    specs: Any,
    goal: Goal,
    *,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int | None = None,
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> Optimum:
    """Return the cheapest design whose risk is at most `goal.max_risk`, with `goal.confidence`.

    Without a cost, it is the design whose risk, at that confidence, is the least.

    Args:
        model: One model over the design variables and the random inputs, of any kind that
            `failure_risk` takes. If it has no names, its columns are the inputs, then the
            variables that are not among them, and then the corners' settings.
        inputs: The laws of the random inputs.
        specs: One `Spec` or several, or an `AtLeast`.
        goal: The variables, their cost and the target.
        corners: As in `failure_risk`. A part must be good at all of them.
        samples: How many points the risk is integrated over. By default, as many as it needs.
        seed: Decides the starts and the points.
        progress: As in `failure_risk`. It counts the stages of the search.
    """
    if samples is not None:
        samples = check_count("samples", samples, most=MAX_POINTS)
    designs = Designs.of(model, inputs, specs, goal, corners)
    optimum = optimum_of(designs, seed, samples, progress if callable(progress) else None)
    warn(optimum.warnings)
    return optimum


def optimum_of(
    designs: Designs, seed: int, samples: int | None = None, progress: Progress | None = None
) -> Optimum:
    """Return the optimum. Its warnings are kept, but not yet issued."""
    goal, sampling = designs.goal, sampling_of(designs, seed, samples, precision=PRECISION)
    search = Search(designs.limited, THOROUGH, sampling.seed)
    best = within_memory(lambda: _best(Verifier(search, sampling, CLOSENESS), progress))
    design, bound = best.found.design, float(best.risks.max())
    swept = best.integrator, best.tally
    if designs.limited is not designs:
        swept = integrate(designs.at(design), sampling)
    risk, is_feasible = risk_of_tally(*swept, sampling), bound <= (goal.max_risk or 1)
    own = Entry.of(best, goal.max_risk if goal.cost and goal.max_risk and is_feasible else bound)
    caveats = [
        *([] if is_feasible else [_not_feasible(goal, own, risk)]),
        *_outside(designs, own.point),
    ]
    later: dict[str, Callable[[], Any]] = {
        "tradeoff": partial(_tradeoff, best, own, is_feasible, sampling.seed),
        "saving": lambda: Contenders.of(Search(designs.limited, QUICK, sampling.seed)).saving,
    }
    if progress is not None:
        progress(STAGES, STAGES)
    return Optimum(
        point=own.point,
        cost=None if goal.cost is None else own.cost,
        risk=risk,
        risk_bound=bound,
        max_risk=goal.max_risk,
        feasible=is_feasible,
        binding=own.binding,
        inputs=designs.inputs_at(design),
        warnings=(*caveats, *risk.warnings),
        _later=later,
    )


def _best(verifier: Verifier, progress: Progress | None) -> Verified:
    """Return the cheapest design that passes its test, or else the safest."""
    search, goal = verifier.search, verifier.search.designs.goal
    caution, report = float(special.ndtri(goal.confidence)), progress or (lambda *_: None)
    target = None if goal.cost is None else goal.max_risk
    report(0, STAGES)
    if target is not None:
        found = search.cheapest(target, caution)
        report(1, STAGES)
        if found.is_feasible and (best := verifier.corrected(found, target)) is not None:
            return best
    safest = verifier.verified(search.safest(caution))
    report(2, STAGES)
    if target is None or safest.risks.max() > target:
        return safest
    start = search.on_parts(safest.found, target, safest.found.proposal)
    return verifier.corrected(start, target) or safest


def _tradeoff(best: Verified, own: Entry, is_feasible: bool, seed: int) -> Tradeoff | None:
    designs = best.found.constraints.designs
    if designs.goal.cost is None:
        return None
    return Tradeoff.of([own, *other_entries(best, own, is_feasible, seed)], designs.problem.device)


def _not_feasible(goal: Goal, nearest: Entry, risk: RiskDistribution) -> Caveat:
    mean = float(nearest.risk.whole.mixture().mean())
    low = float(nearest.risk.whole.mixture().quantile(special.ndtr(-1.645)))
    if low > (goal.max_risk or 1):
        advice = "Widen the bounds, or relax the specs or the target."
    elif risk.needs_samples:
        advice = "Sampling limits that figure, so more samples may show that it is."
    else:
        more = "measurements" if risk.inputs_std > risk.model_std else "runs"
        advice = f"More {more} may show that it is."
    return Caveat(
        "no_feasible_design",
        f"No design within the bounds is {100 * goal.confidence:.6g}% sure to have a risk of at "
        f"most {goal.max_risk:.3g}. The nearest is {_shown(nearest.point)}, whose risk is about "
        f"{mean:.3g} and may be up to {nearest.max_risk:.3g}. {advice}",
    )


def _outside(designs: Designs, point: Mapping[str, float]) -> Iterator[Caveat]:
    """Warn if the design lies beyond the range of the runs, and name the nearest within it."""
    if (runs := designs.run_values) is None:
        return
    nearest, spans = dict(point), []
    for name, least, most in zip(point, runs.min(0), runs.max(0), strict=True):
        if not least - BEYOND * (most - least) <= point[name] <= most + BEYOND * (most - least):
            nearest[name] = min(max(point[name], least), most)
            spans.append(
                f'"{name}" is {point[name]:.5g}, and its runs span {least:.5g} to {most:.5g}'
            )
    if spans:
        yield Caveat(
            "design_outside_the_runs",
            f"The design lies beyond the runs: {'; '.join(spans)}. Its risk is an extrapolation, "
            f"so confirm it with runs there. The nearest design within them is {_shown(nearest)}.",
        )


def _shown(point: Mapping[str, float]) -> str:
    return ", ".join(f"{name}={value:.5g}" for name, value in point.items())
