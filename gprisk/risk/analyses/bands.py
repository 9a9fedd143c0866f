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


def crossing(
    grid: np.ndarray, curve: np.ndarray, level: float, *, rising: bool, until: float | None = None
) -> float | None:
    """Return where a curve reaches `level` for good, or None, by monotone cubic interpolation.

    A `rising` curve must stay at or above the level from there to the grid's upper end, or to
    `until` if that comes first. Any other must do so from there down to the lower end, or `until`.
    """
    sign = 1 if rising else -1
    order = np.argsort(sign * grid)
    grid, excess = sign * grid[order], curve[order] - level
    if len(grid) < 2:
        return None
    end = grid[-1] if until is None else min(sign * until, grid[-1])
    between = PchipInterpolator((grid - grid[0]) / np.ptp(grid), excess)
    last = (end - grid[0]) / np.ptp(grid)
    below = np.flatnonzero((excess < 0) & (grid < end))
    if not len(below) or (excess[-1] if end == grid[-1] else between(last)) < 0:
        return None
    at = below[-1]
    if excess[at + 1] == 0 or between(between.x[at + 1]) <= 0:  # on the level, but for rounding
        return float(sign * grid[at + 1])
    return float(sign * (grid[0] + brentq(between, *between.x[at : at + 2]) * np.ptp(grid)))
