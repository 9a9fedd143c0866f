"""Tests of whether normal scores are what they should be: of one size everywhere, and normal.

Scores are `... x n`, with NaN for a run without a value. They are small, and tested on the host.
"""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

TAIL = 0.01
"""Each tail is this share of the normal distribution."""

LEAST_RUNS = 20
"""With fewer values, the tests' approximations do not hold, and every p-value is 1."""


class SizeTrends(NamedTuple):
    """How the size of the residuals changes along each input. Each field is `... x inputs`.

    Attributes:
        rising: Spearman's rank correlation of that size with the input.
        outward: The same with the distance of the input's rank from the middle one. It is positive
            if residuals are larger at both ends.
        p_value: The chance of so strong a correlation of either kind, if the size does not change.
    """

    rising: Tensor
    outward: Tensor
    p_value: Tensor


class ResidualTails(NamedTuple):
    """How far the normal scores are from normal. Each field has one entry for each output.

    Attributes:
        skewness: It is positive if the upper tail is the longer.
        kurtosis: The excess kurtosis, which is positive for heavy tails.
        below: The share of the runs below their predicted 1% point.
        above: The share above their 99% point. Both should be near 0.01.
        p_value: The chance of so much skewness or kurtosis, or of so many runs in a tail, if the
            model is right. Tails that are lighter than predicted do not count.
    """

    skewness: Tensor
    kurtosis: Tensor
    below: Tensor
    above: Tensor
    p_value: Tensor


def size_trends(scores: Tensor, points: Tensor) -> SizeTrends:
    """Test `studies x outputs x n` scores against the runs' inputs, `studies x n x D`.

    The inputs are ranked once, among all the runs that have any score.
    """
    sizes, inputs = scores.detach().abs().cpu().numpy(), points.detach().cpu().numpy()
    has_any = ~np.isnan(sizes).reshape(-1, sizes.shape[-1]).all(0)
    if has_any.any():
        sizes, inputs = sizes[..., has_any], inputs[..., has_any, :]
    is_known = ~np.isnan(sizes)
    size_ranks = stats.rankdata(np.where(is_known, sizes, np.inf), axis=-1)
    ranks = stats.rankdata(inputs, axis=-2) - (inputs.shape[-2] + 1) / 2
    both = np.stack([ranks, stats.rankdata(np.abs(ranks), axis=-2)])
    rising, outward = (_correlation(size_ranks, each, is_known) for each in both)
    strongest = np.maximum(np.abs(rising), np.abs(outward))
    count = is_known.sum(-1, keepdims=True)
    dof = np.maximum(count - 2, 1)
    one = 2 * stats.t.sf(strongest * np.sqrt(dof / np.maximum(1 - strongest**2, 1e-300)), dof)
    p_value = np.where(count >= LEAST_RUNS, np.minimum(2 * one, 1), 1)
    return SizeTrends(*map(scores.new_tensor, (rising, outward, p_value)))


def tails(scores: Tensor) -> ResidualTails:
    """Test `... x n` scores by SciPy's `skewtest` and `kurtosistest`, and by binomial counts."""
    rows = np.sort(scores.detach().cpu().numpy().reshape(-1, scores.shape[-1]))  # NaN come last
    counts = (~np.isnan(rows)).sum(-1)
    figures = np.tile([np.nan, np.nan, np.nan, np.nan, 1], (len(rows), 1))
    for count in np.unique(counts[counts > 0]):
        figures[counts == count] = _tail_figures(rows[counts == count, :count])
    return ResidualTails(*torch.unbind(scores.new_tensor(figures).view(*scores.shape[:-1], -1), -1))


def _tail_figures(rows: np.ndarray) -> np.ndarray:
    """Map `k x n` scores without NaN to the fields of `ResidualTails`, `k x 5`."""
    count, varies = rows.shape[-1], np.ptp(rows, axis=-1) > 1e-9
    beyond = np.stack([(sign * rows > stats.norm.isf(TAIL)).sum(-1) for sign in (-1, 1)])
    shape, p_values = np.zeros((2, len(rows))), np.ones((4, len(rows)))
    if varies.any():
        shape[:, varies] = stats.skew(rows[varies], -1), stats.kurtosis(rows[varies], -1)
    if varies.any() and count >= LEAST_RUNS:
        p_values[0, varies] = stats.skewtest(rows[varies], -1).pvalue
        p_values[1, varies] = stats.kurtosistest(rows[varies], -1, alternative="greater").pvalue
        p_values[2:] = stats.binom.sf(beyond - 1, count, TAIL)
    p_value = np.minimum(len(p_values) * p_values.min(0), 1)  # Bonferroni's bound
    return np.vstack([shape, beyond / count, p_value]).T


def _correlation(rows: np.ndarray, columns: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Correlate `... x k x n` rows, where `is_known`, with `... x n x D` columns: `... x k x D`.

    It is 0 where either is constant.
    """
    weights = is_known / np.maximum(is_known.sum(-1, keepdims=True), 1)
    rows = rows - (weights * rows).sum(-1, keepdims=True)
    variances = (weights * rows**2).sum(-1, keepdims=True)
    spreads = weights @ columns**2 - (weights @ columns) ** 2
    varies = (variances > 1e-6) & (spreads > 1e-6)
    return varies * ((weights * rows) @ columns) / np.sqrt(np.where(varies, variances * spreads, 1))
