"""Two readings of runs that differ from the rest: a region of their own, or values not real."""

import math
from dataclasses import replace

from scipy import special
from torch import Tensor

from gprisk.models.discovery.explanations import Column, Explanation, Finding, averaged
from gprisk.models.discovery.levels import wild_deviance
from gprisk.models.discovery.values import LEAST_TIES, is_round
from gprisk.models.responses.classifying import classify
from gprisk.models.responses.gates import Guide
from gprisk.models.responses.pieces import Level
from gprisk.models.responses.tree import Switch, main_surface

GLITCH_RATE = 1.0, 20.0
"""The Beta prior of the share of runs that write a value that is not real."""

ODDS_OF_A_ROUND_VALUE, ODDS_OF_A_SENTINEL = 1 / 3, 1 / 20
"""The prior odds that such a value is real. For any other, they are even."""

LARGEST = 1e100
"""A sentinel stands for no more than this, whose square is still a number."""


def as_region(column: Column, marked: Tensor, main: Explanation, own: Explanation) -> Explanation:
    """Explain the marked runs by `own`, within a learned boundary, and others by `main`."""
    surface, guide = main_surface(main.response), None
    if surface is not None:
        guide = Guide(surface, float(column.y[marked].median().clamp(*column.y[~marked].aminmax())))
    gate, of_labels = classify(column.X, column.rows, marked, guide)
    is_plateau = len(column.y[marked].unique()) == 1 and int(marked.sum()) >= LEAST_TIES
    finding = Finding("plateau" if is_plateau else "jump", column.numbers(marked))
    return Explanation(
        Switch(gate, main.response, own.response),
        main.deviance + own.deviance + of_labels,
        (*main.findings, *own.findings, finding),
    )


def as_glitches(column: Column, marked: Tensor, main: Explanation) -> Explanation:
    """Explain the marked runs as struck by chance, with their prior odds, and others by `main`."""
    written, rest = column.y[marked], column.y[~marked]
    odds = ODDS_OF_A_ROUND_VALUE if all(map(is_round, written.tolist())) else 1.0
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
