"""The kriging algebra, batched over leading dimensions, which broadcast.

With K = LLᵀ for the n runs, a trend basis F of p terms and targets y (Oger et al. 2015,
Theorem 3, with a general trend):

    G = FᵀK⁻¹F      β = G⁻¹FᵀK⁻¹y      S = (y − Fβ)ᵀK⁻¹(y − Fβ)
    m(x)     = f(x)ᵀβ + k(x)ᵀK⁻¹(y − Fβ)
    c(x, x') = k(x, x') − k(x)ᵀK⁻¹k(x') + u(x)ᵀG⁻¹u(x'),   u = f(x) − FᵀK⁻¹k(x)

m is called the location. c is the unit covariance: the posterior's covariance if σ² were 1.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.numerics.linalg import (
    cholesky_or_nan,
    concatenate,
    inverse_of_lower,
    log_det,
    lower_products,
    product,
    stable_cholesky,
    unwhiten,
    whiten,
)

LEAST_RESIDUAL = 1e-24
"""A floor for S, of standardised targets, so that runs which lie on the trend give no NaN."""


class Projection(NamedTuple):
    """The terms of m points from which their posterior location and covariances follow."""

    location: Tensor  # m(x): ... x m
    explained: Tensor  # L⁻¹k(x): ... x m x n
    trend: Tensor  # G^(−1/2)·u(x): ... x m x p

    def unit_variance(self, prior: Tensor | float) -> Tensor:
        """Return c(x, x), `... x m`, given k(x, x). Rounding cannot make it negative."""
        left = prior - torch.linalg.vector_norm(self.explained, dim=-1).square()
        return (left + self.trend.square().sum(-1)).clamp_min(0)

    def unit_covariance(self, other: "Projection", prior: Tensor) -> Tensor:
        """Return c(x, x'), `... x m x m'`, given k(x, x')."""
        explained = product(other.explained, self.explained.mT)
        return prior + (product(other.trend, self.trend.mT) - explained).mT


@dataclass(frozen=True)
class Kriging:
    """The factorisation of K for n runs, with the generalised least squares fit of the trend.

    Vectors over the runs are stored as rows.
    """

    cholesky: Tensor  # L: batch x n x n
    basis: Tensor  # L⁻¹F: batch x p x n
    targets: Tensor  # L⁻¹y: batch x 1 x n
    trend_cholesky: Tensor  # of G: batch x p x p
    coefficients: Tensor  # β: batch x 1 x p
    residual: Tensor  # L⁻¹(y − Fβ): batch x 1 x n

    @classmethod
    def solve(cls, cholesky: Tensor, basis: Tensor, targets: Tensor) -> Self:
        """Return the kriging of L, `batch x n x n`, F, `batch x n x p`, and y, `batch x n`."""
        whitened = whiten(cholesky, basis.mT), whiten(cholesky, targets[..., None, :])
        return cls._from_whitened(cholesky, *whitened)

    @classmethod
    def _from_whitened(cls, cholesky: Tensor, basis: Tensor, targets: Tensor) -> Self:
        trend = cholesky_or_nan(basis @ basis.mT)
        coefficients = unwhiten(trend, whiten(trend, targets @ basis.mT))
        return cls(cholesky, basis, targets, trend, coefficients, targets - coefficients @ basis)

    def with_targets(self, rows: Tensor, *, keep_trend: bool) -> Self:
        """Return the kriging of r other vectors of targets at the same runs, `batch x r x n`.

        With `keep_trend`, β stays as it is. Otherwise each vector gets its own.
        """
        targets = whiten(self.cholesky, rows)
        if keep_trend:
            return replace(self, targets=targets, residual=targets - self.coefficients @ self.basis)
        return self._from_whitened(self.cholesky, self.basis, targets)

    def extend(
        self, cross: Tensor, corner: Tensor, basis: Tensor, targets: Tensor
    ) -> tuple[Self, Tensor]:
        """Add q runs in O(n²q), and return the jitter that they needed as well.

        `cross` is k(new, old), `... x q x n`; `corner` is k(new, new) with its nugget.
        """
        below = whiten(self.cholesky, cross)
        block, jitter = stable_cholesky(corner - below @ below.mT)
        beside = self.cholesky.new_zeros(self.cholesky.shape[-1], corner.shape[-1])
        rows = [concatenate([self.cholesky, beside], -1), concatenate([below, block], -1)]

        def grown(old: Tensor, new: Tensor) -> Tensor:
            return concatenate([old, whiten(block, new - old @ below.mT)], -1)

        whitened = grown(self.basis, basis.mT), grown(self.targets, targets[..., None, :])
        return self._from_whitened(concatenate(rows, -2), *whitened), jitter

    def project(self, cross: Tensor, basis: Tensor) -> Projection:
        """Return the `Projection` of points, given k(x), `... x m x n`, and f(x), `... x m x p`."""
        return self.completed(whiten(self.cholesky, cross), basis)

    def completed(self, explained: Tensor, basis: Tensor) -> Projection:
        """Return what `project` does, given L⁻¹k(x) in the place of k(x)."""
        location = self.residual @ explained.mT + self.coefficients @ basis.mT
        unexplained = basis.mT - self.basis @ explained.mT
        return Projection(location[..., 0, :], explained, (self._trend_inverse @ unexplained).mT)

    def moments(self, cross: Tensor, basis: Tensor, *, with_trend: bool) -> tuple[Tensor, Tensor]:
        """Return m(x), and c(x, x) − k(x, x), each `... x m`. The arguments are as in `project`.

        A product with L⁻¹ takes the place of the solve, which is faster for many points. Without
        `with_trend`, c leaves out the term in u(x).
        """
        *bands, last = self.products(cross.mT)
        linear, on_basis = last[..., -1 - self.terms :, :], self._on_basis
        linear = linear + (on_basis * basis.mT if self.terms == 1 else product(on_basis, basis.mT))
        change = linear[..., 1:, :].square().sum(-2) * with_trend
        for band in [*bands, last[..., : -1 - self.terms, :]]:
            change = change - (band.square() if band.requires_grad else band.square_()).sum(-2)
        return linear[..., 0, :], change

    def products(self, columns: Tensor) -> Iterator[Tensor]:
        """Yield `on_kernels` times k(x), `... x n x m`, in bands of rows.

        Of all but the last 1 + p rows, only the sum of squares is used.
        """
        return lower_products(self.on_kernels, columns)

    def location(self, cross: Tensor, basis: Tensor) -> Tensor:
        """Return m(x) alone, `... x m`, which costs O(n) a point where c(x, x) costs O(n²)."""
        return (product(self.weights, cross.mT) + product(self.coefficients, basis.mT))[..., 0, :]

    @cached_property
    def on_kernels(self) -> Tensor:
        """The matrix that `moments` applies to k(x), `batch x (n + 1 + p) x n`.

        Its rows give L⁻¹k(x), and then the parts of m(x) and of G^(−1/2)·u(x) that are linear in
        k(x).
        """
        return concatenate([self.inverse_factor, self.weights, -self._trend_weights], -2)

    @cached_property
    def _trend_weights(self) -> Tensor:
        """G^(−1/2)·FᵀK⁻¹, `batch x p x n`."""
        return unwhiten(self.cholesky, self.trend_directions)

    @cached_property
    def _on_basis(self) -> Tensor:
        """The matrix that `moments` applies to f(x): β above G^(−1/2), `batch x (1 + p) x p`."""
        return concatenate([self.coefficients, self._trend_inverse], -2)

    @cached_property
    def _trend_inverse(self) -> Tensor:
        return inverse_of_lower(self.trend_cholesky)

    @cached_property
    def weights(self) -> Tensor:
        """K⁻¹(y − Fβ), `batch x 1 x n`."""
        return unwhiten(self.cholesky, self.residual)

    @cached_property
    def trend_directions(self) -> Tensor:
        """Orthonormal rows that span L⁻¹F, `batch x p x n`."""
        return self._trend_inverse @ self.basis

    def precision(self, *, with_trend: bool = True) -> Tensor:
        """Return P = K⁻¹ − K⁻¹FG⁻¹FᵀK⁻¹, or K⁻¹ alone, `batch x n x n`."""
        inverse = torch.cholesky_inverse(self.cholesky)
        if not with_trend:
            return inverse
        return inverse - self._trend_weights.mT @ self._trend_weights

    @cached_property
    def precision_diagonal(self) -> Tensor:
        """The diagonal of P, `batch x n`."""
        spent = self._trend_weights.square().sum(-2)
        return (self.inverse_factor.square().sum(-2) - spent).clamp_min(1e-300)

    @cached_property
    def inverse_factor(self) -> Tensor:
        """L⁻¹, `batch x n x n`."""
        return inverse_of_lower(self.cholesky)

    def take(self, part: Callable[[Tensor], Tensor]) -> Self:
        """Return a part of the batch, with L⁻¹ if that has been worked out."""
        taken = type(self)(*(part(getattr(self, field.name)) for field in fields(self)))
        if "inverse_factor" in vars(self):
            vars(taken)["inverse_factor"] = part(self.inverse_factor)
        return taken

    @property
    def runs(self) -> int:
        """n, the number of runs."""
        return self.cholesky.shape[-1]

    @property
    def terms(self) -> int:
        """p, the number of the trend's terms."""
        return self.basis.shape[-2]

    @cached_property
    def residual_norm2(self) -> Tensor:
        """S, with shape `batch`."""
        return self.residual.square().sum((-1, -2)) + LEAST_RESIDUAL

    @property
    def log_det(self) -> Tensor:
        """log|K|, with shape `batch`."""
        return log_det(self.cholesky)

    @property
    def trend_log_det(self) -> Tensor:
        """log|G|, with shape `batch`."""
        return log_det(self.trend_cholesky)


def factorise(matrix: Tensor, nugget: Tensor, basis: Tensor, y: Tensor) -> tuple[Kriging, Tensor]:
    """Return the kriging of K + diag(nugget), and that nugget, `batch x n`.

    Where the Cholesky factorisation fails, the nugget grows by the least jitter that mends it.
    The search and the model both come through here, so they treat a singular K alike.
    """
    diagonal = matrix.diagonal(dim1=-2, dim2=-1) + nugget
    matrix = matrix.expand(*diagonal.shape, -1).diagonal_scatter(diagonal, dim1=-2, dim2=-1)
    cholesky, jitter = stable_cholesky(matrix)
    return Kriging.solve(cholesky, basis, y), nugget + jitter[..., None]
