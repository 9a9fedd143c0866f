"""Runs that may not belong with the rest: those beyond a gap in the values, and lone strays.

Each mask has one entry for each of a column's `n` runs. `evened` are the values that are scanned,
which are warped if the output has a long tail.
"""

import torch
from torch import Tensor

from gprisk.models.discovery import scans, values
from gprisk.models.discovery.explanations import Column, Explanation
from gprisk.models.discovery.screening import Misfit, Scanned, can_be_scanned
from gprisk.models.responses.components import Components
from gprisk.models.responses.pieces import Surface
from gprisk.models.responses.tree import left_out

LATENT_GAP = 1.5
"""A gap must survive the warp of a long tail, and be so many stds of the other runs wide."""

OF_THE_GAP = 0.5
"""A run beyond a gap lies on the surface of the others if that misses it by less than this share of
the gap. Across a jump, the miss is about the whole gap or more."""

BY_CHANCE = 0.002
"""Amid scatter, a run is suspect if chance gives one so far out this seldom, among all the runs."""


def beyond_gaps(column: Column, evened: Tensor) -> Tensor:
    """Mark the runs that a wide gap parts from the bulk."""
    odd = values.beyond_a_gap(column.y[None])[0]
    rest = evened[~odd]
    for beyond in (evened - rest.max(), rest.min() - evened):
        side = odd & (beyond > 0)
        if side.any() and beyond[side].min() < LATENT_GAP * rest.std():
            odd = odd & ~side
    return odd


def strays(column: Column, evened: Tensor, misfit: Misfit) -> Tensor:
    """Mark the runs that their neighbours miss by far, if the smooth fit misses one of them too."""
    if not (misfit.is_surprise.any() and can_be_scanned(column.X)):
        return torch.zeros_like(evened, dtype=torch.bool)
    references, _, targets = Scanned.of(column.X[None], evened[None])
    found = scans.strays(references, targets)[0]
    return found & (found & misfit.is_surprise).any()


def beyond_its_reach(column: Column, odd: Tensor, surface: Surface) -> Tensor:
    """Mark the odd runs that stay apart, given the surface through all the other runs.

    Runs that were chosen near a limit have nearly one value, which leaves a gap in the values of a
    continuous response. Their surface then crosses the gap, and foretells a run beyond it. If so,
    all the runs on that side join the bulk, up to the next wide gap.
    """
    least, most = column.y[~odd].aminmax()
    gap = torch.maximum(least - column.y, column.y - most)[odd].min()
    reached = torch.zeros_like(odd)
    reached[odd] = _misfits(column.where(odd), surface) < OF_THE_GAP * gap
    is_high = column.y > most
    is_crossed = torch.where(is_high, (reached & is_high).any(), (reached & ~is_high).any())
    return odd & (~is_crossed | values.beyond_a_gap_from(column.y, ~odd | reached))


def surprise(explanation: Explanation, column: Column, marked: Tensor) -> bool:
    """Whether any marked run lies beyond even the tails of this explanation's scatter."""
    # A response knows its runs by their rows in the whole study. The other rows are filled with 0.
    runs = column.X.new_zeros(int(column.rows.max()) + 1, column.X.shape[-1])
    runs = runs.index_copy(0, column.rows, column.X)
    predicted = Components.stacked([left_out(explanation.response, runs)]).marginals(True)
    below = predicted.cdf(runs[:, 0].index_copy(0, column.rows, column.y))[column.rows[marked]]
    return bool(torch.minimum(below, 1 - below).min() < BY_CHANCE / len(column.y))


def are_gross(column: Column, marked: Tensor, surface: Surface) -> bool:
    """Whether most of the marked runs lie far off the surface through the others."""
    misfit = _misfits(column.where(marked), surface).median()
    return bool(misfit > 0.8 * scans.LEAST_MISFIT * column.y[~marked].std())


def _misfits(column: Column, surface: Surface) -> Tensor:
    """Return how far each of `n` runs lies from the surface's median."""
    field = surface.field
    predicted = field.scale.from_latent(field.location(surface.placed(column.X)))[0]
    return (column.y - predicted.median(0).values).abs()
