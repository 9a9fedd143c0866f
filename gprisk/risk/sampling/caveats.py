"""The reasons to distrust a risk: in the problem, in the points, and in the estimate."""

from collections.abc import Iterator, Mapping

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import MERE_BOUND, NEGLIGIBLE_RISK, Estimate, RowEstimate
from gprisk.risk.sampling.integrator import PILOT, Integrator
from gprisk.risk.sampling.policy import FEW_FAILURES, Sampling
from gprisk.risk.sampling.tally import Tally

FIRST_RUNS = 10
"""So many runs at the start are taken for the first design, which no model has steered."""
STRONG, BEYOND = 0.6, 0.02
"""A rank correlation above the first is strong. A point is outside the runs if it passes their
range by the second, as a share of that range."""

NAMED = 3

SPREAD_RATIO = 30.0
"""Runs so much wider or narrower than their law point to a slip of units."""


NO_FAILURE_FOUND = Caveat(
    "no_failure_found",
    f"No failure was found within 9 standard deviations: the risk is below {NEGLIGIBLE_RISK:g}.",
)
NO_FAILURE_FORESEEN = Caveat(
    "no_failure_found",
    "The model foresees no failure within 9 standard deviations. That rests on the response going "
    "on as it does at the runs, so read the risk as very small, and not as a figure.",
)


def problem_caveats(
    problem: RiskProblem, sampling: Sampling, *, limits: bool = True
) -> Iterator[Caveat]:
    """Yield the warnings that any analysis has. Without `limits`, omit those about the specs."""
    yield from problem.model.caveats()
    if limits:
        for output in problem.failure.outputs:
            yield from output.exceedance.caveats()
        yield from _one_sided_runs(problem)
        yield from _missing_values(problem)
    if (runs := problem.model.runs) is not None:
        yield from _inputs(problem, runs.X)
        yield from _dependence(problem, runs.X)
    if problem.inputs.measured and not sampling.law_draws:
        yield Caveat(
            "measured_laws_left_out",
            f"This analysis takes the predictive laws of {', '.join(problem.inputs.measured)}, "
            "and leaves out the uncertainty about those laws.",
        )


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


def stall_caveats(stalled: bool) -> Iterator[Caveat]:
    if stalled:
        yield Caveat(
            "search_stalled",
            "The search for rare failures stalled, because an output does not slope towards its "
            "limit. Failures that are too rare for plain points to meet are not ruled out, so go "
            "by an interval's upper end. Model a margin that varies smoothly, or use more samples.",
        )


def _no_failure(problem: RiskProblem) -> Caveat:
    """Only an exact function was really tried so far out."""
    return NO_FAILURE_FOUND if problem.model.runs is None else NO_FAILURE_FORESEEN


def estimate_caveats(
    problem: RiskProblem, risk: RiskDistribution, row: RowEstimate
) -> Iterator[Caveat]:
    """Yield the warnings that follow from the estimate of the system's risk."""
    if risk.needs_samples:
        yield Caveat(
            "needs_samples",
            f"Sampling noise shapes this interval: more samples are needed than {risk.samples:,}.",
        )
    yield from stall_caveats(row.stalled)
    if isinstance(risk.mean, Tensor):
        return
    if risk.mean <= NEGLIGIBLE_RISK:
        yield _no_failure(problem)
    elif row.pointwise.far_tail_share() > 0.5:
        yield Caveat(
            "student_tails",
            "Student tails at points far from any run dominate the mean: most of it comes from "
            f"parts that are over 99% sure to be good. The median, {risk.median:.3g}, is the "
            "better guess, and runs out there would settle it.",
        )


def spec_caveats(problem: RiskProblem, spec: Spec, estimate: Estimate) -> Iterator[Caveat]:
    """Yield the warnings of one spec among several, which say why its risk is only a bound."""
    mean = estimate.mixture().mean()
    unresolved = (estimate.effective_failures() < MERE_BOUND) & (mean > NEGLIGIBLE_RISK)
    if unresolved.any() and unresolved.ndim:
        yield Caveat(
            "spec_unresolved",
            f"In {unresolved.sum()} of {unresolved.size} cases, too few points break the spec on "
            f"output {spec.output or 0!r} to estimate its risk, so only the upper end of its "
            "interval means anything. Ask for that spec alone, or use more samples.",
        )
    elif unresolved.any():
        yield Caveat(
            "spec_unresolved",
            f"Too few points break {spec} to estimate its risk, so only the upper end of its "
            "interval means anything. Use more samples.",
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
    share = float(risks @ beyond.any(-1).double() / risks.sum())
    if share > 0.5:
        column = problem.columns[int((risks @ beyond.double()).argmax())]
        yield Caveat(
            "outside_the_runs",
            f"The failure region lies outside the runs: {share:.0%} of the risk is beyond their "
            f'range, most of all in "{[*problem.inputs.names, *problem.held][column]}". '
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
    if fails.all(0).any():
        yield Caveat(
            "every_run_fails",
            "Every run fails, so the yield is an extrapolation. Check the limits and their units.",
        )
    elif not fails.any(0).all():
        yield Caveat(
            "no_run_fails",
            "No run fails, so the risk is an extrapolation. Confirm it near the limits.",
        )


def _inputs(problem: RiskProblem, X: Tensor) -> Iterator[Caveat]:
    """Warn of each input that is constant in the runs, or whose runs lie far from its law."""
    runs = X.flatten(0, -2)
    ranges = zip(problem.columns, runs.amin(0).tolist(), runs.amax(0).tolist(), strict=True)
    for column, least, most in ranges:
        if column >= len(problem.inputs.names):
            continue
        name = problem.inputs.names[column]
        low, high = problem.inputs.laws[name].ppf([0.05, 0.95])
        ratio = (most - least) / (high - low)
        if least == most:
            yield Caveat(
                "constant_input",
                f'Input "{name}" is {least:.6g} in every run, so its variation is not in the risk. '
                "Add runs that vary it.",
            )
        elif most < low or least > high or not 1 / SPREAD_RATIO < ratio < SPREAD_RATIO:
            yield Caveat(
                "runs_far_from_law",
                f'The runs of input "{name}" span {least:.4g} to {most:.4g}, but its law lies '
                f"mostly between {low:.4g} and {high:.4g}. Check its units.",
            )


def _dependence(problem: RiskProblem, runs: Tensor) -> Iterator[Caveat]:
    """Warn if two inputs are strongly and significantly correlated in the runs, but not in law."""
    names = problem.inputs.names
    kept = [at for at, column in enumerate(problem.columns) if column < len(names)]
    if runs.dim() > 2 or len(kept) < 2 or len(runs) < 8:
        return
    with np.errstate(all="ignore"):
        seen, at_first = (
            np.nan_to_num(np.corrcoef(stats.rankdata(part[:, kept].cpu().numpy(), axis=0).T))
            for part in (runs, runs[:FIRST_RUNS])
        )
    # A study's runs gather along the limit, but its first design does not.
    seen = np.triu(seen, 1) * (at_first * np.sign(seen) > STRONG / 2)
    columns, stated = [problem.columns[at] for at in kept], problem.inputs.correlation
    if stated is not None:
        seen *= stated.numpy()[np.ix_(columns, columns)] == 0
    one, other = np.unravel_index(np.abs(seen).argmax(), seen.shape)
    critical = np.tanh(-special.ndtri(1e-3 / len(kept) ** 2) / (len(runs) - 3) ** 0.5)
    if abs(seen[one, other]) > max(STRONG, critical):
        yield Caveat(
            "correlated_runs",
            f'The runs of "{names[columns[one]]}" and "{names[columns[other]]}" are correlated '
            f"({seen[one, other]:+.2f}), and their laws are independent. If the parts are "
            "correlated too, give the correlation, or take the laws from a table of samples.",
        )
