"""The penalised criterion of the built-in kernels, with its gradient and curvature.

For a change ∂K the criterion changes by tr(Q·∂K), with Q = P − ααᵀ/σ², where P is the precision
and α = Py. The curvature is the average information matrix of Gilmour, Thompson and Cullis
(1995): vᵀPv'/σ² for v = ∂K·α. It costs less than the gradient, and is never negative.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models import priors
from gprisk.models.correlation import squared_distances_to
from gprisk.models.criterion import Theorem
from gprisk.models.kriging import Kriging
from gprisk.models.noise import nugget_of
from gprisk.models.profiles import Families
from gprisk.numerics.devices import tile_size
from gprisk.numerics.linalg import whiten


@dataclass(frozen=True)
class Objective:
    """Candidates for the hyperparameters of several problems: one output of one study each.

    A candidate's raw parameters are its D log length scales, its shape and its raw nugget.
    """

    theorem: Theorem
    noise: str  # the kind of `Nugget`
    points: Tensor  # problems x n x D, in usual lengths
    basis: Tensor  # problems x n x p
    targets: Tensor  # problems x n
    variances: Tensor  # problems x n: the v of `Nugget`
    families: np.ndarray  # problems x candidates

    def prior(self) -> Tensor:
        """Return the parameters' prior means, stds, lower and upper bounds, `4 x P`."""
        nugget = priors.LOG_NUGGET if self.noise == "fitted" else priors.LOG_PRECISION
        rows = [priors.LOG_LENGTH] * self.points.shape[-1] + [priors.SHAPE, nugget]
        return self.points.new_tensor(rows).T

    def on_runs(self, chosen: Tensor) -> Self:
        data = ("points", "basis", "targets", "variances")
        return replace(self, **{name: getattr(self, name)[:, chosen] for name in data})

    def __call__(self, rows: Tensor, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return values, gradients and curvatures of the candidates that `rows` numbers."""
        codes = self.families.reshape(-1)[rows.cpu().numpy()]
        chunk = max(2 * tile_size(raw.device) // self.targets.shape[-1] ** 2, 1)
        problems = rows // self.families.shape[1]
        parts = [
            self._criterion(problems[at : at + chunk], codes[at : at + chunk], raw[at : at + chunk])
            for at in range(0, len(rows), chunk)
        ]
        value, gradient, curvature = (torch.cat(part) for part in zip(*parts, strict=True))
        mean, std = self.prior()[:2]
        pull = (raw - mean) / std
        penalty = pull.square().sum(-1)
        return value + penalty, gradient + 2 * pull / std, curvature + torch.diag(2 / std**2)

    def _criterion(self, at: Tensor, codes: np.ndarray, raw: Tensor) -> tuple[Tensor, ...]:
        log_length, shape, raw_nugget = raw[:, :-2], raw[:, -2], raw[:, -1]
        families = Families(codes, raw.device)
        z = self.points[at] * (-log_length).exp()[:, None]
        r2 = squared_distances_to(z)(z)
        matrix = families(r2.clone(), shape)
        by_distance, by_shape = families.slopes(r2, matrix, shape)
        by_distance.diagonal(dim1=-2, dim2=-1).zero_()
        nugget = nugget_of(raw_nugget, self.variances[at])
        matrix.diagonal(dim1=-2, dim2=-1).add_(nugget)
        cholesky, failure = torch.linalg.cholesky_ex(matrix)
        cholesky.diagonal(dim1=-2, dim2=-1).masked_fill_(failure[:, None] != 0, torch.nan)
        kriging = Kriging.solve(cholesky, self.basis[at], self.targets[at])
        given = (-raw_nugget).exp() if self.noise == "known" else None
        variance = self.theorem.variance(kriging, given)[:, None, None]

        alpha, by_nugget = kriging.weights, nugget - priors.NUGGET_FLOOR
        q = kriging.precision(with_trend=self.theorem.integrates_trend)
        q = (q if q.is_contiguous() else q.mT).addcmul_(alpha.mT, alpha / variance, value=-1)
        if by_shape is None:
            shape_slope, shape_move = torch.zeros_like(shape), torch.zeros_like(alpha)
        else:
            shape_slope, shape_move = (q * by_shape).sum((-1, -2)), alpha @ by_shape
        nugget_slope = (q.diagonal(dim1=-2, dim2=-1) * by_nugget).sum(-1)
        length_slopes = -2 * _squared_gaps(q.mul_(by_distance), z, torch.ones_like(alpha)).sum(-1)
        each = [-2 * _squared_gaps(by_distance, z, alpha), shape_move, alpha * by_nugget[:, None]]
        moves = whiten(cholesky, torch.cat(each, -2))
        moves = moves - moves @ kriging.trend_directions.mT @ kriging.trend_directions
        residual, norm2 = kriging.residual, kriging.residual_norm2
        if given is None:  # σ is profiled out, so a move along the residual costs nothing
            moves = moves - moves @ residual.mT @ residual / norm2[:, None, None]
        else:  # the last parameter is 1/σ² as well
            nugget_slope = nugget_slope + norm2 / given - self.theorem.count(kriging)
            moves[:, -1:] -= residual
        gradient = torch.cat([length_slopes, shape_slope[:, None], nugget_slope[:, None]], -1)
        return self.theorem.criterion(kriging, given), gradient, moves @ moves.mT / variance


def _squared_gaps(matrix: Tensor, z: Tensor, vector: Tensor) -> Tensor:
    """Return Σₖ Mᵢₖ·(zᵢⱼ − zₖⱼ)²·vₖ as `r x D x n`, for a symmetric M and v as `r x 1 x n`."""
    z = z.mT
    sums = torch.cat([vector, vector * z, vector * z.square()], -2) @ matrix
    plain, first, second = sums.split([1, z.shape[-2], z.shape[-2]], -2)
    return z.square() * plain - 2 * z * first + second
