"""What a wrong estimate costs, and the estimate that costs least (Keller, Pasanisi and Parent).

A loss is a function of the estimate and the truth, which are NumPy arrays that broadcast.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any, Protocol

import numpy as np
from scipy import special

from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.weighted_sample import WeightedSample

__all__ = ["Absolute", "LogAbsolute", "LogQuadratic", "Quadratic"]

Loss = Callable[[np.ndarray, np.ndarray], Any]


class Posterior(Protocol):
    """The posterior distribution of a quantity, as a loss needs it.

    Results have the shape `batch`, with which a `level` broadcasts. `nodes` returns the rising
    values and the weights of a quadrature, each `batch x nodes`.
    """

    def mean(self) -> np.ndarray: ...
    def mean_log(self) -> np.ndarray: ...
    def quantile(self, level: np.ndarray) -> np.ndarray: ...
    def nodes(self) -> tuple[np.ndarray, np.ndarray]: ...


@dataclass(frozen=True)
class Quadratic:
    """(estimate − truth)². The best estimate is the mean."""

    def __call__(self, estimate: Any, truth: Any) -> Any:
        return (estimate - truth) ** 2

    def best(self, posterior: Posterior) -> np.ndarray:
        return posterior.mean()


@dataclass(frozen=True)
class LogQuadratic:
    """(log estimate − log truth)². The best estimate is the geometric mean."""

    def __call__(self, estimate: Any, truth: Any) -> Any:
        return np.log(estimate / truth) ** 2

    def best(self, posterior: Posterior) -> np.ndarray:
        return np.exp(posterior.mean_log())


@dataclass(frozen=True)
class Absolute:
    """`under` times the amount by which the estimate is too low, or `over` times too high.

    The best estimate is the quantile under/(under + over).
    """

    under: float = 1
    over: float = 1

    def __post_init__(self) -> None:
        for name, cost in (("under", self.under), ("over", self.over)):
            if not isinstance(cost, Real) or not 0 < float(cost) < math.inf:
                raise InputError(f"{name} is {cost!r}. Give a finite cost above 0.")

    def __call__(self, estimate: Any, truth: Any) -> Any:
        return np.maximum(self.under * (truth - estimate), self.over * (estimate - truth))

    def best(self, posterior: Posterior) -> np.ndarray:
        return posterior.quantile(np.array(self.under / (self.under + self.over)))


@dataclass(frozen=True)
class LogAbsolute(Absolute):
    """`Absolute` on a logarithmic scale. The best estimate is the same quantile."""

    def __call__(self, estimate: Any, truth: Any) -> Any:
        return super().__call__(np.log(estimate), np.log(truth))

    def best(self, posterior: Posterior) -> np.ndarray:
        posterior.mean_log()  # refuses values that have no logarithm
        return super().best(posterior)


def decide(posterior: Any, loss: Loss, *, weights: Any = None) -> Any:
    """Return the estimate with the least expected loss.

    Args:
        posterior: A result that has a distribution, or a sample `(..., size)` of any quantity.
        loss: One of `gprisk.losses`, or your own function of the estimate and the truth.
        weights: The weights of the sample's values, if they are not equally likely.
    """
    if hasattr(posterior, "decide"):
        return posterior.decide(loss)
    values = as_tensor(posterior, "posterior").detach()
    given = None if weights is None else as_tensor(weights, "weights").detach().cpu().numpy()
    best = best_estimate(WeightedSample.of(values.cpu().numpy(), given), loss)
    return values.new_tensor(best) if np.ndim(best) else float(best)


def best_estimate(posterior: Posterior, loss: Any) -> np.ndarray:
    """Return the estimate with the least expected loss, with shape `batch`.

    A loss with a `best` method gives it in closed form. For any other, the expected loss is
    minimised on a grid, and then on finer grids about the best point.
    """
    if isinstance(loss, type) or not callable(loss):
        raise InputError(
            f"loss is {loss!r}. Give one such as gprisk.losses.Absolute(under=10), or a function "
            "of the estimate and the truth."
        )
    if hasattr(loss, "best"):
        return loss.best(posterior)
    truths, weights = posterior.nodes()
    ranks = special.ndtr(np.linspace(-6, 6, 61)) * weights.sum(-1, keepdims=True)
    at = (weights.cumsum(-1)[..., None, :-1] < ranks[..., None]).sum(-1)
    trials = np.take_along_axis(truths, at, -1)
    low, high = trials[..., :1], trials[..., -1:]  # a loss may want an estimate beyond every truth
    below = np.where(low > 0, low / 4, 2 * low - high)
    trials = np.concatenate([below, trials, high + 3 * (high - np.minimum(low, 0))], -1)
    for _ in range(8):
        each = [_expected(loss, x[..., None], truths, weights) for x in np.moveaxis(trials, -1, 0)]
        best = np.take_along_axis(trials, np.argmin(each, 0)[..., None], -1)
        low = np.where(trials < best, trials, trials[..., :1]).max(-1)
        high = np.where(trials > best, trials, trials[..., -1:]).min(-1)
        halves = np.linspace(low, best[..., 0], 4, False), np.linspace(best[..., 0], high, 5)
        trials = np.moveaxis(np.concatenate(halves), 0, -1)
    return best[..., 0]


def _expected(loss: Loss, estimate: np.ndarray, truths: np.ndarray, weights: np.ndarray) -> Any:
    """Return the expected loss of an estimate, with shape `batch`. NaN counts as infinite."""
    with np.errstate(all="ignore"):
        try:
            costs = np.asarray(loss(estimate, truths), dtype=float)
        except (TypeError, ValueError):  # it was written for two plain numbers
            costs = np.vectorize(loss, otypes=[float])(estimate, truths)
        return np.nan_to_num((costs * weights).sum(-1), nan=np.inf)
