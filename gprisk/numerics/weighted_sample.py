"""A distribution that is given by a weighted sample. It is small, and kept on the host."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from gprisk.errors import InputError


@dataclass(frozen=True)
class WeightedSample:
    """A sorted weighted sample. `values` rise along their last axis, and `weights` sum to 1."""

    values: np.ndarray
    weights: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray | None = None) -> Self:
        """Check a `batch x size` sample, sort it, and normalise its weights."""
        if not values.ndim or not values.size or not np.isfinite(values).all():
            raise InputError(
                "posterior: give a sample of finite numbers, with draws on its last axis."
            )
        weights = np.ones(values.shape[-1]) if weights is None else weights
        fits = weights.ndim and weights.shape == values.shape[-weights.ndim :]
        if not (fits and weights.min() >= 0 < weights.sum(-1).min() < np.inf):
            raise InputError(
                "weights: give one finite weight of 0 or more for each draw, not all 0."
            )
        order = values.argsort(-1)
        weights = np.take_along_axis(np.broadcast_to(weights, values.shape), order, -1)
        return cls(np.take_along_axis(values, order, -1), weights / weights.sum(-1, keepdims=True))

    def mean(self) -> np.ndarray:
        return (self.weights * self.values).sum(-1)

    def std(self) -> np.ndarray:
        return np.sqrt((self.weights * (self.values - self.mean()[..., None]) ** 2).sum(-1))

    def mean_log(self) -> np.ndarray:
        if self.values.min() <= 0:
            raise InputError(
                f"loss: it takes logarithms, and the posterior holds {self.values.min():g}. "
                "Use Quadratic or Absolute."
            )
        return (self.weights * np.log(self.values)).sum(-1)

    def quantile(self, level: np.ndarray) -> np.ndarray:
        """Return the least value that has `level` at or below it; at an exact tie, the middle."""
        below = self.weights.cumsum(-1)[..., :-1]
        ends = [(below < level[..., None] + slack).sum(-1)[..., None] for slack in (-1e-12, 1e-12)]
        values = np.broadcast_to(self.values, (*ends[0].shape[:-1], self.values.shape[-1]))
        return np.mean([np.take_along_axis(values, end, -1)[..., 0] for end in ends], 0)

    def nodes(self) -> tuple[np.ndarray, np.ndarray]:
        return self.values, self.weights
