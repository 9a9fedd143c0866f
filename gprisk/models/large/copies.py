"""Runs that merely copy others, as when a simulator without noise is given a point again.

Copies foretell one another perfectly. Left in, they make the model far too sure of new points.
"""

import torch
from torch import Tensor

from gprisk.models.discovery.explanations import Column
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.spread import mean_and_std

MOST_DIFFERING = 0.1
"""If more than this share of the repeated points give a new value, the output has noise. Then those
that happen to give the same value are runs in their own right."""

FEWEST = 10
"""Copies stay if fewer runs than this would be left, beside the terms of the trend."""


def without_copies(column: Column, terms: int) -> Column:
    """Return the runs but for any copies of earlier ones. `terms` counts those of the trend."""
    count, variances = len(column.y), column.observed.variances
    values, of_value = column.y.unique(return_inverse=True)
    if len(values) == count or (variances is not None and variances.any()):
        return column
    points, of_point = _keys(column.X).unique(return_inverse=True)
    runs, of_run = (of_point * count + of_value).unique(return_inverse=True)
    has_noise = len(runs) - len(points) > MOST_DIFFERING * (count - len(points))
    if has_noise or not FEWEST + terms <= len(runs) < count:
        return column
    places = torch.arange(count, device=of_run.device)
    first = torch.full_like(runs, count).scatter_reduce(0, of_run, places, "amin")
    return column.where(first.sort().values)


def _keys(X: Tensor) -> Tensor:
    """Map `n x D` points to `n` numbers, which are equal just if the points are.

    They are a random projection. A matrix product would not do, as it may round equal rows apart.
    """
    centre, spread = mean_and_std(X)
    weights = RandomStream(0, "copies", X.device).normal(len(spread)) / spread.where(spread > 0, 1)
    keys = torch.zeros_like(X[:, 0])
    for x, middle, weight in zip(X.unbind(-1), centre, weights, strict=True):
        keys += (x - middle) * weight
    return keys
