"""The sums over the runs from which the sites' reading follows, in float32 where that will do.

They cost M² for each run, and are the bulk of a large fit. See `sites.py` for the symbols. The
kernel cannot simply be rounded, since most of its digits cancel in L⁻¹k(x). So the first few sites
are taken out in float64, and only the rest of the solve and the products are in float32.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.core.field import Field, lifted
from gprisk.numerics.linalg import whiten

EXACT_SITES = 96
"""So many sites are taken out in float64."""

TRIED = 512
"""So many runs, spread over the table, are summed in both precisions."""

SINGLE_ERROR = 0.01
"""Float32 is taken if its errors there add less than this share to the variances."""


class Sums(NamedTuple):
    """The terms of m runs."""

    gram: Tensor  # Σ ψψᵀ/λ, of which only the lower triangle is right: M x M
    pull: Tensor  # Σ ψy/λ: M
    unexplained: Tensor  # c₀: m
    features: Tensor  # ψ/√λ: m x M


@dataclass(frozen=True)
class Summer:
    """Sums blocks of runs. `field` is conditioned on likely values at the sites, without noise."""

    field: Field
    is_single: bool

    @classmethod
    def checked(cls, field: Field, runs: Tensor, targets: Tensor, variances: Tensor) -> Self:
        """Return the summer in float32 if it agrees with that in float64, and else the latter.

        L⁻¹u has a variance of about 1 in each entry, so an error in ψ adds its square to that of a
        run. An error in the sums is set against the spread that the runs give them anyway.
        """
        single, double = cls(field, True), cls(field, False)
        if field.kriging.runs <= 2 * EXACT_SITES:
            return double
        tried = [x[:: max(len(runs) // TRIED, 1)] for x in (runs, targets, variances)]
        rough, exact = single(*tried), double(*tried)
        of_features = (rough.features - exact.features).square().sum(-1)
        of_variances = (rough.unexplained - exact.unexplained) / (tried[2] + exact.unexplained)
        moved = symmetric(rough.gram - exact.gram) @ field.kriging.targets[0, 0, 0]
        of_sums = (moved - rough.pull + exact.pull).square() / (exact.gram.diagonal() + 1)
        error = (of_features + of_variances.abs()).mean() + of_sums.mean()
        return single if error < SINGLE_ERROR else double

    def __call__(self, runs: Tensor, targets: Tensor, variances: Tensor) -> Sums:
        """Take `m x D` runs, with their `m` latent targets and their λ − c₀."""
        field, points = self.field, lifted(runs)
        explained = self._explained(field.cross(points)[0, 0])
        seen = field.kriging.completed(explained, lifted(field.trend(runs)))
        unexplained = seen.unit_variance(field.correlation.diagonal(points))[0, 0]
        weights = (variances + unexplained).rsqrt()
        explained.addmm_(seen.trend[0, 0], field.kriging.trend_directions[0, 0])
        features = explained.mul_(weights[:, None])
        pull = (targets * weights) @ features
        features, size = features.float() if self.is_single else features, len(pull)
        gram, height = features.new_zeros(size, size), max(size // 6, 128)
        for top in range(0, size, height):
            rows, columns = slice(top, top + height), slice(top + height)
            gram[rows, columns] = features[:, rows].mT @ features[:, columns]
        return Sums(gram, pull, unexplained, features)

    def _explained(self, cross: Tensor) -> Tensor:
        """Map k(x), `m x M`, to L⁻¹k(x)."""
        factor, first = self.field.kriging.cholesky[0, 0], slice(EXACT_SITES)
        if not self.is_single:
            return whiten(factor, cross)
        rest = slice(EXACT_SITES, None)
        cross[:, first] = whiten(factor[first, first], cross[:, first])
        left = torch.addmm(cross.mT[rest], factor[rest, first], cross.mT[first], alpha=-1)
        cross[:, rest] = whiten(self._rounded, left.float().mT)
        return cross

    @cached_property
    def _rounded(self) -> Tensor:
        return self.field.kriging.cholesky[0, 0, EXACT_SITES:, EXACT_SITES:].float()


def symmetric(lower: Tensor) -> Tensor:
    """Return the symmetric matrix that has this lower triangle."""
    return lower.tril() + lower.tril(-1).mT
