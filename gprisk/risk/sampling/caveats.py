"""Reasons to doubt a risk in words."""

from collections.abc import Iterator

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.models import StudentProcess
from gprisk.numerics.spread import mean_and_std
from gprisk.risk.events.responses import Surrogate
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import UNPURSUED
from gprisk.risk.sampling.problem import RiskProblem

LEAST_DOF = 3
"""With fewer degrees of freedom, the predictions have no variance."""

OUTSIDE = "The failure region lies outside the runs"

FIRST_RUNS = 10
STRONG, BEYOND = 0.6, 0.02
"""A strong rank correlation; and the share of the runs' range by which a point lies beyond it."""

SPREAD_RATIO = 30.0
"""Runs so much wider or narrower than their law point to a slip of units."""


def caveats(problem: RiskProblem, *, limits: bool = True) -> Iterator[str]:
    """Yield the doubts; without `limits`, only those that have nothing to do with the specs."""
    if not isinstance(problem.response, Surrogate):
        return
    yield from _runs(problem)
    if limits:
        yield from _outputs(problem.response)
    yield from _inputs(problem)
    yield from _dependence(problem)


def result_caveats(risk: RiskDistribution) -> Iterator[str]:
    if risk.needs_samples:
        yield f"Sampling noise shapes this interval: more samples are needed than {risk.samples:,}."
    if isinstance(risk.mean, Tensor):
        return
    if risk.mean <= UNPURSUED:
        yield f"No failure was found within 9 standard deviations: the risk is below {UNPURSUED:g}."
    elif risk._pointwise.far_tail_share() > 0.5:
        yield (
            "Student tails at points far from any run dominate the mean: most of it comes from "
            f"parts that are over 99% sure to be good. The median, {risk.median:.3g}, is the "
            "better guess, and runs out there would settle it."
        )


def predictive_caveats(problem: RiskProblem, what: str) -> Iterator[str]:
    if problem.inputs.measured:
        yield (
            f"{what} takes the predictive laws of {', '.join(problem.inputs.measured)}, and its "
            "intervals leave out the doubt about those laws."
        )


def outside_the_runs(problem: RiskProblem, values: Tensor, risks: Tensor) -> Iterator[str]:
    """Warn if most of `risks`, at the points `values`, lies beyond the range of the runs."""
    if not isinstance(problem.response, Surrogate) or not risks.sum() > 0:
        return
    points, (least, most) = problem.in_model_order(values), problem.model.train_X.aminmax(dim=0)
    slack = torch.where(most > least, (most - least) * BEYOND, torch.inf)
    beyond = (points < least - slack) | (points > most + slack)
    share = float(risks @ beyond.any(-1).double() / risks.sum())
    if share > 0.5:
        column = problem.columns[int((risks @ beyond.double()).argmax())]
        yield (
            f"{OUTSIDE}: {share:.0%} of the risk is beyond their "
            f'range, most of all in "{[*problem.inputs.names, *problem.held][column]}". '
            "Add runs there; `gprisk suggest` or a Study will find the places."
        )


def too_few_runs(model: StudentProcess) -> bool:
    runs, inputs = model.train_X.shape[-2:]
    return runs < max(model.trend.size + 1 + LEAST_DOF, inputs + 2)


def _runs(problem: RiskProblem) -> Iterator[str]:
    runs, inputs = problem.model.train_X.shape[-2:]
    terms = problem.model.trend.size
    if too_few_runs(problem.model):
        yield (
            f"There are too few runs to tell: {runs} for {inputs} "
            f"{'input' if inputs == 1 else 'inputs'}. Aim for {max(10 * inputs, 2 * terms, 20)}."
        )


def _outputs(surrogate: Surrogate) -> Iterator[str]:
    constant = mean_and_std(surrogate.model.train_Y)[1] == 0
    for sets, trust in zip(surrogate.sets, surrogate.trust, strict=True):
        label = surrogate.label(sets.output)
        yield from trust.doubt(label)
        if not surrogate.model.converged[..., sets.output].all():
            yield (
                f"The draws of the hyperparameters of {label} did not converge, so the interval "
                "may be too narrow. Add runs, or name one kernel."
            )
        if constant[..., sets.output].any():
            yield (
                f"Every run gives the same value of {label}, so the model cannot say how it "
                "varies. Check that the inputs reach the simulator."
            )
    fails = surrogate.runs_fail()
    if fails.all(-1).any():
        yield "Every run fails, so the yield is an extrapolation. Check the limits and their units."
    elif not fails.any(-1).all():
        yield "No run fails, so the risk is an extrapolation. Confirm it near the limits."


def _inputs(problem: RiskProblem) -> Iterator[str]:
    runs = problem.model.train_X.flatten(0, -2)
    ranges = zip(problem.columns, runs.amin(0).tolist(), runs.amax(0).tolist(), strict=True)
    for column, least, most in ranges:
        if column >= len(problem.inputs.names):
            continue
        name = problem.inputs.names[column]
        low, high = problem.inputs.laws[name].ppf([0.05, 0.95])
        ratio = (most - least) / (high - low)
        if least == most:
            yield (
                f'Input "{name}" is {least:.6g} in every run, so its variation is not in the risk. '
                "Add runs that vary it."
            )
        elif most < low or least > high or not 1 / SPREAD_RATIO < ratio < SPREAD_RATIO:
            yield (
                f'The runs of input "{name}" span {least:.4g} to {most:.4g}, but its law lies '
                f"mostly between {low:.4g} and {high:.4g}. Check its units."
            )


def _dependence(problem: RiskProblem) -> Iterator[str]:
    """Warn of runs that are strongly correlated, far beyond chance, where the laws are not."""
    runs, names = problem.model.train_X, problem.inputs.names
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
    by_chance = np.tanh(-special.ndtri(1e-3 / len(kept) ** 2) / (len(runs) - 3) ** 0.5)
    if abs(seen[one, other]) > max(STRONG, by_chance):
        yield (
            f'The runs of "{names[columns[one]]}" and "{names[columns[other]]}" are correlated '
            f"({seen[one, other]:+.2f}), and their laws are independent. If the parts are "
            "correlated too, give the correlation, or take the laws from a table of samples."
        )
