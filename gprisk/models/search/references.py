"""Fixed smooth kernels, under which a change to the targets can be scored without a fit.

A fit to runs that kink or jump takes short length scales or a large nugget, and then no longer sees
the fault. These kernels stay smooth. Under each, the criterion is ν·log(yᵀPy) plus a constant, so
thousands of changes to y cost one matrix product.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.correlation import Radial
from gprisk.models.core.kinds import KINDS
from gprisk.models.core.kriging import LEAST_RESIDUAL, factorise
from gprisk.models.core.profiles import KERNELS, Families

REFERENCES = ((0.3, -13.0), (0.0, -8.0), (-0.7, -6.0))
"""The log length scale and the log nugget of each RBF kernel."""

MANY_RUNS = 500
"""With more runs, only the second of the `REFERENCES` is used."""


class References(NamedTuple):
    """The reference kernels at the runs of several problems, with a constant trend."""

    settings: Tensor  # references x 2: their rows of `REFERENCES`
    precision: Tensor  # P: problems x references x n x n
    constant: Tensor  # problems x references
    dof: int  # ν

    @classmethod
    def at(cls, points: Tensor, kernels: Sequence[tuple[float, float]] | None = None) -> Self:
        """Take `problems x n x D` runs, centred and in usual lengths, and any other `kernels`."""
        usual = REFERENCES[1:2] if points.shape[1] > MANY_RUNS else REFERENCES
        settings = points.new_tensor(kernels or usual)
        lengths, nuggets = settings.split(1, -1)
        families = Families(np.full(len(settings), KERNELS.index("rbf")), points.device)
        values = {"log_length": lengths, "raw_shape": lengths[:, 0]}
        radial = Radial(families, values, points.new_zeros(1), points.new_ones(1))
        ones = torch.ones_like(points[:, None, :, :1])
        kriging, _ = factorise(radial.among(points[:, None]), nuggets.exp(), ones, 0 * ones[..., 0])
        kind = KINDS["student"]
        count = kind.count(kriging)
        constant = kind.criterion(kriging, None) - count * kriging.residual_norm2.log()
        return cls(settings, kriging.precision(), constant, count)

    def given(self, term: Tensor) -> Self:
        """Return the references whose trend has one more term, of these `n` values."""
        pull = self.precision @ term
        size = (pull @ term).clamp_min(1e-12)[..., None, None]
        return self._replace(precision=self.precision - pull[..., None] * pull[..., None, :] / size)

    def criterion(self, residual_norm2: Tensor) -> Tensor:
        """Map values of S = yᵀPy, `problems x references x ...`, to those of the criterion."""
        constant = self.constant[(..., *[None] * (residual_norm2.dim() - 2))]
        return self.dof * residual_norm2.clamp_min(LEAST_RESIDUAL).log() + constant

    def left_out(self, rows: Tensor) -> Tensor:
        """Predict each of `problems x k x n` values from the others in its row, by each kernel."""
        diagonal = self.precision.diagonal(dim1=-2, dim2=-1)[..., None, :]
        return rows[:, None] - rows[:, None] @ self.precision / diagonal

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """Return aᵀPb, `problems x references x k`, for rows that are each `problems x k x n`."""
        return torch.linalg.vecdot(left[:, None] @ self.precision, right[:, None])
