"""A quadrature grid for a density of two variables, which moves to where the mass lies."""

from collections.abc import Callable

import numpy as np

DEPTH = 38.0
"""The grid reaches to where the density has fallen by this many factors of e."""

MOST_ROUNDS = 16


def fitted_grid(
    log_density: Callable[[np.ndarray, np.ndarray], np.ndarray],
    sizes: tuple[int, int],
    box: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Return the nodes' two coordinates and their masses, or None if the mass has no bounds.

    `box`, `2 x 2`, holds a first guess at each variable's ends. An axis of size 1 is not searched.
    """
    for _ in range(MOST_ROUNDS):
        axes = [np.linspace(ends[0], ends[1], size) for ends, size in zip(box, sizes, strict=True)]
        first, second = np.meshgrid(*axes, indexing="ij")
        with np.errstate(all="ignore"):
            values = np.nan_to_num(log_density(first, second), nan=-np.inf, neginf=-np.inf)
        if not np.isfinite(values.max()):
            box = box + np.diff(box) * [-1, 1]
            continue
        heavy, settled, box = values > values.max() - DEPTH, True, box.copy()
        for at, axis in enumerate(axes):
            if len(axis) > 1:
                low, high = np.flatnonzero(heavy.any(1 - at))[[0, -1]]
                reach = axis[-1] - axis[0]
                box[at, 0] = axis[low - 1] if low else axis[0] - reach
                box[at, 1] = axis[high + 1] if high < len(axis) - 1 else axis[-1] + reach
                settled &= 0 < low < high - 0.6 * len(axis) and high < len(axis) - 1
                box[at] += np.diff(box[at]) * [-0.03, 0.03]
        if settled:
            masses = np.exp(values[heavy] - values.max())
            return first[heavy], second[heavy], masses / masses.sum()
    return None
