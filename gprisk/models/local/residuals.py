"""The kernel of what the sites leave, fitted on small patches of neighbouring runs.

An input may have looked like noise to the pilot, and yet be resolved by the whole table. So the
patches are not sought in the pilot's metric alone.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.local.detail import Detail, coordinates
from gprisk.models.local.field import LocalField
from gprisk.models.local.neighbours import NeighbourTree
from gprisk.models.local.patches import patch_kernel

MOST_COLUMNS = 16
"""Neighbours are sought in the widest so many coordinates. In more, no run is near another."""

POWERS = (1.0, 0.5, 0.0)
"""The coordinates' spreads are raised to these: from the pilot's metric to one that is even."""

PROBES = 4000
"""A metric is judged by how the residuals of so many runs go with those of their neighbours."""

LEAST_CORRELATION = 0.08
"""Below this, the residuals count as white."""

PATCHES, PATCH = 64, 64
"""The kernel is fitted to so many patches, each of so many runs."""

ROUNDS = 2
"""The patches are drawn again in the metric that they have given."""


class Patches(NamedTuple):
    factors: Tensor  # d: on the coordinates, of the metric in which they were found
    rows: Tensor  # patches x k: a run and its neighbours
    correlation: float


def residual_kernel(field: LocalField, shuffled: Tensor, neighbours: int) -> Detail | None:
    """Return the kernel, or None if the residuals are white. `shuffled` is an order of the runs."""
    runs, _, residuals, *_ = field.table
    probes = shuffled[:PROBES]
    spread = coordinates(field, runs[probes]).std(0)
    columns = spread.argsort(descending=True)[: min(MOST_COLUMNS, int((spread > 0).sum()))]
    if not len(columns):
        return None
    placed, values = coordinates(field, runs, columns), residuals / residuals.std()
    each = (_patches(placed, spread[columns] ** (power - 1), values, probes) for power in POWERS)
    patches, found = max(each, key=lambda x: x.correlation), None
    if not patches.correlation > LEAST_CORRELATION:
        return None
    for _ in range(ROUNDS):
        if found is not None:
            patches = _patches(placed, found.inverse_lengths, values, probes[:PATCHES])
        rows = patches.rows[: min(PATCHES, len(runs) // PATCH)]
        offsets = (placed[rows] - placed[rows[:, :1]]) * patches.factors
        if not (radius := offsets.norm(dim=-1).mean()) > 0:  # the runs are repeats of a few points
            return found
        variances = field.table.relative_noise[rows]
        family, log_lengths, shape, nugget = patch_kernel(offsets / radius, values[rows], variances)
        inverse_lengths = patches.factors * (-log_lengths).exp() / radius
        found = Detail(columns, inverse_lengths, family, shape, nugget, neighbours)
    return found


def _patches(placed: Tensor, factors: Tensor, values: Tensor, probes: Tensor) -> Patches:
    """Return the patches around the `probes` among `n x d` points, in this metric."""
    points = placed * factors
    tree = NeighbourTree.of(points)
    around = torch.cat([tree.around(points[x], x, PATCH - 1) for x in probes.split(128)])
    own = values[probes]
    means = torch.stack([values[around[:, :count]].mean(-1) for count in (1, 4, 16, PATCH)])
    correlations = means @ own / (means.norm(dim=-1) * own.norm() + 1e-300)
    return Patches(factors, torch.cat([probes[:, None], around], -1), float(correlations.max()))
