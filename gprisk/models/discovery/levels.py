"""Explanations that need no surface: a flag, and a few runs whose values are only roughly alike."""

import math

from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.discovery.explanations import Column, Explanation, Finding, rarer
from gprisk.models.discovery.values import is_round
from gprisk.models.responses.classifying import classify
from gprisk.models.responses.gates import Coin
from gprisk.models.responses.pieces import Level
from gprisk.models.responses.tree import Switch

LOG_RANGE = 14.0
"""A wild value may be off by any factor in a range whose natural logarithm is this."""

TIE_RESOLUTION = 1e-6
"""A repeated value counts as predicted to this share of the output's std."""

USUAL_SPREAD = 0.5
"""The prior guess of a level's `spread`, which counts as much as one run."""


def as_flag(column: Column) -> Explanation:
    """Explain an output that has at most two values."""
    low, high = (float(end) for end in column.y.aminmax())
    if not ((column.y == low) | (column.y == high)).all():
        raise InputError(
            f'response="binary" needs an output of two values, and this one has '
            f'{len(column.y.unique())}. Use "auto", or make it 0 and 1.'
        )
    if low == high:
        low, high = (0.0, 1.0) if low in (0, 1) else (low, high)
    labels = column.y == high
    gate, deviance = classify(column.X, column.rows, labels)
    ties = 2 * len(labels) * math.log(TIE_RESOLUTION * (high - low or 1))
    finding = Finding("pass_fail", column.numbers(rarer(labels)))
    return Explanation(Switch(gate, Level(low), Level(high)), deviance + ties, (finding,))


def as_level(own: Tensor, others: Tensor) -> Explanation:
    """Explain some values by a level, far from `others`. One that is tied or round is exact."""
    origin, first = float(others.median()), float(own[0])
    if (own == first).all() and (len(own) > 1 or is_round(first)):
        return Explanation(Level(first), wild_deviance(own, others))
    above, below = own[own > origin], own[own <= origin]
    if len(above) and len(below):
        low, high = as_level(below, others), as_level(above, others)
        either = Switch(Coin(len(above) / len(own)), low.response, high.response)
        return Explanation(either, low.deviance + high.deviance + 2 * len(own) * math.log(2))
    logs = (own - origin).abs().clamp_min(1e-300).log()
    variance = float(((logs - logs.mean()).square().sum() + USUAL_SPREAD**2) / len(own))
    value = origin + math.copysign(float(logs.mean().exp()), first - origin)
    # The first value may lie anywhere, and the others are lognormal about it.
    rest = (len(own) - 1) * (math.log(2 * math.pi * variance) + 1) + math.log(len(own))
    deviance = 2 * math.log(2 * LOG_RANGE) + rest + 2 * float(logs.sum())
    level = Level(value, origin, (variance * (1 + 1 / len(own))) ** 0.5)
    return Explanation(level, min(deviance, wild_deviance(own, others)))


def wild_deviance(own: Tensor, others: Tensor) -> float:
    """Return −2 log density of values that have nothing to do with `others`, or with each other."""
    origin, distinct = float(others.median()), own.unique().tolist()
    unit = (len(others) > 1 and float(others.std())) or abs(distinct[0] - origin)
    widths = (unit if is_round(x) else 2 * LOG_RANGE * max(abs(x - origin), unit) for x in distinct)
    ties = (len(own) - len(distinct)) * math.log(TIE_RESOLUTION * unit)
    return 2 * (sum(map(math.log, widths)) + ties)


def price_of_a_place(own: Tensor, others: Tensor) -> float:
    """Return −2 log of the prior probability that values lie where they do, and spread as much.

    A fit standardises its own runs, and so gets those two for free.
    """
    stds = float((own.mean() - others.median()).abs() / own.std())
    return 2 * math.log(2 * LOG_RANGE * max(stds, 1)) + 2 * math.log(LOG_RANGE)
