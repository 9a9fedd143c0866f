"""A study in the manner of Iooss and Le Gratiet: a POD curve with its bands, and PLI along it."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gprisk
from benchmarks.curves import GRID, INPUTS, SPEC, fitted, signal, true_curve
from benchmarks.harness import header, options, row
from gprisk import report
from gprisk.risk.analyses.bands import crossing


def main() -> None:
    given = options(__doc__, folder="docs/images", runs=30)
    model, along = fitted(given.runs, 0, given.device), {"along": "a", "grid": GRID}
    curve = gprisk.risk_curve(model, INPUTS, SPEC, samples=10_000, paths=3000, **along)
    deltas = np.linspace(-1, 1, 9)
    ours, exact = (gprisk.pli(each, INPUTS, SPEC, deltas, **along) for each in (model, signal))
    figure = Figure((9, 6.4), layout="constrained")
    axes = figure.subplots(2, 2).ravel()
    axes[0].plot(GRID, true_curve(), "k:", label="truth")
    report.plot_curve(curve, axes[0])
    report.plot_pli(ours, axes[1])
    for name, ax in zip(ours.names, axes[2:], strict=True):
        report.plot_pli_map(ours, name, ax)
    figure.savefig(Path(given.folder, "iooss.png"), dpi=80)
    header("figure", f"from {given.runs} runs", "from the function itself")
    for name, level in (("a50", 0.5), ("a90", 0.9)):
        row(
            name,
            f"{curve.crossing(level):.3f}",
            f"{crossing(GRID, true_curve(), level, rising=True):.3f}",
        )
    row("a90/95", f"{curve.crossing(0.9, 0.95):.3f}", "")
    at, (low, high) = int((curve.mean - 0.5).abs().argmin()), ours.interval(0.9)
    for k, name in enumerate(ours.names):
        found = "{:+.2f} ({:+.2f} to {:+.2f})".format(
            *(x[k, 0, at] for x in (ours.index, low, high))
        )
        row(f"PLI of {name}, −1 std, a = {GRID[at]:.1f}", found, f"{exact.index[k, 0, at]:+.2f}")


if __name__ == "__main__":
    main()
