"""Plots of a design's cost: against its risk, and as a study went on."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from gprisk.errors import InputError
from gprisk.report.drawing.axes import BLUE, GREEN, GREY, RED, as_risks, lettered, new_axes
from gprisk.risk.optimising.binding import Binding
from gprisk.risk.optimising.optimum import Optimum
from gprisk.study.active.steps.stopping import GoalStep

LEAST_OF_THE_TARGET = 1e-3
"""A band whose lower end is far below the lowest target is cut at this share of it."""


def plot_tradeoff(optimum: Optimum, ax: Axes | None = None, *, level: float = 0.9) -> Axes:
    """Draw the cost of the cheapest designs against their risk, with its band at `level`.

    The optimum is marked, and the title names the specs and the bounds that bind it.
    """
    if not isinstance(optimum, Optimum) or (curve := optimum.tradeoff) is None:
        raise InputError(
            "optimum: there is no trade-off to draw. Give the result of optimize_design, or a "
            "study's .optimum, for a goal that has a cost."
        )
    ax, cost, targets = new_axes(ax), curve.cost.cpu().numpy(), curve.max_risk.cpu().numpy()
    floor = LEAST_OF_THE_TARGET * targets.min()
    mean, low, high = (x.cpu().numpy().clip(floor) for x in (curve.risk.mean, *curve.band(level)))
    label = f"{level:.0%} band of the risk"
    ax.fill_betweenx(cost, low, high, color=BLUE, alpha=0.2, lw=0, label=label)
    ax.hlines(cost, low, high, color=BLUE, alpha=0.4, lw=1)
    ax.plot(mean, cost, color=BLUE, marker="o", ms=3, label="mean risk")
    name, colour = ("optimum", GREEN) if optimum.feasible else ("nearest design", RED)
    label = f"{name}: {optimum.cost:.5g}"
    ax.plot(
        [max(optimum.risk_bound, floor)],
        np.array([optimum.cost]),
        "D",
        color=colour,
        ms=5,
        label=label,
    )
    if optimum.max_risk is not None:
        ax.axvline(optimum.max_risk, color=GREY, lw=0.8, ls="--", label="target")
    ax.set(xscale="log", xlabel="risk", ylabel="cost")
    ax.set_title(_binds(optimum.binding), fontsize="medium")
    as_risks(ax.xaxis)
    ax.legend(fontsize="small")
    return ax


def chart_costs(steps: Sequence[Any], ax: Axes) -> Axes:
    """Draw the cost of the best feasible design, and what more runs might have saved."""
    kept: list[GoalStep] = [step for step in steps if step.feasible]
    runs, cost, saving = np.array([(x.runs, x.cost, x.saving) for x in kept], float).T
    least = cost - saving * np.abs(cost)
    ax.fill_between(runs, least, cost, color=BLUE, alpha=0.2, lw=0, label="more runs may save")
    ax.plot(runs, cost, color=BLUE, marker="o", ms=3, label="cheapest feasible design")
    ax.set(xlabel="runs", ylabel="cost")
    ax.locator_params(axis="x", integer=True)
    ax.legend(fontsize="small")
    return ax


def _binds(binding: Binding) -> str:
    specs = [x if isinstance(x, str) else f"output {x}" for x in binding.specs]
    bounds = [f"{side} {name}" for name, side in binding.bounds.items()]
    kinds = {"Specs": specs, "Bounds": bounds}.items()
    lines = [f"{kind} that bind: {lettered(', '.join(names))}" for kind, names in kinds if names]
    return "\n".join(lines)
