"""The law of observed numbers that take separate values: counts, or a few levels."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import stats

from gprisk.inputs.choice import Choice

MOST_LEVELS, LEAST_REPEATS = 32, 3
"""Numbers are separate if they have at most so many values, each seen this often on average."""

FEW_LEVELS = 3
"""So few levels are never taken for the rounded readings of a continuous input."""

LEAST_FIT = 0.01
"""A law stands for the levels unless a likelihood-ratio test rejects it at this level."""

THIN_END = 1 / 3
"""A law that reaches past the values that were seen needs an end with at most this share of the
commonest value's count."""


def separate_law(x: np.ndarray, continuous: Callable[[np.ndarray], Any]) -> Any:
    """Return a law of counts or a `Choice` for these observations, or else their `continuous` law.

    Readings that are only rounded are continuous: their law must reach beyond the extremes seen.
    """
    values, counts = np.unique(x, return_counts=True)
    if len(values) > MOST_LEVELS or len(x) < LEAST_REPEATS * len(values) - 1:
        return continuous(x)
    step, is_thin = np.diff(values).min(), counts[[0, -1]] <= THIN_END * counts.max()
    is_whole = step == 1 and values[0] >= 0 and (values == values.round()).all()
    if is_whole and len(values) > 2 and is_thin[1]:
        law = _law_of_counts(x)
        if _fits(counts, law.pmf(values)):
            return law
    is_count, places = is_whole and values[0] <= 1, (values - values[0]) / step
    is_even = np.allclose(places, places.round(), atol=1e-6)
    if len(values) > FEW_LEVELS and is_even and is_thin.any() and not is_count:
        law = continuous(x)
        if _fits(counts, law.cdf(values + step / 2) - law.cdf(values - step / 2)):
            return law
    return Choice(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def _law_of_counts(x: np.ndarray) -> Any:
    """Return a Poisson law, or for a wider spread a negative binomial one."""
    mean, variance = x.mean(), x.var(ddof=1)
    if variance > mean * (1 + 2 * (2 / len(x)) ** 0.5):  # two standard errors too wide
        return stats.nbinom(mean**2 / (variance - mean), mean / variance)
    return stats.poisson(mean)


def _fits(counts: np.ndarray, probabilities: np.ndarray) -> bool:
    """Whether the values that were seen so often may have these probabilities."""
    deviance = 2 * counts @ np.log(counts / counts.sum() / probabilities.clip(1e-300))
    return bool(stats.chi2.sf(deviance, len(counts) - 1) > LEAST_FIT)
