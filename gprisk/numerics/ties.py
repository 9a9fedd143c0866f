"""Tells values that are tied at a floor or a ceiling from ties that rounding explains."""

from decimal import Decimal

import numpy as np
from scipy import stats

NEIGHBOURS = 5
"""An end is compared with this many of the nearest different values."""

SIGNIFICANCE = 0.05


def censored_sides(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return −1 for each of `n` values that lies on a floor, 1 on a ceiling, and 0 elsewhere.

    `points`, `n x D`, are the runs' inputs. A run that repeats another is no tie, unless other
    replicates scatter.
    """
    distinct = np.unique(np.column_stack([points, values]), axis=0)[:, -1]
    if len(distinct) > len(np.unique(points, axis=0)):
        distinct = values
    levels, counts = np.unique(distinct, return_counts=True)
    sides = np.zeros(len(values), dtype=int)
    for side, step in ((-1, 1), (1, -1)):
        if len(levels) > 2 and _is_piled_up(levels[::step], counts[::step]):
            sides[values == levels[::step][0]] = side
    return sides


def _is_piled_up(levels: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the first of the ordered `levels` has more runs than rounding would give it.

    Rounding gives it the runs of one step. They may lie twice as densely as those beside it.
    """
    near, near_counts = levels[1:-1][:NEIGHBOURS], counts[1:-1][:NEIGHBOURS]
    if counts[0] < 2 * np.median(near_counts):
        return False
    if counts[1:-1].max() > 1:
        step = np.abs(np.diff([levels[0], *near])).min()
    else:
        step = min(map(_last_digit, near))
    share = 2 * step / (2 * step + abs(near[-1] - levels[0]))
    ties = counts[0] - 1
    return bool(stats.binom.sf(ties - 1, ties + near_counts.sum(), share) < SIGNIFICANCE)


def _last_digit(value: float) -> float:
    """Return the unit of the last digit that is needed to write a number: 0.01 for 1.25."""
    return 10.0 ** int(Decimal(f"{value:.12g}").normalize().as_tuple().exponent)
