"""The page's own charts: an output against its limits, and what drives the risk."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes

from gprisk.report.drawing.axes import (
    BLUE,
    GREY,
    ORANGE,
    RED,
    as_risks,
    lettered,
    measure,
    name_rows,
)
from gprisk.report.wording import percent, stated
from gprisk.risk import Spec
from gprisk.study.commands.appraisal.capability import Capability

FURTHEST_LIMIT = 5.0
"""A limit is off the picture if it is further from the values than so many times their range."""

ROW_HEIGHT, WIDE_RATIO = 0.85, 30


def chart_distribution(
    spec: Spec, rows: Sequence[tuple[Capability, str]], title: str, unit: str, ax: Axes
) -> None:
    """Draw an output's histogram against its limits: a row for each corner, with its remark."""
    low, high = min(x.edges[0] for x, _ in rows), max(x.edges[-1] for x, _ in rows)
    limits = [float(limit) for limit in spec.limits()]
    reach = FURTHEST_LIMIT * (high - low) or np.inf
    near = [limit for limit in limits if low - reach <= limit <= high + reach]
    low, high = min(low, *near, low), max(high, *near, high)
    room = 0.06 * ((high - low) or abs(high) or 1)
    ax.set_xlim(low - room, high + room)
    for row, (own, _) in enumerate(rows):
        _histogram(ax, own, spec, row + ROW_HEIGHT / 2, room / 8)
    name_rows(ax.yaxis, [own.corner or "" for own, _ in rows])
    ax.set_ylim(len(rows) - 1 + ROW_HEIGHT / 2, -0.5 - 0.11 * len(rows))
    if any(remark for _, remark in rows):
        right = ax.secondary_yaxis("right")
        right.set_ticks(range(len(rows)), [remark for _, remark in rows], fontsize="small")
        right.tick_params(length=0)
        right.spines["right"].set_visible(False)
    for limit in limits:
        _limit(ax, limit, lettered(stated(limit, unit)), limits, is_near=limit in near)
    ax.spines[["left", "right", "top"]].set_visible(False)
    ax.set_title(title, fontsize="medium")
    measure(ax.xaxis, lettered(str(spec.output)), unit)


def _histogram(ax: Axes, own: Capability, spec: Spec, base: float, least_width: float) -> None:
    """Draw the bins upwards from `base`, cut at the limits, with those that fail in red."""
    edges = own.edges
    if edges[-1] - edges[0] < least_width:  # too narrow to see, so it is drawn as one bar
        middle = (edges[0] + edges[-1]) / 2
        colour = RED if own.failing.sum() > 0.5 else BLUE
        ax.bar(middle, -ROW_HEIGHT, least_width, base, color=colour)
    else:
        cuts = np.union1d(edges, [x for x in map(float, spec.limits()) if edges[0] < x < edges[-1]])
        middles = (cuts[1:] + cuts[:-1]) / 2
        bins = (edges.searchsorted(middles) - 1).clip(0, len(own.shares) - 1)
        heights = ROW_HEIGHT * own.shares[bins] / own.shares.max()
        # A flag or a plateau may lie on a limit, in a bin whose middle is beyond it.
        fails = spec.fails(middles).numpy() & (own.failing[bins] > 0)
        for chosen, colour, alpha in ((~fails, BLUE, 0.55), (fails, RED, 0.9)):
            ax.stairs(
                base - heights * chosen,
                cuts,
                baseline=base,
                fill=True,
                color=colour,
                alpha=alpha,
                lw=0,
            )
    ax.axhline(base, color=GREY, lw=0.5)


def _limit(ax: Axes, limit: float, text: str, limits: list[float], *, is_near: bool) -> None:
    """Mark a limit, with its value on the side where there is room, or point to one far away."""
    low, high = ax.get_xlim()
    place = min(max((limit - low) / (high - low), 0), 1)
    is_left = place > 0.5
    if is_near:
        ax.axvline(limit, color=RED, lw=1.1, ls="--")
        if abs(limits[-1] - limits[0]) < 0.45 * (high - low) and len(limits) > 1:
            is_left = limit == limits[0]
    else:
        text = f"limit {text} →" if is_left else f"← limit {text}"
    ax.annotate(
        text,
        (place, 1),
        (-3 if is_left else 3, -1),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right" if is_left else "left",
        va="top",
        color=RED,
        fontsize="small",
    )


def chart_moves(
    labels: Mapping[float, str], risks: Mapping[str, Sequence[float]], headline: float, ax: Axes
) -> None:
    """Draw a tornado: for each input, a bar from the headline's risk to that under each delta."""
    ends = np.array(list(risks.values()))
    height = 0.76 / len(labels)
    for column, (delta, label) in enumerate(labels.items()):
        rows = np.arange(len(risks)) + (column - (len(labels) - 1) / 2) * height
        colour = BLUE if delta < 0 else ORANGE
        ax.barh(rows, ends[:, column] - headline, height, headline, color=colour, label=label)
    ax.use_sticky_edges = False
    if 0 < WIDE_RATIO * ends.min() < 3 * ends.max() and headline > 0:
        ax.set_xscale("log")
    name_rows(ax.yaxis, list(risks))
    _against(ax, headline)
    ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False)


def chart_levels(name: str, risks: Mapping[str, float], headline: float, ax: Axes) -> None:
    """Draw the risk given each level of a category."""
    ax.barh(range(len(risks)), list(risks.values()), 0.6, color=BLUE)
    name_rows(ax.yaxis, list(risks))
    _against(ax, headline)
    ax.set_title(f"The risk at each level of {lettered(name)}", fontsize="medium")


def chart_slopes(slopes: Mapping[str, float], ax: Axes) -> None:
    """Draw the percentage points of yield that raising each input by a std gains."""
    colours = [BLUE if slope > 0 else ORANGE for slope in slopes.values()]
    ax.barh(range(len(slopes)), list(slopes.values()), 0.6, color=colours)
    name_rows(ax.yaxis, list(slopes))
    ax.axvline(0, color=GREY, lw=0.8)
    ax.set_xlabel("yield gained per std, in points")


def _against(ax: Axes, headline: float) -> None:
    ax.axvline(headline, color=GREY, lw=0.8)
    ax.set_xlabel(f"risk; the line is at {percent(headline)}")
    as_risks(ax.xaxis)
