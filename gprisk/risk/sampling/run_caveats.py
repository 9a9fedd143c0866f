"""The ways in which a model's runs do not suit the inputs' laws, or the corners."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.inputs.joint import DesignInputs, roles_of
from gprisk.inputs.roles import Role
from gprisk.models.predictive.protocol import Runs
from gprisk.numerics.devices import HOST
from gprisk.risk.events.problem import RiskProblem

SPREAD_RATIO = 30.0
"""Runs so much wider or narrower than their law point to a slip of units."""

SAME, ROUNDED = 1e-6, 1e-4
"""A law narrower than the first share of its values is a constant. A table may have rounded a fixed
value by the second share."""

STRONG, LEAST_RUNS = 0.6, 8
FIRST_RUNS, MOST_SPARE_RUNS, MOST_FIRST_RUNS = 10, 20, 60
"""A study's first design has twice as many runs as inputs, but at least the first number, and at
most the second more than the inputs, and never over the third. No model has steered those."""

NAMED = 4


def run_caveats(problem: RiskProblem, runs: Runs) -> Iterator[Caveat]:
    """Yield the warnings about each of the model's inputs, and about their dependence."""
    roles, places, X = roles_of(problem.inputs), problem.places, runs.X.flatten(0, -2).cpu()
    settings = problem.settings.by_setting if problem.settings else {}
    moved = problem.given.moved if isinstance(problem.given, DesignInputs) else ()
    for column, (place, seen) in enumerate(zip(problem.columns, X.mT, strict=True)):
        name, ends = places[place], (float(seen.min()), float(seen.max()))
        if name in moved and ends[0] == ends[1]:
            yield _constant(name, ends[0])
        if name in problem.held or name in moved:
            continue
        role = roles.get(name)
        if role is not None and role.is_ordered and column not in problem.model.categories:
            of_all = list(_of_a_law(name, role, *ends))
            of_some = list(_of_some_studies(name, role, runs.X[..., column]))
            is_general = of_all and (not of_some or any(x.marks.all() for x in of_some))
            yield from of_all if is_general else of_some
        elif role is None or role.steps is not None:
            values = settings[name] if role is None or role.steps is None else role.steps.values
            yield from _of_fixed_values(problem, column, sorted(set(values)), seen)
        else:
            yield _unseen(name, "most values of its continuous law")
    yield from _dependence(problem, runs.X if runs.unsteered is None else runs.unsteered)


def _of_a_law(name: str, role: Role, least: float, most: float) -> Iterator[Caveat]:
    """Warn if an input is constant in the runs, or if its runs lie far from its law."""
    low, high = _middle_of(role)
    if role.steps is None and high - low <= SAME * abs(low):
        yield from _beyond(name, [low], least, most)
    elif least == most:
        yield _constant(name, least)
    elif _are_far(least, most, low, high):
        digits = 4 if f"{low:.4g}" != f"{high:.4g}" else 8
        where = f"between {low:.{digits}g} and {high:.{digits}g}" if low < high else f"at {low:g}"
        yield Caveat(
            "runs_far_from_law",
            f'The runs of input "{name}" span {least:.4g} to {most:.4g}, but its law lies mostly '
            f"{where}. Check its units.",
        )


def _of_some_studies(name: str, role: Role, runs: Tensor) -> Iterator[Caveat]:
    """Warn of the same in some studies of a batch, given an input's runs, `studies x n`."""
    if runs.dim() < 2:
        return
    low, high = _middle_of(role)
    if high - low <= SAME * abs(low):
        return
    least, most = (ends.cpu().numpy() for ends in runs.aminmax(dim=-1))
    if (is_constant := least == most).any():
        yield Caveat(
            "constant_input",
            f'Input "{name}" is the same in every run, so its variation is not in the risk. Add '
            "runs that vary it.",
        ).about(is_constant)
    if (is_far := _are_far(least, most, low, high) & ~is_constant).any():
        yield Caveat(
            "runs_far_from_law",
            f'The runs of input "{name}" do not suit its law, which lies mostly between {low:.4g} '
            f"and {high:.4g}. Check their units.",
        ).about(is_far)


def _middle_of(role: Role) -> list[float]:
    """Return the 5% and the 95% points of an input's law."""
    scores = torch.tensor([-1.645, 1.645], dtype=torch.float64, device=HOST)
    return role.margin.from_normal(scores).tolist()


def _are_far(least: Any, most: Any, low: float, high: float) -> Any:
    """Whether runs with these ends miss the middle of their law, or are of another scale."""
    ratio = (most - least) / (high - low) if low < high else 1.0
    return (most < low) | (least > high) | (ratio <= 1 / SPREAD_RATIO) | (ratio >= SPREAD_RATIO)


def _of_fixed_values(
    problem: RiskProblem, column: int, values: list[float], seen: Tensor
) -> Iterator[Caveat]:
    """Warn of the values of a constant, a category or a setting that the runs do not cover."""
    name, ends = problem.places[problem.columns[column]], (float(seen.min()), float(seen.max()))
    labels, codes = problem.labels.get(name), seen.new_tensor(values)
    if column in problem.codes:
        codes = problem.codes[column].cpu()[codes.long()]
    if column not in problem.model.categories:
        if labels is not None and len(values) > 2 and column not in problem.codes:
            yield Caveat(
                "category_as_number",
                f'"{name}" is text, but the model takes its codes for numbers in order. Fit with '
                f'categories=["{name}"].',
            )
        if values[1:] and ends[0] == ends[1]:
            yield _constant(name, ends[0])
        else:
            yield from _beyond(name, codes.tolist(), *ends)
        return
    is_seen = torch.isclose(codes[:, None], seen.unique(), rtol=SAME, atol=0).any(-1).tolist()
    lacking = [x for x, is_run in zip(values, is_seen, strict=True) if not is_run]
    if lacking:
        shown = [f"{x:g}" if labels is None else f'"{labels[round(x)]}"' for x in lacking[:NAMED]]
        yield _unseen(name, ", ".join(shown) + " and others" * bool(lacking[NAMED:]))


def _unseen(name: str, levels: str) -> Caveat:
    return Caveat(
        "unseen_level",
        f'No run has "{name}" at {levels}, which the model takes to be like any new level. Check '
        "the spelling, or add runs there.",
    )


def _constant(name: str, value: float) -> Caveat:
    return Caveat(
        "constant_input",
        f'Input "{name}" is {value:.6g} in every run, so its variation is not in the risk. '
        "Add runs that vary it.",
    )


def _beyond(name: str, values: list[float], least: float, most: float) -> Iterator[Caveat]:
    """Warn of a fixed value that lies well past the range of the runs."""
    slack = (most - least) / 4 + ROUNDED * max(abs(least), abs(most))
    for value in [x for x in values if not least - slack <= x <= most + slack][:1]:
        span = f"span {least:.6g} to {most:.6g}" if least < most else f"all have {least:.6g}"
        yield Caveat(
            "runs_far_from_law",
            f'The risk is asked with "{name}" at {value:.6g}, but the runs {span}. Check its '
            "units, or add runs there.",
        )


def _dependence(problem: RiskProblem, runs: Tensor) -> Iterator[Caveat]:
    """Warn if two inputs are strongly and significantly correlated in the runs, but not in law."""
    names, is_ordered = (
        problem.inputs.names,
        [x.is_ordered for x in roles_of(problem.inputs).values()],
    )
    kept = [at for at, x in enumerate(problem.columns) if x < len(names) and is_ordered[x]]
    if runs.dim() > 2 or len(kept) < 2 or len(runs) < LEAST_RUNS:
        return
    data = runs[:, kept].cpu().numpy()
    seen = np.triu(_rank_correlations(data), 1) * _were_there_at_first(data)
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


def _were_there_at_first(data: np.ndarray) -> np.ndarray | bool:
    """Mark the correlations that the first runs show too, about as strongly as the later ones.

    A table may hold a study's runs. Those gather along the limit, but its first design does not.
    """
    count, dimension = data.shape
    first = max(FIRST_RUNS, min(2 * dimension, dimension + MOST_SPARE_RUNS, MOST_FIRST_RUNS))
    if count < first + 4:
        return True
    early, late = (np.arctanh(0.999 * _rank_correlations(x)) for x in (data[:first], data[first:]))
    error = (1 / (first - 3) + 1 / (count - first - 3)) ** 0.5
    early, late = early * np.sign(late), np.abs(late)
    return (early > STRONG / 2) & (late - early < 2.5 * error)


def _rank_correlations(data: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        return np.nan_to_num(np.corrcoef(stats.rankdata(data, axis=0).T))
