"""The reasons to distrust a risk: in the problem, in the points, and in the estimate."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.inputs.joint import roles_of
from gprisk.models.predictive.protocol import lacks_covariance
from gprisk.risk.events.probability import NEGLIGIBLE_RISK
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec
from gprisk.risk.rare.denoising import MANY_SCORES
from gprisk.risk.rare.steering import idle_inputs
from gprisk.risk.sampling.distribution import RiskDistribution, positions
from gprisk.risk.sampling.estimate import MERE_BOUND, ROUGH, Estimate, RowEstimate
from gprisk.risk.sampling.integrator import PILOT, Integrator
from gprisk.risk.sampling.policy import FEW_FAILURES, Sampling
from gprisk.risk.sampling.run_caveats import run_caveats
from gprisk.risk.sampling.tally import Tally

BEYOND = 0.02
"""A point is outside the runs if it passes their range by this share of it."""

RUNS_FOR_AN_INPUT = 2
"""With fewer, a fit may not have learned each input's slope, even if the response is a plane."""

NAMED = 3

NO_FAILURE_FOUND = Caveat(
    "no_failure_found",
    f"No failure was found within 9 standard deviations: the risk is below {NEGLIGIBLE_RISK:g}.",
)
NO_FAILURE_FORESEEN = Caveat(
    "no_failure_found",
    "The model foresees no failure within 9 standard deviations. That rests on the response going "
    "on as it does at the runs, so read the risk as very small, and not as a figure.",
)
NO_COVARIANCE = Caveat(
    "no_covariance",
    "This model gives a std at each point but no covariance, so each path is taken to err by the "
    "same number of stds everywhere. The interval may be too wide or too narrow, and any noise in "
    "that std is mistaken for the model's error. To have true paths, use gprisk.fit.",
)


def problem_caveats(
    problem: RiskProblem, sampling: Sampling, *, limits: bool = True, paths: bool = False
) -> Iterator[Caveat]:
    """Yield the warnings that any analysis has. Without `limits`, omit those about the specs.

    `paths` says that the analysis draws its own paths of the outputs' values.
    """
    yield from problem.model.caveats(problem.trial_points())
    if (paths or sampling.paths) and lacks_covariance(problem.model):
        yield NO_COVARIANCE
    if limits:
        for output in problem.failure.outputs:
            yield from output.exceedance.caveats()
        yield from _one_sided_runs(problem)
        yield from _missing_values(problem)
    if (runs := problem.model.runs) is not None:
        yield from run_caveats(problem, runs)
    if problem.inputs.measured and not sampling.law_draws:
        yield Caveat(
            "measured_laws_left_out",
            f"This analysis takes the predictive laws of {', '.join(problem.inputs.measured)}, "
            "and leaves out the uncertainty about those laws.",
        )


def naming_studies(problem: RiskProblem, caveats: Iterable[Caveat]) -> tuple[Caveat, ...]:
    """Return the distinct warnings. In a batch, one that is about some studies names them."""
    named, failed = [], np.broadcast_to(problem.model.failed, problem.studies)
    for caveat in caveats:
        if caveat.marks is None or not problem.studies:
            named.append(caveat)
        elif (marks := np.broadcast_to(caveat.marks, problem.studies) & ~failed).any():
            named.append(caveat.about(marks).naming(positions(marks), "Study", "Studies"))
    return tuple(dict.fromkeys(named))


def grid_caveats(problem: RiskProblem, grids: Mapping[str, Tensor]) -> Iterator[Caveat]:
    """Warn of each input whose grid reaches far past its runs."""
    for name, grid in grids.items():
        if (runs := problem.runs_of(name)) is None:
            return
        least, most = runs.aminmax()
        if grid.min() < least - (most - least) / 4 or grid.max() > most + (most - least) / 4:
            yield Caveat(
                "grid_outside_the_runs",
                f'The grid of "{name}" spans {grid.min():.4g} to {grid.max():.4g}, and its runs '
                f"only {least:.4g} to {most:.4g}. The result is an extrapolation beyond them.",
            )


@torch.no_grad()
def sample_caveats(integrator: Integrator, tally: Tally) -> Iterator[Caveat]:
    """Yield the warnings that follow from the integration points of one study."""
    block = integrator.points.block(0, PILOT)
    risks = integrator.probability(block.values)
    if risks.sum() > MERE_BOUND:
        yield from _outside_the_runs(
            integrator.problem, block.values, risks * block.weights_or_ones()
        )
    laws, failures = integrator.laws, tally.failures_by_law()
    if (
        laws is not None
        and failures is not None
        and laws.weights @ (failures < FEW_FAILURES) > 0.05
    ):
        yield Caveat(
            "measured_laws_rough",
            "Too few failing points carry the uncertainty about the measured inputs' laws, so "
            "the interval's lower end is rough. Use more samples, or more measurements.",
        )


def stall_caveats(stalled: bool | np.ndarray) -> Iterator[Caveat]:
    if np.any(stalled):
        yield Caveat(
            "search_stalled",
            "The search for rare failures stalled, because an output does not slope towards its "
            "limit. Failures that are too rare for plain points to meet are not ruled out, so go "
            "by an interval's upper end. Model a margin that varies smoothly, or use more samples.",
        ).about(np.asarray(stalled))


def _no_failure(problem: RiskProblem) -> Caveat:
    """Only an exact function was really tried so far out."""
    return NO_FAILURE_FOUND if problem.model.is_exact else NO_FAILURE_FORESEEN


def estimate_caveats(
    problem: RiskProblem, risk: RiskDistribution, row: RowEstimate, has_paths: bool
) -> Iterator[Caveat]:
    """Yield the warnings that follow from the estimate of the system's risk."""
    if risk.needs_samples:
        yield Caveat(
            "needs_samples",
            f"Sampling noise shapes this interval: more samples are needed than {risk.samples:,}.",
        ).about(row.whole.shortfalls(ROUGH) > 1)
    yield from stall_caveats(row.stalled)
    if isinstance(risk.mean, Tensor):
        return
    if risk.mean <= NEGLIGIBLE_RISK:
        yield _no_failure(problem)
    elif row.pointwise.far_tail_share() > 0.5:
        yield Caveat(
            "student_tails",
            "Student tails at points far from any run dominate the mean: most of it comes from "
            "parts that are over 99% sure to be good. "
            + _advice_on_tails(problem, float(risk.median), has_paths),
        )


def _advice_on_tails(problem: RiskProblem, median: float, has_paths: bool) -> str:
    """With few runs for the inputs, some of the doubtful parts do fail, as the mean supposes."""
    if has_paths or not _has_few_runs(problem):
        return f"The median, {median:.3g}, is the better guess, and runs out there would settle it."
    other_way = "" if lacks_covariance(problem.model) else ', or use law="paths"'
    return (
        f"With fewer than {RUNS_FOR_AN_INPUT} runs for each input, the median and the interval can "
        f"lie far below the truth. Make more runs{other_way}."
    )


def _has_few_runs(problem: RiskProblem) -> bool:
    """Whether an output with a spec has too few values for the inputs that may matter."""
    if (runs := problem.model.runs) is None:
        return False
    values = runs.Y[..., [leaf.output for leaf in problem.event.parts]].isfinite().sum(-2).min()
    varied = compress(problem.columns, runs.X.diff(dim=0).any(0).tolist())
    return bool(values < RUNS_FOR_AN_INPUT * len(set(varied) - idle_inputs(problem)))


def spec_caveats(
    problem: RiskProblem, spec: Spec | None, estimate: Estimate, place: str = ""
) -> Iterator[Caveat]:
    """Yield the warnings that say why one risk among several is only a bound.

    It is that of one spec, or with None of them all. `place` names any corner.
    """
    mean = estimate.mixture().mean()
    unresolved = (estimate.effective_failures() < MERE_BOUND) & (mean > NEGLIGIBLE_RISK)
    if unresolved.any() and unresolved.ndim:
        what = "the specs" if spec is None else f"the spec on output {spec.output or 0!r}"
        yield Caveat(
            "spec_unresolved",
            f"In {unresolved.sum()} of {unresolved.size} cases, too few points break {what}{place} "
            "to estimate its risk, so only the upper end of its interval means anything. Ask for "
            "that spec alone, or use more samples.",
        ).about(unresolved)
    elif unresolved.any():
        yield Caveat(
            "spec_unresolved",
            f"Too few points break {spec or 'the specs'}{place} to estimate its risk, so only the "
            "upper end of its interval means anything. Use more samples.",
        )
    elif not mean.ndim and mean <= NEGLIGIBLE_RISK:
        yield _no_failure(problem)


def _outside_the_runs(problem: RiskProblem, values: Tensor, risks: Tensor) -> Iterator[Caveat]:
    """Warn if most of `risks`, at the points `values`, lies beyond the range of the runs."""
    if problem.model.runs is None or not risks.sum() > 0:
        return
    points, (least, most) = problem.in_model_order(values), problem.model.runs.X.aminmax(dim=0)
    slack = torch.where(most > least, (most - least) * BEYOND, torch.inf)
    beyond = (points < least - slack) | (points > most + slack)
    has_tails = [role.is_ordered for role in roles_of(problem.inputs).values()]
    has_tails += [True] * len(problem.held) + [False] * len(problem.places)
    beyond &= beyond.new_tensor([has_tails[column] for column in problem.columns])
    if beyond.shape[-1] > MANY_SCORES:  # any point is beyond the runs in some of so many inputs
        beyond &= risks @ beyond.double() > risks.sum() / 4
    share = float(risks @ beyond.any(-1).double() / risks.sum())
    if share > 0.5:
        column = problem.columns[int((risks @ beyond.double()).argmax())]
        yield Caveat(
            "outside_the_runs",
            f"The failure region lies outside the runs: {share:.0%} of the risk is beyond their "
            f'range, most of all in "{problem.places[column]}". '
            "Add runs there; `gprisk suggest` or a Study will find the places.",
        )


def _missing_values(problem: RiskProblem) -> Iterator[Caveat]:
    """Warn if runs lack an output whose spec does not say what that means."""
    model, lacking = problem.model, problem.lacking("unknown")
    if model.runs is None or not lacking:
        return
    failed = model.runs.gaps[:, lacking].any(-1).nonzero()[:, 0].tolist()
    places = "; ".join(map(model.runs.name, failed[:NAMED])) + "; and others" * bool(failed[NAMED:])
    names = ", ".join(
        f'"{model.output_names[at]}"' if model.output_names else str(at) for at in lacking
    )
    yield Caveat(
        "failed_runs",
        f"{len(failed)} of {len(model.runs.Y)} runs failed ({places}): they have no value for "
        f"output {names}, and the risk takes such parts to be like their neighbours. If they are "
        'bad, set missing = "fail" in the spec; if good, "pass"; and if runs are lost at random, '
        '"ignore".',
    )


def _one_sided_runs(problem: RiskProblem) -> Iterator[Caveat]:
    """Warn if every run fails, or if none does."""
    if (fails := problem.failing_runs()) is None:
        return
    all_fail, none_fails = fails.all(0).cpu().numpy(), ~fails.any(0).cpu().numpy()
    if all_fail.any():
        yield Caveat(
            "every_run_fails",
            "Every run fails, so the yield is an extrapolation. Check the limits and their units.",
        ).about(all_fail)
    if none_fails.any():
        yield Caveat(
            "no_run_fails",
            "No run fails, so the risk is an extrapolation. Confirm it near the limits.",
        ).about(none_fails)
