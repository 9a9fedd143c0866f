"""The criterion of one kernel for several outputs: the matrix form of the Student field.

The q outputs have the covariance Σ ⊗ K. With Σ integrated out, the criterion is
ν·log|S| + q·(log|K| + log|G|), where S is the q × q matrix of the products of the outputs'
residuals, in place of the one sum of squares.
"""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.kriging import Kriging
from gprisk.models.search.objective import PER_RUN, Objective
from gprisk.numerics.linalg import cholesky_or_nan, log_det

RIDGE = 0.05
"""The diagonal of S is raised by this share. Otherwise a slight difference between two like
outputs, even their rounding, would have as much say in the kernel as all that they have in common.
"""


@dataclass(frozen=True)
class MatrixObjective(Objective):
    """One problem, which stands for all the outputs of a study. It has no warp, and no subsets."""

    outputs: Tensor  # q x n

    @classmethod
    def of(cls, each: Objective) -> Self:
        """Take the objective that has a problem for each output."""
        first = each.part(slice(1))
        return cls(**{x.name: getattr(first, x.name) for x in fields(first)}, outputs=each.targets)

    def _value(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor]:
        kriging, products = self._kriged(at, forms, raw)
        count = self.kind.count(kriging)
        of_kernel = self.kind.criterion(kriging, None) - count * kriging.residual_norm2.log()
        of_products = count * log_det(cholesky_or_nan(_raised(products)))
        return (of_products + len(self.outputs) * of_kernel,)

    def _derivatives(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Tensor, ...]:
        """Add up the derivatives of q single outputs, which are combinations of the real ones.

        The change in log|S| is tr(M·dS), where M is the inverse of the raised S, raised in turn.
        With M = CCᵀ, that is the sum of Sⱼ·d log Sⱼ over the combinations Cᵀy, and the Sⱼ add to q.
        """
        products, count = self._kriged(at, forms, raw)[1], len(self.outputs)
        mixing = cholesky_or_nan(_raised(torch.linalg.inv_ex(_raised(products))[0])).mT
        weights = (mixing @ products * mixing).sum(-1)
        repeated = (getattr(self, name)[at.repeat_interleave(count)] for name in PER_RUN)
        each = Objective(self.kind, self.layout, *repeated)
        each = replace(each, targets=(mixing @ self.outputs).flatten(0, 1))
        tried = torch.arange(len(each.targets), device=raw.device)
        _, *parts = each._in_chunks(
            each._derivatives, tried, forms.repeat(count, 0), raw.repeat_interleave(count, 0)
        )
        sums = (torch.einsum("rq,rq...->r...", weights, x.unflatten(0, (-1, count))) for x in parts)
        return *self._value(at, forms, raw), *sums

    def _kriged(self, at: Tensor, forms: np.ndarray, raw: Tensor) -> tuple[Kriging, Tensor]:
        """Return the kriging of the first output, and S, `r x q x q`."""
        radial = self._radial(forms, raw)
        kriging = self._solve(at, forms, radial, radial.among(self._points(at))).kriging
        rows = self.outputs.expand(len(at), -1, -1)
        residual = kriging.with_targets(rows, keep_trend=False).residual
        return kriging, residual @ residual.mT


def _raised(matrices: Tensor) -> Tensor:
    return matrices + RIDGE * matrices.diagonal(dim1=-2, dim2=-1).diag_embed()
