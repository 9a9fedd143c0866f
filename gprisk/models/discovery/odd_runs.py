"""Runs that differ from the rest: those beyond a gap in the values, and lone strays.

They have two readings: a region of their own, or values that are not real. A mask has one entry for
each of a column's `n` runs. `evened` are the scanned values, which are warped if the tail is long.
"""

import math
from dataclasses import replace

import torch
from scipy import special
from torch import Tensor

from gprisk.models.discovery import scans, values
from gprisk.models.discovery.explanations import Column, Explanation, Finding, averaged, wild_runs
from gprisk.models.discovery.levels import wild_deviance
from gprisk.models.discovery.screening import Misfit, Scanned, can_be_scanned
from gprisk.models.responses.classifying import classify
from gprisk.models.responses.components import Components
from gprisk.models.responses.gates import Guide
from gprisk.models.responses.pieces import Level, Surface
from gprisk.models.responses.tree import Switch, left_out, main_surface

LATENT_GAP = 1.5
"""A gap must survive the warp of a long tail, and be so many stds of the other runs wide."""

OF_THE_GAP = 0.5
"""A run beyond a gap lies on the surface of the others if that misses it by less than this share of
the gap. Across a jump, the miss is about the whole gap or more."""

OUT_OF_SIGHT = 30.0
"""Runs so many stds from the rest share no surface with them."""

BY_CHANCE = 0.002
"""Amid scatter, a run is suspect if chance gives one so far out this seldom, among all the runs."""

GLITCH_RATE = 1.0, 20.0
"""The Beta prior of the share of runs that write a value that is not real."""

ODDS_OF_A_ROUND_VALUE, ODDS_OF_A_SENTINEL = 1 / 3, 1 / 20
"""The prior odds that such a value is real. For any other, they are even."""

LARGEST = 1e100
"""A sentinel stands for no more than this, whose square is still a number."""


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


def taken_for_wild(column: Column, explanation: Explanation | None) -> Tensor:
    """Mark the runs that an explanation of some of the column takes for wild, if there is one."""
    wild = wild_runs(explanation.findings) if explanation else []
    return torch.isin(column.rows, column.rows.new_tensor(wild))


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


def any_is_out_of_sight(column: Column, marked: Tensor) -> bool:
    """Whether a marked run lies so far from the others that no one surface could hold them all."""
    rest = column.y[~marked]
    return bool((column.y[marked] - rest.mean()).abs().max() > OUT_OF_SIGHT * rest.std())


def are_scatter(column: Column, marked: Tensor, scatter: Explanation | None) -> bool:
    """Whether some runs are marked, and all lie within the tails of an explanation by scatter."""
    if scatter is None or not marked.any():
        return False
    # A response knows its runs by their rows in the whole study. The other rows are filled with 0.
    runs = column.X.new_zeros(int(column.rows.max()) + 1, column.X.shape[-1])
    runs = runs.index_copy(0, column.rows, column.X)
    predicted = Components.stacked([left_out(scatter.response, runs)]).marginals(True)
    below = predicted.cdf(runs[:, 0].index_copy(0, column.rows, column.y))[column.rows[marked]]
    return not torch.minimum(below, 1 - below).min() < BY_CHANCE / len(column.y)


def are_gross(column: Column, marked: Tensor, surface: Surface) -> bool:
    """Whether most of the marked runs lie far off the surface through the others."""
    misfit = _misfits(column.where(marked), surface).median()
    return bool(misfit > 0.8 * scans.LEAST_MISFIT * column.y[~marked].std())


def _misfits(column: Column, surface: Surface) -> Tensor:
    """Return how far each of `n` runs lies from the surface's median."""
    field = surface.field
    predicted = field.scale.from_latent(field.location(surface.placed(column.X)))[0]
    return (column.y - predicted.median(0).values).abs()


def as_region(column: Column, marked: Tensor, main: Explanation, own: Explanation) -> Explanation:
    """Explain the marked runs by `own`, within a learned boundary, and others by `main`."""
    surface, guide = main_surface(main.response), None
    if surface is not None:
        guide = Guide(surface, float(column.y[marked].median().clamp(*column.y[~marked].aminmax())))
    gate, of_labels = classify(column.X, column.rows, marked, guide)
    is_plateau = len(column.y[marked].unique()) == 1 and int(marked.sum()) >= values.LEAST_TIES
    finding = Finding("plateau" if is_plateau else "jump", column.numbers(marked))
    return Explanation(
        Switch(gate, main.response, own.response),
        main.deviance + own.deviance + of_labels,
        (*main.findings, *own.findings, finding),
    )


def as_glitches(column: Column, marked: Tensor, main: Explanation) -> Explanation:
    """Explain the marked runs as struck by chance, with their prior odds, and others by `main`."""
    written, rest = column.y[marked], column.y[~marked]
    odds = ODDS_OF_A_ROUND_VALUE if all(map(values.is_round, written.tolist())) else 1.0
    return _by_chance(column, marked, main).costing(
        wild_deviance(written, rest) + 2 * math.log(odds)
    )


def with_sentinels(column: Column, marked: Tensor, main: Explanation) -> Explanation:
    """Add the runs that hold sentinels to the explanation of the others.

    They always count as having no value. But a simulator may write 1e30 for a part that has
    collapsed, so the reading that they are real keeps its probability, up to a half.
    """
    centre = column.y[~marked].median()
    for side in (column.y < centre, column.y > centre):
        if not (own := marked & side).any():
            continue
        part, value = column.where(own | ~marked), column.y[own].median().clamp(-LARGEST, LARGEST)
        own = own[own | ~marked]
        glitches = _by_chance(part, own, main).costing(2 * math.log(ODDS_OF_A_SENTINEL))
        real = as_region(part, own, main, Explanation(Level(float(value)), 0.0))
        real = replace(real, deviance=max(real.deviance, glitches.deviance + 1e-6))
        main = replace(averaged([glitches, real]), findings=glitches.findings)
    return main


def _by_chance(column: Column, marked: Tensor, main: Explanation) -> Explanation:
    count, runs, (a, b) = int(marked.sum()), len(marked), GLITCH_RATE
    of_labels = 2 * (special.betaln(a, b) - special.betaln(a + count, b + runs - count))
    findings = *main.findings, Finding("wild", column.numbers(marked))
    return Explanation(main.response, main.deviance + float(of_labels), findings)
