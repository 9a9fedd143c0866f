"""Plots of results. Each draws on `ax`, or on a new figure, and returns the axes."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.validation import Validation, runs_and_predictions
from gprisk.numerics.arguments import find_column
from gprisk.report.wording import moved, percent, printable
from gprisk.risk import RiskCurve, RiskDistribution
from gprisk.risk.analyses.perturbation import Pli
from gprisk.risk.analyses.sobol import SobolIndices

BLUE, ORANGE, GREEN, GREY = "#1f5fa8", "#d9730d", "#2a8c5a", "#555555"
MOST_LINES = 8


def plot_density(risk: RiskDistribution, ax: Axes | None = None) -> Axes:
    """Draw the density of the risk, with its mean and its 90% interval."""
    if isinstance(risk.mean, Tensor):
        raise InputError("risk: it is a batch of studies. Plot its .mean and .interval() instead.")
    ax, (low, high), (least, most) = _axes(ax), risk.interval(0.9), risk.interval(0.99)
    logarithmic = high > 8 * low
    least, most = min(least, risk.mean), max(most, risk.mean)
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
    ax.legend(loc="upper right", fontsize="small")
    return ax


def plot_curve(curve: RiskCurve, ax: Axes | None = None, *, level: float = 0.9) -> Axes:
    """Draw the mean curve, its three bands, the classic fit, and a90 with a90/95."""
    ax, grid = _axes(ax), _host(curve.grid)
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
        ax.plot(
            grid,
            _host(curve.classic.probability(grid)),
            "--",
            color=GREY,
            lw=1,
            label="classic fit",
        )
    for name, marker in (("a90", "o"), ("a90_95", "s")):
        if (at := curve.landmarks()[name]) is not None:
            ax.plot(
                at, 0.9, marker, color=GREEN, ms=4, label=f"{name.replace('_', '/')} = {at:.4g}"
            )
    ax.set(xlabel=_text(curve.along), ylabel="probability of breaking a spec")
    ax.set(xscale=_scale_of(grid), yscale="log" if 0 < curve.mean.max() < 0.02 else "linear")
    ax.legend(fontsize="small")
    return ax


def plot_pli(result: Pli, ax: Axes | None = None, *, at: float | None = None) -> Axes:
    """Draw the index against δ for the inputs that matter most; along a curve, nearest to `at`."""
    ax, columns = _axes(ax), [_host(x) for x in (result.index, *result.interval(0.9))]
    if result.grid is not None:
        distance = result.baseline - 0.5 if at is None else result.grid - at
        place = int(distance.abs().argmin())
        columns = [column[..., place] for column in columns]
        ax.set_title(_text(f"at {result.along} = {result.grid[place]:.4g}"), fontsize="medium")
    deltas, lines = np.broadcast_to(_host(result.deltas), columns[0].shape), []
    names = result.ranking()[:MOST_LINES]
    for row in map(result.names.index, names):
        order = deltas[row].argsort()
        x, (index, low, high) = deltas[row, order], (column[row, order] for column in columns)
        lines += ax.plot(x, index, marker="o", ms=3)
        ax.fill_between(x, low, high, color=lines[-1].get_color(), alpha=0.15, lw=0)
    ax.axhline(0, color=GREY, lw=0.6)
    ax.set(xlabel=moved(result), ylabel="PLI, with 90% intervals")
    ax.legend(lines, map(_text, names), fontsize="small", ncols=2)
    return ax


def plot_pli_map(result: Pli, input: int | str | None = None, ax: Axes | None = None) -> Axes:
    """Draw one input's index over (a, δ); by default, that of the input that matters most."""
    if result.grid is None:
        raise InputError("result: it has no grid. Call pli with along= and grid=.")
    names = result.names
    row = find_column("input", result.ranking()[0] if input is None else input, names, len(names))
    ax, grid, index = _axes(ax), _host(result.grid), _host(result.index)
    deltas = np.broadcast_to(_host(result.deltas), index.shape[:2])[row]
    order, values = deltas.argsort(), np.ma.masked_invalid(index[row])
    # Where the curve is near 0 the index is huge, and would leave no colour for the rest.
    reach = float(np.quantile(np.abs(values.filled(0)), 0.85)) or 1.0
    mesh = ax.pcolormesh(
        grid, deltas[order], values[order], cmap="RdBu_r", norm=CenteredNorm(0, reach)
    )
    ax.figure.colorbar(mesh, ax=ax, label="PLI", extend="both")
    ax.set(xlabel=_text(str(result.along)), ylabel=moved(result), xscale=_scale_of(grid))
    ax.set_title(_text(names[row]), fontsize="medium")
    return ax


def plot_sobol(
    result: SobolIndices, output: int | str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the first-order and total indices of an output; by default, of the last."""
    outputs = result.outputs
    row = find_column("output", outputs[-1] if output is None else output, outputs, len(outputs))
    ax, top = _axes(ax), _host(result.total)[row].argsort()[::-1][: 2 * MOST_LINES]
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
    ax.set_yticks(range(len(top)), [_text(result.names[at]) for at in top])
    ax.set(xlabel=_text(f"Sobol' index of {outputs[row]}"), ylim=(len(top) - 0.4, -0.6))
    ax.legend(fontsize="small", loc="lower right")
    return ax


def plot_validation(model: Any, output: int | str = 0, ax: Axes | None = None) -> Axes:
    """Draw each run's prediction from the others, with its 90% interval, against its value.

    `model` is a model, or the result of its `validate`.
    """
    check = model if isinstance(model, Validation) else model.validate()
    names, columns = (
        getattr(model, "output_names", None),
        [*map(_host, runs_and_predictions(check))],
    )
    at = find_column("output", output, names, columns[0].shape[1])
    has_value = ~np.isnan(columns[0][:, at])
    ax, (seen, middle, low, high) = _axes(ax), (column[has_value, at] for column in columns)
    held = (low <= seen) & (seen <= high)
    for chosen, colour, word in ((held, BLUE, "inside"), (~held, ORANGE, "outside")):
        errors = np.maximum([middle - low, high - middle], 0)[:, chosen]
        label = f"{word} its 90% interval: {chosen.mean():.0%}"
        ax.errorbar(
            seen[chosen], middle[chosen], errors, fmt="o", ms=3, lw=0.7, color=colour, label=label
        )
    ends, room = np.array([seen.min(), seen.max()]), 0.15 * (np.ptp(seen) or 1) * np.array([-1, 1])
    ax.plot(ends, ends, color=GREY, lw=0.6)
    name = _text(names[at]) if names else "the output"
    ax.set(xlabel=f"{name}, as run", ylabel="predicted from the other runs", ylim=ends + room)
    ax.legend(fontsize="small", loc="upper left")
    return ax


def plot_history(study: Any, ax: Axes | None = None) -> Axes:
    """Draw the risk and its 90% interval against the runs. `study` is a study, or its `history`."""
    steps = np.array(getattr(study, "history", study), dtype=float)
    if not len(steps):
        raise InputError("study: it has no history yet. Run it, or call its risk().")
    ax, (runs, mean, low, high) = _axes(ax), steps.T
    ax.fill_between(runs, low, high, color=BLUE, alpha=0.2, lw=0, label="90% interval")
    ax.plot(runs, mean, color=BLUE, marker="o", ms=3, label="mean")
    if high.max() > 20 * low.min():
        ax.set(
            yscale="log",
            ylim=(max(low.min(), mean.min() / 100) / 1.5, 1.5 * max(high.max(), mean.max())),
        )
    ax.set(xlabel="runs", ylabel="risk")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def _host(values: Tensor) -> np.ndarray:
    return values.detach().cpu().numpy()


def _text(name: str) -> str:
    """Return a user's text so that Matplotlib does not take it for mathematics."""
    text = printable(name if len(name) <= 60 else name[:59] + "…")
    return text.replace("$", r"\$")


def _scale_of(grid: np.ndarray) -> str:
    even_in_log = len(grid) > 2 and grid.min() > 0 and np.ptp(np.diff(np.log(grid))) < 1e-6
    return "log" if even_in_log else "linear"
