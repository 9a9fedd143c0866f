"""What all plots share: colours, a user's text, and axes with units or risks."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import (
    FuncFormatter,
    LogLocator,
    MaxNLocator,
    NullFormatter,
)

from gprisk.report.units import Scale
from gprisk.report.wording import left_to_right, printable

BLUE, ORANGE, GREEN, GREY, RED = "#1f5fa8", "#d9730d", "#2a8c5a", "#555555", "#b3261e"
LONGEST_TITLE, LONGEST_TICK = 36, 20

LEVELS = "levels"
"""Marks an axis whose ticks are a category's labels, which are turned if they crowd."""


def new_axes(ax: Axes | None) -> Axes:
    """Return the given axes, or else those of a new figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    return ax


def lettered(name: str, most: int = LONGEST_TITLE) -> str:
    """Return a user's text so that Matplotlib does not take it for mathematics.

    A long one loses its middle, because names in a family tend to differ at their ends.
    """
    text = printable(name).replace("\n", " ")
    if len(text) > most:
        text = f"{text[: most // 2]}…{text[most // 2 - most + 1 :]}"
    return left_to_right(text).replace("$", r"\$")


def name_rows(axis: Axis, names: Sequence[str]) -> None:
    """Give an upright axis a row for each name, from the top down."""
    axis.set_ticks(range(len(names)), [lettered(name, LONGEST_TICK) for name in names])
    axis.set_tick_params(length=0)
    axis.axes.set_ylim(len(names) - 0.4, -0.6)


def measure(axis: Axis, title: str, unit: str) -> None:
    """Write an axis' numbers with one prefix, which its title names. Set its limits first."""
    low, high = sorted(axis.get_view_interval())
    is_log = axis.get_scale() == "log"
    scale = Scale.of(math.sqrt(low * high) if is_log else max(-low, high), unit)
    axis.set_label_text(scale._replace(symbol=lettered(scale.symbol)).label(title))
    if is_log:
        _few_ticks(axis)
    elif not unit:
        return
    axis.set_major_formatter(FuncFormatter(lambda x, _: _number(x, axis, scale.size)))


def as_risks(axis: Axis) -> None:
    """Write an axis' numbers as the text writes risks: in percent, unless they are tiny."""
    low, high = sorted(axis.get_view_interval())
    if axis.get_scale() == "log":
        _few_ticks(axis)
    is_tiny = low < 1e-6 if axis.get_scale() == "log" else high < 1e-5
    size, sign = (1.0, "") if is_tiny else (0.01, "%")
    axis.set_major_formatter(FuncFormatter(lambda x, _: _number(x, axis, size) + sign))


def _few_ticks(axis: Axis) -> None:
    """Place the ticks of a log axis. Over few decades, Matplotlib's own run into each other."""
    low, high = sorted(axis.get_view_interval())
    if high < 5 * low:
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    elif high < 1000 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_minor_formatter(NullFormatter())


def _number(value: float, axis: Axis, size: float) -> str:
    """Write a tick's place in units of `size`, without the rounding error of one that is 0."""
    if axis.get_scale() != "log" and abs(value) < 1e-9 * np.ptp(axis.get_view_interval()):
        return "0"
    return f"{value / size:.12g}" if abs(value / size) < 1e6 else f"{value / size:.6g}"
