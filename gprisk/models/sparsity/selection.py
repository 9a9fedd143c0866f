"""Which inputs explain what a fit leaves over: forward selection with a price for the search.

An input is tried as a linear term and as a square, and a pair of inputs as their product. A term is
taken if it lowers the deviance by more than twice the log of the number of terms that were tried,
which is the risk inflation criterion of Foster and George (1994).
"""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.kriging import LEAST_RESIDUAL, Kriging
from gprisk.numerics.linalg import unwhiten, whiten
from gprisk.numerics.spread import mean_and_std

PRICE = 3.0
"""A term must gain this much beyond the criterion. Then about one search in 25 takes an idle input,
whose length scale is still free to switch it off."""

PAIRS = 16
"""So many products are tried in full: those that are most correlated with the residuals."""


class Residuals(NamedTuple):
    """What a fit leaves of the targets of one problem, whitened so that it is plain noise."""

    cholesky: Tensor | None  # L: n x n, or None if the fit is by least squares
    trend: Tensor  # orthonormal rows that span the whitened trend: p x n
    values: Tensor  # n

    @classmethod
    def of_trend(cls, basis: Tensor, targets: Tensor) -> Self:
        """Return the residuals of `n` targets from an `n x p` trend alone."""
        trend = torch.linalg.qr(basis).Q.mT
        return cls(None, trend, targets - trend @ targets @ trend)

    @classmethod
    def of_kriging(cls, kriging: Kriging) -> Self:
        """Return those of a kriging whose batch has one member."""
        return cls(kriging.cholesky[0], kriging.trend_directions[0], kriging.residual[0, 0])

    def whitened(self, terms: Tensor) -> Tensor:
        """Map `k x n` terms to the same scale, less their part along the trend."""
        terms = terms if self.cholesky is None else whiten(self.cholesky, terms)
        return terms - terms @ self.trend.mT @ self.trend

    @property
    def weights(self) -> Tensor:
        """α, the gradient of S/2 by the targets, `n`."""
        if self.cholesky is None:
            return self.values
        return unwhiten(self.cholesky, self.values[None])[0]


def wanted_columns(points: Tensor, residuals: Residuals, most: int) -> Iterator[int]:
    """Yield the columns of `n x D` points in up to `most` terms that pay, the best first."""
    linear = _standardised(points)
    dimension, columns = len(linear), [[at] for at in range(len(linear))] * 2
    terms = torch.cat([linear, _standardised(points.square())])
    chosen = list(_forward(residuals, terms, 2 * math.log(2 * dimension) + PRICE, most))
    if not chosen:
        products = (linear * residuals.weights @ linear.mT).abs_().triu_(1)
        columns = [list(divmod(at, dimension)) for at in products.flatten().topk(PAIRS)[1].tolist()]
        terms = torch.stack([linear[one] * linear[other] for one, other in columns])
        chosen = list(_forward(residuals, terms, 4 * math.log(dimension) + 2 * PRICE, most))
    return (column for at in chosen for column in columns[at])


def likeliest_column(points: Tensor, residuals: Residuals) -> int:
    """Return the column whose linear term explains the most, whether it pays or not."""
    return int((_standardised(points) @ residuals.weights).abs().argmax())


def _forward(residuals: Residuals, terms: Tensor, price: float, most: int) -> Iterator[int]:
    """Yield the places of the `k x n` terms that each gain `price`, given the earlier ones."""
    terms, left = residuals.whitened(terms), residuals.values
    spare, least = len(left) - len(residuals.trend), 1e-10 * terms.square().sum(-1) + 1e-20
    for taken in range(min(most, spare - 3)):
        sizes, total = terms.square().sum(-1), float(left.square().sum())
        fall, best = torch.where(sizes > least, (terms @ left).square() / sizes, 0).max(0)
        rest = max(total - float(fall), 0.0) + LEAST_RESIDUAL
        if total < 1e-18 or (spare - taken - 1) * math.log(total / rest) < price:
            return
        yield int(best)
        axis = terms[best] / sizes[best].sqrt()
        terms, left = terms - (terms @ axis)[:, None] * axis, left - (left @ axis) * axis


def _standardised(columns: Tensor) -> Tensor:
    """Turn `n x D` columns into `D x n` rows with the mean 0 and the std 1, or 0 if constant."""
    centre, spread = mean_and_std(columns)
    return ((columns - centre) * torch.where(spread > 0, 1 / spread, 0)).mT
