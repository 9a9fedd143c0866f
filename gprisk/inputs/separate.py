"""The law of observed numbers that take separate values: counts, or a few levels."""

from typing import Any

import numpy as np
from scipy import stats

from gprisk.inputs.choice import Choice

MOST_LEVELS, LEAST_REPEATS = 32, 3
"""Numbers are separate if they have at most so many values, each seen this often on average."""

FEW_LEVELS = 3
"""So few levels are kept as they are, however they are spaced."""

LEAST_FIT = 0.01
"""A law of counts stands for the levels unless a likelihood-ratio test rejects it at this level."""


def separate_law(x: np.ndarray) -> Any:
    """Return a law of counts or a `Choice` for these observations, or None if they are continuous.

    Readings that are only rounded are continuous: their law must reach beyond the extremes seen.
    """
    values, counts = np.unique(x, return_counts=True)
    if len(values) > MOST_LEVELS or len(x) < LEAST_REPEATS * len(values) - 1:
        return None
    is_count = values[0] >= 0 and (values == values.round()).all() and np.diff(values).min() == 1
    if is_count and len(values) > 2 and (law := _law_of_counts(x, values, counts)) is not None:
        return law
    if len(values) > FEW_LEVELS and _tapers(values, counts):
        return None
    return Choice(dict(zip(values.tolist(), counts.tolist(), strict=True)))


def _law_of_counts(x: np.ndarray, values: np.ndarray, counts: np.ndarray) -> Any:
    """Return a Poisson law, or for a wider spread a negative binomial one, if either fits."""
    mean, variance = x.mean(), x.var(ddof=1)
    law = stats.poisson(mean)
    if variance > mean * (1 + 2 * (2 / len(x)) ** 0.5):  # two standard errors too wide
        law = stats.nbinom(mean**2 / (variance - mean), mean / variance)
    deviance = 2 * counts @ (np.log(counts / len(x)) - law.logpmf(values))
    return law if stats.chi2.sf(deviance, len(values) - 1) > LEAST_FIT else None


def _tapers(values: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the values lie on an even scale and thin out at an end, as rounded readings do."""
    gaps = np.diff(values) / np.diff(values).min()
    is_even = np.allclose(gaps, gaps.round(), atol=1e-6) and np.median(gaps) < 1.5
    return bool(is_even and counts[[0, -1]].min() <= max(counts.max() / 10, 2))
