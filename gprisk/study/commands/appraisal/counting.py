"""The plain count of failing runs, which is an estimate only if they were drawn from the laws."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import linalg, special, stats
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.inputs.joint import roles_of
from gprisk.inputs.steps import Steps
from gprisk.numerics.random_stream import RandomStream
from gprisk.risk import RiskDistribution

SIGNIFICANCE, PAIRS_SIGNIFICANCE = 0.01, 0.001
"""The levels of the tests of each input's law and of their spread, and that of their dependence."""

ROUNDED = 1e-4
"""A table may have rounded a constant, or one of an input's separate values, by this share."""

FARTHEST = 8.0
"""The score of a value that a table has rounded onto its law's bound, as some of very many are."""


class PlainCount(NamedTuple):
    """How many of some independent parts fail."""

    failures: int
    runs: int

    @property
    def share(self) -> float:
        return self.failures / self.runs

    @property
    def distribution(self) -> RiskDistribution:
        """The distribution of the risk under a uniform prior."""
        return RiskDistribution.from_count(self.failures, self.runs)

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return the exact binomial interval (Clopper and Pearson 1934)."""
        low, high = stats.binomtest(self.failures, self.runs).proportion_ci(level, "exact")
        return float(low), float(high)


def drawn_from_laws(X: Tensor, inputs: Inputs) -> bool:
    """Whether the `n x D` runs pass for a sample of the inputs' joint law, in O(nD(D + log n)).

    Their normal scores, with the copula undone, must be standard normal and uncorrelated. An input
    of separate values cannot be taken out of a copula, so there only its own law is tested.
    """
    roles, runs = list(roles_of(inputs).values()), X.numpy()
    random, scores = RandomStream(0, "places in steps", X.device), np.empty(runs.shape[::-1])
    for at, (role, values) in enumerate(zip(roles, runs.T, strict=True)):
        if role.steps is None:
            scores[at] = role.scores(values)
        elif np.allclose(values, role.steps.nearest(torch.tensor(values)).numpy(), ROUNDED, 0):
            scores[at] = _scores_in_steps(role.steps, values, random.uniform(len(runs)).numpy())
        else:
            return False
    scores.clip(-FARTHEST, FARTHEST, out=scores)
    varies = np.array([kind != "constant" for kind in inputs.roles.values()])
    is_independent = varies.copy()
    if inputs.correlation is not None:
        matrix, is_continuous = inputs.correlation.numpy(), [x.steps is None for x in roles]
        factor = np.linalg.cholesky(matrix[np.ix_(is_continuous, is_continuous)])
        scores[is_continuous] = linalg.solve_triangular(factor, scores[is_continuous], lower=True)
        is_independent &= is_continuous | (np.count_nonzero(matrix, 0) == 1)
    return _are_each_normal(scores[varies]) and _are_white(scores[is_independent])


def _scores_in_steps(steps: Steps, values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Return continuous normal scores: each value takes a uniform place in its step of the cdf."""
    at = np.searchsorted((steps.values[1:] + steps.values[:-1]) / 2, values)
    return special.ndtri((steps.masses.cumsum()[at] - places * steps.masses[at]).clip(0, 1))


def _are_each_normal(scores: np.ndarray) -> bool:
    """Test each row of `D x n` scores by Kolmogorov and Smirnov, with Bonferroni's bound."""
    count = scores.shape[1]
    middles = (np.arange(count) + 0.5) / count
    gaps = (np.abs(special.ndtr(np.sort(row)) - middles).max() for row in scores)
    p_value = stats.kstwo.sf(max(gaps, default=0) + 0.5 / count, count)
    return bool(p_value * max(len(scores), 1) > SIGNIFICANCE)


def _are_white(scores: np.ndarray) -> bool:
    """Test the `D x n` scores' sum of squares, and the strongest correlation of two rows."""
    if not scores.size:
        return True
    (dimension, count), products = scores.shape, scores @ scores.T
    spread, total = stats.chi2(scores.size), products.trace()
    if 2 * min(spread.cdf(total), spread.sf(total)) <= SIGNIFICANCE:
        return False
    if dimension < 2 or count < 2:
        return True
    # The squared cosine of two independent normal vectors is Beta(1/2, (n − 1)/2).
    squares = np.maximum(products.diagonal(), 1e-100)
    strongest = (np.triu(products, 1) ** 2 / np.outer(squares, squares)).max()
    p_value = stats.beta.sf(strongest, 0.5, (count - 1) / 2)
    return bool(p_value * dimension * (dimension - 1) / 2 > PAIRS_SIGNIFICANCE)
