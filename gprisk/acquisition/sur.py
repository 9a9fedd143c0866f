"""Stepwise uncertainty reduction for a failure set (Vazquez and Piera-Martinez)."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.acquisition.base import LookaheadAcquisition
from gprisk.acquisition.boundary import log_total
from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.devices import tile_size

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)
NEGLIGIBLE = 12.0
"""The integral ends where its integrand has fallen by this many factors of e."""


class ExcursionSUR(LookaheadAcquisition):
    """Minus the log of the expected share of `points` that is misclassified after the batch.

    It is exact for one limit and one draw of the hyperparameters, and an approximation for more.

    Args:
        model: A `StudentProcess` or a `SingleTaskGP`.
        specs: One `Spec` or several.
        points: `N x D` points of the inputs' law.
        weights: Their weights, if they are not an even sample of it.
        root: Average the square root of each point's probability, as in equation 9 of Vazquez
            and Piera-Martinez.
    """

    def __init__(
        self,
        model: Any,
        specs: Any,
        points: Any,
        *,
        weights: Any = None,
        root: bool = False,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, X_pending)
        device, names = self._lookaheads.device, getattr(model, "input_names", None)
        points = as_tensor(points, "points", names=names, device=device)
        weights = (
            torch.ones_like(points[..., 0])
            if weights is None
            else as_tensor(weights, "weights", device=device)
        )
        if (
            points.dim() != 2
            or weights.shape != points.shape[:1]
            or not weights.min() >= 0 < weights.sum()
        ):
            raise InputError(
                "points: give N x D points, and N weights of 0 or more, or no weights."
            )
        self._boundary, self.power = self.judges(specs), 0.5 if root else 1.0
        with torch.no_grad():
            self.points, self.log_weights = self.placed(points), (weights / weights.sum()).log()
            watched = [field.variance_reduction(self.points) for field in self._boundary.fields]
            moments, self._explained = zip(*watched, strict=True)
            self._nearness = self._boundary.nearness(moments)

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to `b` values."""
        batches = self.with_pending(X)
        distances = max(near.distance.numel() for near in self._nearness)
        width = distances * max(len(NODES), batches.shape[-2])
        parts = batches.flatten(0, -3).split(max(4 * tile_size(batches.device) // width, 1))
        return -torch.cat([self._log_left(part) for part in parts]).view(batches.shape[:-2])

    def _log_left(self, batches: Tensor) -> Tensor:
        """Return the log of the expected misclassified share after each batch, `b`."""
        each = zip(self._boundary.fields, self._explained, self._nearness, strict=True)
        terms = [
            log_misclassified(near.distance, explained(batches)[:, :, None], field.dof)
            + near.log_weight
            for field, explained, near in each
        ]
        return (self.power * log_total(terms) + self.log_weights).logsumexp(-1)


def log_misclassified(distance: Tensor, explained: Tensor, dof: float) -> Tensor:
    """Return the log expected probability of misclassifying a point after a batch.

    With h the `distance` to the limit in scales, and r the share of c(x, x) that is `explained`,
    it is (1/π) ∫ (1 + h²/(ν·cos²θ))^(−ν/2) dθ, for θ from 0 to arccos √r. The arguments
    broadcast together.
    """
    h2, r = distance.square().clamp_min(1e-30), explained.clamp(1e-14, 1 - 1e-14)
    if math.isinf(dof):
        peak, rate, reach = -h2 / 2, h2 / 2, NEGLIGIBLE
    else:
        peak, rate, reach = (
            -dof / 2 * (h2 / dof).log1p(),
            h2 / (dof + h2),
            math.expm1(2 * NEGLIGIBLE / dof),
        )
    end = torch.minimum(1 / r - 1, reach / rate).sqrt().atan()
    stretch = rate[..., None] * (end[..., None] * end.new_tensor((NODES + 1) / 2)).tan().square()
    exponent = stretch if math.isinf(dof) else dof / 2 * stretch.log1p()
    integrand = (-math.log2(math.e) * exponent).exp2()
    return peak + (end * (integrand @ end.new_tensor(NODE_WEIGHTS / 2 / math.pi))).log()
