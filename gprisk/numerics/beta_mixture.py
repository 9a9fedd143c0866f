"""Mixtures of Beta distributions. They are small, so SciPy evaluates them on the host."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special, stats
from scipy.optimize.elementwise import find_root

LOGIT_RANGE = 700.0


@dataclass(frozen=True)
class BetaMixture:
    """A weighted mixture of Beta(a, b) distributions.

    `weights`, `a` and `b` are `batch x components`. The methods' arguments broadcast with `batch`.
    """

    weights: np.ndarray
    a: np.ndarray
    b: np.ndarray

    @classmethod
    def matching(cls, weights: np.ndarray, mean: np.ndarray, variance: np.ndarray) -> Self:
        """Return the mixture whose components have these means and variances.

        A variance is lowered where that is needed to keep a and b at 1 or more, so that the density
        stays finite.
        """
        size = np.maximum(mean * (1 - mean) / variance - 1, 1 / np.minimum(mean, 1 - mean))
        return cls(*np.broadcast_arrays(weights, mean * size, (1 - mean) * size))

    @property
    def means(self) -> np.ndarray:
        return self.a / (self.a + self.b)

    @property
    def variances(self) -> np.ndarray:
        size = self.a + self.b
        return self.means * (self.b / size) / (size + 1)

    def mean(self) -> np.ndarray:
        return (self.weights * self.means).sum(-1)

    def std(self) -> np.ndarray:
        squares = self.variances + (self.means - self.mean()[..., None]) ** 2
        return np.sqrt((self.weights * squares).sum(-1))

    def mean_log(self) -> np.ndarray:
        """Return E log X, with shape `batch`."""
        return (self.weights * (special.digamma(self.a) - special.digamma(self.a + self.b))).sum(-1)

    def cdf(self, x: np.ndarray) -> np.ndarray:
        each = special.betainc(self.a, self.b, np.clip(x, 0, 1)[..., None])
        return (self.weights * each).sum(-1).clip(0, 1)

    def pdf(self, x: np.ndarray) -> np.ndarray:
        return (self.weights * stats.beta.pdf(x[..., None], self.a, self.b)).sum(-1)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Solve cdf(x) = level in logit x, so that a tiny quantile keeps its relative accuracy."""
        weights, a, b = (x.reshape(-1, x.shape[-1]) for x in (self.weights, self.a, self.b))
        rows = np.arange(len(a)).reshape(self.a.shape[:-1])

        def excess(logit: np.ndarray, row: np.ndarray, target: np.ndarray) -> np.ndarray:
            at = row.astype(int)
            return BetaMixture(weights[at], a[at], b[at]).cdf(special.expit(logit)) - target

        centre = np.log(self.a) - np.log(self.b)
        reach = 40 * np.sqrt(special.polygamma(1, self.a) + special.polygamma(1, self.b))
        ends = (centre - reach).min(-1), (centre + reach).max(-1)
        bracket = tuple(np.clip(end, -LOGIT_RANGE, LOGIT_RANGE) for end in ends)
        tolerances = {"xatol": 1e-12, "xrtol": 0.0}
        root = find_root(excess, bracket, args=(rows, level), tolerances=tolerances).x
        beyond = np.where(level < 0.5, -np.inf, np.inf)
        inside = np.isfinite(root) & (level > 0) & (level < 1)
        return np.where(
            np.isnan(self.mean()), np.nan, special.expit(np.where(inside, root, beyond))
        )

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the rising values and the weights of a quadrature, each `batch x nodes`."""
        edges = special.ndtr(np.linspace(-6, 6, 602))
        levels = ((edges[1:] + edges[:-1]) / 2).reshape(-1, *[1] * (self.a.ndim - 1))
        values = np.moveaxis(self.quantile(levels), 0, -1)
        return values, np.broadcast_to(np.diff(edges), values.shape)

    def shortest(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the shortest interval of this probability, by a grid over its lower tail."""
        batch = self.a.shape[:-1]
        best, span = np.full(batch, (1 - level) / 2), (1 - level) / 2
        for _ in range(4):
            offsets = np.linspace(-span, span, 9).reshape(-1, *[1] * len(batch))
            tails = np.clip(best + offsets, 0, 1 - level)
            low, high = self.quantile(np.stack([tails, tails + level]))
            at = np.argmin(high - low, 0, keepdims=True)
            best, span = np.take_along_axis(tails, at, 0)[0], span / 4
        return np.take_along_axis(low, at, 0)[0], np.take_along_axis(high, at, 0)[0]
