"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from collections.abc import Sequence
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from scipy import stats
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.categories.indicators import Categories
from gprisk.models.core.validation import Validation, inputs_and_scores, runs_and_predictions
from gprisk.models.entry.grouped import check_not_grouped
from gprisk.numerics.arguments import find_column
from gprisk.report.drawing.axes import (
    BLUE,
    GREEN,
    GREY,
    LEVELS,
    LONGEST_TICK,
    ORANGE,
    as_risks,
    lettered,
    measure,
    new_axes,
)
from gprisk.report.units import quantity
from gprisk.report.wording import crossing_name, level_name, moved, percent
from gprisk.risk import RiskCurve, RiskDistribution
from gprisk.risk.analyses.classic import form_of
from gprisk.risk.analyses.perturbation import SET_ASIDE, Pli
from gprisk.risk.analyses.sobol import SobolIndices

MOST_LINES, MOST_BARS = 8, 12
MOST_GROUPS, LEAST_IN_A_GROUP = 8, 20

MOST_POINTS, KEPT_AT_ENDS = 1000, 25
"""Of more runs than the first number, a plot draws so many, with the second number at each end."""


def plot_density(risk: RiskDistribution, ax: Axes | None = None) -> Axes:
    """Draw the density of the risk, with its mean and its 90% interval."""
    if isinstance(risk.mean, Tensor):
        raise InputError("risk: it is a batch of studies. Plot its .mean and .interval() instead.")
    ax, (low, high), (least, most) = new_axes(ax), risk.interval(0.9), risk.interval(0.99)
    logarithmic = high > 8 * low
    least, most = min(least, risk.mean), max(most, risk.mean)
    if most - least < 1e-12 * most:  # as when every part surely fails: a spike, which needs a width
        least, most = least * (1 - 1e-3), min(most * (1 + 1e-3), 1)
    edges = (np.geomspace if logarithmic else np.linspace)(max(least, 1e-300), most, 81)
    # Each bin's own probability, so that no spike between two abscissae is missed.
    widths = np.diff(np.log10(edges) if logarithmic else edges)
    x, y = (edges[1:] + edges[:-1]) / 2, np.diff(_host(risk.cdf(edges))) / widths
    ax.plot(x, y, color=BLUE)
    inside = np.concatenate([[low], x[(low < x) & (x < high)], [high]])
    label = f"90% interval: {percent(low)} to {percent(high)}"
    ax.fill_between(inside, np.interp(inside, x, y), color=BLUE, alpha=0.2, label=label)
    ax.axvline(risk.mean, color=ORANGE, label=f"mean: {percent(risk.mean)}")
    ax.set(xscale="log" if logarithmic else "linear", ylim=(0, 1.4 * y.max()))
    ax.set(xlabel="risk", ylabel="density per decade" if logarithmic else "density")
    if not logarithmic:
        ax.locator_params(axis="x", nbins=5)
    as_risks(ax.xaxis)
    ax.legend(loc="upper right", fontsize="small")
    return ax


def plot_curve(
    curve: RiskCurve,
    ax: Axes | None = None,
    *,
    level: float = 0.9,
    crossings: Sequence[float] = (0.9,),
    confidence: float = 0.95,
    unit: str = "",
) -> Axes:
    """Draw the mean curve, its three bands at `level`, and the classic fit.

    Each probability in `crossings` is marked, with its bound at `confidence`: a90 and a90/95.
    `unit` is that of the curve's input.
    """
    ax, grid = new_axes(ax), _host(curve.grid)
    for source, colour, alpha in (
        ("total", BLUE, 0.15),
        ("model", BLUE, 0.3),
        ("sampling", ORANGE, 0.7),
    ):
        low, high = map(_host, curve.band(level, source))
        ax.fill_between(
            grid, low, high, color=colour, alpha=alpha, lw=0, label=f"{level:.0%} {source} band"
        )
    ax.plot(grid, _host(curve.mean), color=BLUE, label="mean")
    if curve.classic is not None:
        classic, label = curve.classic.probability(grid), f"classic fit, {form_of(curve.classic)}"
        ax.plot(grid, _host(classic), "--", color=GREY, lw=1, label=label)
    for height, (sure, marker) in product(crossings, ((None, "o"), (confidence, "s"))):
        if (at := curve.crossing(height, sure)) is not None:
            label = f"{crossing_name(height, sure)} = {lettered(quantity(at, unit))}"
            ax.plot(at, height, marker, color=GREEN, ms=4, label=label)
    ax.set(ylabel="probability of breaking a spec")
    ax.set(xscale=_scale_of(grid), yscale="log" if 0 < curve.mean.max() < 0.02 else "linear")
    measure(ax.xaxis, lettered(curve.along), unit)
    as_risks(ax.yaxis)
    ax.legend(fontsize="small")
    return ax


def plot_pli(result: Pli, ax: Axes | None = None, *, at: float | None = None) -> Axes:
    """Draw the index against δ for the inputs that matter most; along a curve, nearest to `at`."""
    ax, columns = new_axes(ax), [_host(x) for x in (result.index, *result.interval(0.9))]
    if result.grid is not None:
        distance = result.baseline - 0.5 if at is None else result.grid - at
        place = int(distance.abs().argmin())
        columns = [column[..., place] for column in columns]
        ax.set_title(
            f"at {lettered(str(result.along))} = {result.grid[place]:.4g}", fontsize="medium"
        )
    deltas, lines = np.broadcast_to(_host(result.deltas), columns[0].shape), []
    names = [x for x in result.ranking() if result.methods[x] != SET_ASIDE][:MOST_LINES]
    for row in map(result.names.index, names):
        order = deltas[row].argsort()
        x, (index, low, high) = deltas[row, order], (column[row, order] for column in columns)
        lines += ax.plot(x, index, marker="o", ms=3)
        ax.fill_between(x, low, high, color=lines[-1].get_color(), alpha=0.15, lw=0)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.set(xlabel=moved(result), ylabel="PLI, with 90% intervals")
    ax.legend(lines, [lettered(x, LONGEST_TICK) for x in names], fontsize="small", ncols=2)
    return ax


def plot_pli_map(
    result: Pli, input: int | str | None = None, ax: Axes | None = None, *, unit: str = ""
) -> Axes:
    """Draw one input's index over (a, δ); by default, that of the input that matters most.

    `unit` is that of a.
    """
    if result.grid is None:
        raise InputError("result: it has no grid. Call pli with along= and grid=.")
    names = result.names
    row = find_column("input", result.ranking()[0] if input is None else input, names, len(names))
    ax, grid, index = new_axes(ax), _host(result.grid), _host(result.index)
    deltas = np.broadcast_to(_host(result.deltas), index.shape[:2])[row]
    order, values = deltas.argsort(), np.ma.masked_invalid(index[row])
    # Where the curve is near 0 the index is huge, and would leave no colour for the rest.
    reach = float(np.quantile(np.abs(values.filled(0)), 0.85)) or 1.0
    mesh = ax.pcolormesh(
        grid, deltas[order], values[order], cmap="RdBu_r", norm=CenteredNorm(0, reach)
    )
    ax.figure.colorbar(mesh, ax=ax, label="PLI", extend="both")
    ax.set(ylabel=moved(result), xscale=_scale_of(grid))
    if _scale_of(grid) == "log":  # the cells' edges are midway between the abscissae, and may be 0
        ax.set_xlim(grid.min(), grid.max())
    measure(ax.xaxis, lettered(str(result.along)), unit)
    ax.set_title(lettered(names[row]), fontsize="medium")
    return ax


def plot_sobol(
    result: SobolIndices, output: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the first-order and total indices of an output; by default, of the last."""
    outputs = result.outputs
    row = find_column("output", outputs[-1] if output is None else output, outputs, len(outputs))
    ax, top = new_axes(ax), _host(result.total)[row].argsort()[::-1][:MOST_BARS]
    for order, offset, colour in (("total", -0.2, BLUE), ("first", 0.2, ORANGE)):
        value, low, high = (
            _host(x)[row, top] for x in (getattr(result, order), *result.interval(0.9, order))
        )
        errors = np.maximum([value - low, high - value], 0)
        ax.barh(
            np.arange(len(top)) + offset,
            value,
            0.4,
            xerr=errors,
            color=colour,
            ecolor=GREY,
            label=order,
        )
    ax.set_yticks(range(len(top)), [lettered(result.names[at], LONGEST_TICK) for at in top])
    ax.set(xlabel=f"Sobol' index of {lettered(outputs[row])}", ylim=(len(top) - 0.4, -0.6))
    ax.legend(fontsize="small", loc="lower right")
    return ax


def plot_validation(
    model: Any, output: int | str = 0, ax: Axes | None = None, *, unit: str = ""
) -> Axes:
    """Draw each run's prediction from the others, with its 90% interval, against its value.

    `model` is a model, or the result of its `validate`. `unit` is the output's.
    """
    check = _validation_of(model)
    names, columns = (
        getattr(model, "output_names", None),
        [*map(_host, runs_and_predictions(check))],
    )
    at = find_column("output", output, names, columns[0].shape[1])
    has_value = ~np.isnan(columns[0][:, at] + columns[1][:, at])
    ax, (seen, middle, low, high) = new_axes(ax), (column[has_value, at] for column in columns)
    held = (low <= seen) & (seen <= high)
    for group, colour, word in ((held, BLUE, "inside"), (~held, ORANGE, "outside")):
        chosen, label = group & _drawn(seen), f"{word} its 90% interval: {group.mean():.0%}"
        errors = np.maximum([middle - low, high - middle], 0)[:, chosen]
        ax.errorbar(
            seen[chosen], middle[chosen], errors, fmt="o", ms=3, lw=0.7, color=colour, label=label
        )
    ends, room = np.array([seen.min(), seen.max()]), 0.15 * (np.ptp(seen) or 1) * np.array([-1, 1])
    ax.plot(ends, ends, color=GREY, lw=0.6)
    name = lettered(names[at]) if names else "the output"
    ax.set(ylim=ends + room)
    measure(ax.xaxis, f"{name}, as run", unit)
    measure(ax.yaxis, "predicted from the others", unit)
    ax.legend(fontsize="small", loc="upper left")
    return ax


def plot_residuals(
    model: Any,
    output: int | str = 0,
    input: int | str | None = None,
    ax: Axes | None = None,
    *,
    unit: str = "",
) -> Axes:
    """Draw the leave-one-out normal scores against an input, with their size in groups of runs.

    By default it is the input along which that size changes most. `model` is a model, or the result
    of its `validate`. `unit` is the input's. A category's levels are shown by their labels.
    """
    check, at, name, points, scores = _residuals_of(model, output)
    names, count = getattr(model, "input_names", None), points.shape[1]
    rising, outward, p_values = (_host(x).reshape(-1, count)[at] for x in check.size_trends)
    strongest = int(np.maximum(abs(rising), abs(outward)).argmax())
    column = find_column("input", strongest if input is None else input, names, count)
    ax, x = new_axes(ax), points[:, column]
    ax.axhspan(-2, 2, color=GREY, alpha=0.12, lw=0, label="±2 std, as predicted")
    drawn = _drawn(scores)
    ax.plot(
        x[drawn], scores[drawn], "o", ms=3 if len(x) < 500 else 1.5, color=BLUE, alpha=0.6, mew=0
    )
    # Runs at one value of the input stay in one group.
    groups = (stats.rankdata(x) - 0.5) * np.clip(len(x) // LEAST_IN_A_GROUP, 1, MOST_GROUPS)
    title = lettered(names[column]) if names else f"input {column}"
    labels = _levels_of(model, column)
    if labels:  # their codes may be any numbers, and they are drawn side by side
        x = abs(x[:, None] - np.array(list(labels))).argmin(1)
    groups = x if labels else groups // len(x)
    members = [groups == group for group in np.unique(groups)]
    if len(members) > 1:
        places = [np.median(x[own]) for own in members]
        sizes = np.array([2 * np.mean(scores[own] ** 2) ** 0.5 for own in members])
        style = "s" if labels else "s-"
        ax.plot(places, sizes, style, color=ORANGE, ms=3, label="±2 std, as found")
        ax.plot(places, -sizes, style, color=ORANGE, ms=3)
    reach = max(np.abs(scores).max(initial=0), 2.5)
    ax.set(ylabel="left-out residual, as a normal score", ylim=(-1.1 * reach, 1.4 * reach))
    if labels:
        ax.set_xticks(range(len(labels)), [lettered(x, LONGEST_TICK) for x in labels.values()])
        ax.set(xlabel=title, xlim=(-0.5, len(labels) - 0.5))
        ax.xaxis.set_gid(LEVELS)
    else:
        measure(ax.xaxis, title, unit)
    ax.set_title(f"{name}: is the size even? {_chance(p_values[column])}", fontsize="medium")
    ax.legend(fontsize="small", loc="upper center", ncols=2)
    return ax


def plot_tails(model: Any, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw the leave-one-out normal scores in order, against the normal quantiles: a Q-Q plot.

    `model` is a model, or the result of its `validate`.
    """
    check, at, name, _, scores = _residuals_of(model, output)
    skewness, kurtosis, below, above, p_value = (_host(x).reshape(-1)[at] for x in check.tails)
    ax, scores = new_axes(ax), np.sort(scores)
    ranks = np.flatnonzero(_drawn(scores)) + 1
    # The k-th least of n uniform values is Beta(k, n + 1 − k).
    low, middle, high = stats.norm.ppf(
        stats.beta.ppf([[0.005], [0.5], [0.995]], ranks, len(scores) + 1 - ranks)
    )
    ax.fill_between(middle, low, high, color=GREY, alpha=0.15, lw=0, label="99% band of each run")
    ax.plot(middle, middle, color=GREY, lw=0.6)
    ax.plot(middle, scores[ranks - 1], "o", ms=3, color=BLUE, mew=0)
    figures = (
        f"skewness {skewness:.2f}, excess kurtosis {kurtosis:.2f}\n"
        f"below the 1% point: {below:.1%}\nabove the 99% point: {above:.1%}"
    )
    ax.text(0.97, 0.03, figures, ha="right", va="bottom", fontsize="small", transform=ax.transAxes)
    ax.set(xlabel="normal quantile", ylabel="left-out residual, as a normal score")
    ax.set_title(f"{name}: tails as predicted? {_chance(p_value)}", fontsize="medium")
    ax.legend(fontsize="small", loc="upper left")
    return ax


def plot_history(study: Any, ax: Axes | None = None) -> Axes:
    """Draw the risk and its 90% interval against the runs. `study` is a study, or its `history`."""
    steps = np.array([step[:4] for step in getattr(study, "history", study)], dtype=float)
    if not len(steps):
        raise InputError("study: it has no history yet. Run it, or call its risk().")
    ax, (runs, mean, low, high) = new_axes(ax), steps.T
    ax.fill_between(runs, low, high, color=BLUE, alpha=0.2, lw=0, label="90% interval")
    ax.plot(runs, mean, color=BLUE, marker="o", ms=3, label="mean")
    if high.max() > 20 * low.min():
        ax.set(
            yscale="log",
            ylim=(max(low.min(), mean.min() / 100) / 1.5, 1.5 * max(high.max(), mean.max())),
        )
    ax.set(xlabel="runs", ylabel="risk")
    ax.locator_params(axis="x", integer=True)
    as_risks(ax.yaxis)
    ax.legend(fontsize="small")
    return ax


def _validation_of(model: Any) -> Validation:
    check_not_grouped(model)
    return model if isinstance(model, Validation) else model.validate()


def _drawn(values: np.ndarray) -> np.ndarray:
    """Mark the runs to draw: those at evenly spaced ranks of the values, and the most extreme."""
    if len(values) <= MOST_POINTS:
        return np.ones(len(values), bool)
    order, marks = values.argsort(kind="stable"), np.zeros(len(values), bool)
    ranks = np.linspace(0, len(values) - 1, MOST_POINTS - 2 * KEPT_AT_ENDS).astype(int)
    marks[order[ranks]] = marks[order[:KEPT_AT_ENDS]] = marks[order[-KEPT_AT_ENDS:]] = True
    return marks


def _residuals_of(
    model: Any, output: int | str
) -> tuple[Validation, int, str, np.ndarray, np.ndarray]:
    """Return the validation, the output's place and name, and its runs' inputs and scores."""
    check = _validation_of(model)
    (points, scores), names = (
        map(_host, inputs_and_scores(check)),
        getattr(model, "output_names", None),
    )
    at = find_column("output", output, names, scores.shape[1])
    has_value, name = (
        ~np.isnan(scores[:, at]),
        lettered(names[at], LONGEST_TICK) if names else f"output {at}",
    )
    return check, at, name, points[has_value], scores[has_value, at]


def _levels_of(model: Any, column: int) -> dict[float, str]:
    """Return the label of each level of the runs, by its code, if the input is a category."""
    for category in getattr(model, "categories", Categories()).each:
        if category.column == column:
            labels = (level_name(x) for x in category.written)
            return dict(zip(category.levels, labels, strict=True))
    return {}


def _chance(p_value: float) -> str:
    return "p < 1e-6" if p_value < 1e-6 else f"p = {p_value:.2g}"


def _host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _scale_of(grid: np.ndarray) -> str:
    even_in_log = len(grid) > 2 and grid.min() > 0 and np.ptp(np.diff(np.log(grid))) < 1e-6
    return "log" if even_in_log else "linear"
