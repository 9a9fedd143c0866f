"""The explanation by jumps: one process over the inputs and the sides, and a gate for each jump.

The process's trend is linear in the side, which gives the step. Its length scale along the side
says how far the two surfaces differ in shape, so a side with few runs borrows from the other.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from gprisk.models.discovery import scans
from gprisk.models.discovery.explanations import Column, Explanation, Finding, rarer
from gprisk.models.discovery.screening import PROMISING, Misfit, Scanned, in_usual_lengths
from gprisk.models.process.fitting import Fitter
from gprisk.models.responses.classifying import classify
from gprisk.models.responses.gates import Classifier, Guide
from gprisk.models.responses.pieces import Surface
from gprisk.models.responses.tree import Response, Switch
from gprisk.models.search.references import References

MOST_JUMPS = 2
LEAST_GAIN = 10.0
"""A refined split is fitted if it gains this much under the reference kernels."""

OF_THE_LABELS = 0.75
"""It must also gain this share of the guessed price of its labels. Parting noise or fine detail
at its median always gains much, and then the inputs do not foretell the labels."""

FOR_LABELS = ((0.0, -5.0), (-0.3, -2.5), (-1.4, -4.0))
"""The kernels by which that price is guessed. They are given as `REFERENCES` are."""

LEAST_OF_THE_GUESS = 0.5
"""Labels are classified only if their process gains this share of that guess."""

JUMP_PRICE = 8.0
"""−2 log of the prior odds of a jump, which are about 1 to 50."""

LEAST_SURFACE_GAIN = 20.0
"""Labels cost at least this much, so they are classified only if their process gains more. Nor
is a second jump sought beside a first that has lost by so much."""


def with_jumps(
    column: Column,
    values: Tensor,
    fitter: Fitter,
    to_beat: float,
    is_asked: bool,
    hint: Tensor | None = None,
) -> list[Explanation]:
    """Return explanations by one jump and by two, if their deviance may be below `to_beat`.

    The scans look at `values`, which may be warped. `hint` marks runs that may form a side.
    If `is_asked`, the likeliest jump is always returned.
    """
    scanned = Scanned.of(column.X[None], values[None])
    found: list[Explanation] = []
    splits: list[Tensor] = []
    gates: list[Classifier] = []
    price = 0.0
    for _ in range(MOST_JUMPS):
        gain, labels = _best_split(scanned, fitter.seed, hint)
        if not _is_new(labels, [*splits, *(column.X[:1] == column.X).mT]):
            break
        is_owed = is_asked and not splits
        if gain <= LEAST_GAIN and not is_owed:
            break
        guess = _guessed_price(scanned, labels)
        if gain <= OF_THE_LABELS * guess and not is_owed:
            break
        splits.append(rarer(labels))
        hint = None
        shared, surface = _shared(column, splits, fitter)
        price += JUMP_PRICE
        least_price = max(LEAST_SURFACE_GAIN, LEAST_OF_THE_GUESS * guess)
        if shared + price + least_price > to_beat and not is_owed:
            break
        guide = Guide(replace(surface, sides=(0.0,) * len(splits)), float(column.y.median()))
        gate, of_labels = classify(column.X, column.rows, splits[-1], guide)
        gates.append(gate)
        price += of_labels
        findings = tuple(Finding("jump", column.numbers(split)) for split in splits)
        found.append(Explanation(_tree(surface, gates, ()), shared + price, findings))
        if shared + price > to_beat + LEAST_SURFACE_GAIN or not Misfit.of(surface.field).is_rough:
            break
        to_beat = min(to_beat, shared + price)
        scanned = scanned._replace(references=scanned.references.given(splits[-1].double()))
    return found


def _best_split(scanned: Scanned, seed: int, hint: Tensor | None) -> tuple[float, Tensor]:
    starts = scans.splits(*scanned, seed)
    leader = max(float(start.gain) for start in starts)
    starts = [start for start in starts if float(start.gain) >= min(PROMISING, leader)]
    if hint is not None:
        starts.append(scans.proposed(scanned.references, scanned.targets, hint[None]))
    best = max((scans.refined(*scanned, start) for start in starts), key=lambda x: float(x.gain))
    return float(best.gain), best.labels[0]


def _guessed_price(scanned: Scanned, labels: Tensor) -> float:
    """Return a guess at the deviance of `n` labels, which costs far less than a classifier.

    It is that of the best of several logistic regressions of them, each on one leave-one-out
    prediction of the labels or of the targets.
    """
    references = References.at(in_usual_lengths(scanned.points), FOR_LABELS)
    predicted = references.left_out(torch.stack([labels.double(), scanned.targets[0]])[None])
    return float(_logistic_deviances(predicted[0].flatten(0, 1), labels).min())


def _logistic_deviances(predictors: Tensor, labels: Tensor) -> Tensor:
    """Return −2 log probability of n labels under a line in each of `k x n` predictors, `k`."""
    scaled = (predictors - predictors.mean(-1, keepdim=True)) / predictors.std(-1, keepdim=True)
    terms, signs = torch.stack([torch.ones_like(scaled), scaled], -1), 2 * labels.double() - 1
    ridge, logits = 0.1 * torch.eye(2).to(terms), torch.zeros_like(scaled)
    for _ in range(8):  # iteratively reweighted least squares
        chance = logits.sigmoid()
        weights = chance * (1 - chance)
        right = terms.mT @ (weights * logits + labels.double() - chance)[..., None]
        left = terms.mT @ (weights[..., None] * terms) + ridge
        logits = (terms @ torch.linalg.solve_ex(left, right)[0])[..., 0]
    return 2 * torch.nn.functional.softplus(-signs * logits).sum(-1).nan_to_num(math.inf)


def _is_new(labels: Tensor, splits: list[Tensor]) -> bool:
    """Whether the labels part the runs, and not as these splits do, such as those by an input."""
    return all(0 < int((labels ^ other).sum()) < len(labels) for other in [labels & False, *splits])


def _shared(column: Column, splits: list[Tensor], fitter: Fitter) -> tuple[float, Surface]:
    """Fit the process of all the sides. Return its deviance, and a surface of it."""
    dimension = column.X.shape[-1]
    X = torch.cat([column.X, torch.stack(splits, -1).double()], -1)
    linear = [] if fitter.trend == "constant" else fitter.trend
    linear = linear if isinstance(linear, list) else list(range(dimension))
    trend = [*linear, *range(dimension, X.shape[-1])]
    sided = replace(fitter, trend=trend, input_names=None, sides=len(splits))
    smooth = Explanation.smooth(sided(column.observed._replace(X=X))[0], 0, column.rows)
    assert isinstance(smooth.response, Surface)
    return smooth.deviance, smooth.response


def _tree(surface: Surface, gates: list[Classifier], sides: tuple[float, ...]) -> Response:
    if len(sides) == len(gates):
        return replace(surface, sides=sides)
    off, on = (_tree(surface, gates, (*sides, side)) for side in (0.0, 1.0))
    return Switch(gates[len(sides)], off, on)
