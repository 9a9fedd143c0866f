"""Bands and crossings of a set of curves. They are small summaries, on the host."""

import numpy as np
from scipy import special
from scipy.interpolate import PchipInterpolator
from scipy.optimize import brentq


def with_sampling_error(curves: np.ndarray, sizes: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Return the quantiles at `levels` of Beta(N·p + 1, N·(1 − p) + 1), for p in `curves`.

    `sizes`, `grid`, holds N at each abscissa. Where it is infinite, p is returned as it is.
    """
    finite = np.where(np.isfinite(sizes), sizes, 1)
    noisy = special.betaincinv(finite * curves + 1, finite * (1 - curves) + 1, levels)
    return np.where(np.isfinite(sizes), noisy, curves)


def pointwise_band(curves: np.ndarray, level: float) -> np.ndarray:
    """Map `count x grid` curves to the two ends that hold `level` of them at each abscissa."""
    return np.quantile(curves, [(1 - level) / 2, (1 + level) / 2], 0)


def simultaneous_band(curves: np.ndarray, level: float) -> np.ndarray:
    """Return the narrowest pointwise band that holds `level` of the curves from end to end."""
    in_order = np.sort(curves, 0)
    depths = [
        np.minimum(
            np.searchsorted(column, own, "right") - 1, len(own) - 1 - np.searchsorted(column, own)
        )
        for column, own in zip(in_order.T, curves.T, strict=True)
    ]
    depth = min(int(np.quantile(np.min(depths, 0), 1 - level, method="lower")), len(curves) // 2)
    return in_order[[depth, -1 - depth]]


def crossing(grid: np.ndarray, curve: np.ndarray, level: float, *, rising: bool) -> float | None:
    """Return where a curve crosses `level`, or None, by monotone cubic interpolation.

    That is its last way up through the level if it is `rising`, and else its first way down.
    """
    order = np.argsort(grid)
    grid, excess = grid[order], curve[order] - level
    before, after = excess[:-1] >= 0, excess[1:] >= 0
    passes = np.flatnonzero(~before & after if rising else before & ~after)
    if not len(passes):
        return None
    at, unit = passes[-1 if rising else 0], (grid - grid[0]) / (grid[-1] - grid[0])
    if excess[at + 1] == 0:
        return float(grid[at + 1])
    root = brentq(PchipInterpolator(unit, excess), unit[at], unit[at + 1])
    return float(grid[0] + root * (grid[-1] - grid[0]))
