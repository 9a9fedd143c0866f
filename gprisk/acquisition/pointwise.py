"""Acquisition functions that look only at the point to be run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.acquisition.base import LookaheadAcquisition
from gprisk.acquisition.boundary import log_total
from gprisk.models.predictive.protocol import Moments
from gprisk.numerics.student import student_log_pdf, student_log_tail

BAND = 2.0
"""The half width of the feasibility band, in predictive scales, as in Bichon et al. (2008)."""


class _Pointwise(LookaheadAcquisition):
    """A sum of one term for each point of the batch.

    Each point's scale is conditional on the pending points and on the earlier ones of its batch.
    """

    def __init__(self, model: Any, specs: Any, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model, X_pending)
        self._boundary = self.judges(specs)

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to `b` values."""
        points, fields = self.with_pending(X), self._boundary.fields
        moments = [
            Moments(*(each[..., -X.shape[-2] :] for each in field.sequential_moments(points)))
            for field in fields
        ]
        each = zip(fields, moments, self._boundary.nearness(moments), strict=True)
        terms = [
            self._log_value(near.distance, scale[..., None, :], field.dof) + near.log_weight
            for field, (_, scale), near in each
        ]
        return log_total(terms).sum(-1)

    def _log_value(self, distance: Tensor, scale: Tensor, dof: float) -> Tensor:
        """Return the log criterion of each limit, shaped like `distance`: see `Nearness`."""
        raise NotImplementedError


class UFunction(_Pointwise):
    """log P(T > U), with U = |m − u|/scale: the log probability of misclassifying the point.

    For one limit it ranks points as −U does (Echard, Gayton and Lemaire 2011).
    """

    def _log_value(self, distance: Tensor, scale: Tensor, dof: float) -> Tensor:
        return student_log_tail(distance, dof)


class ExpectedFeasibility(_Pointwise):
    """log E max(2·scale − |Y − u|, 0), for standardised outputs (Bichon et al. 2008)."""

    def _log_value(self, distance: Tensor, scale: Tensor, dof: float) -> Tensor:
        nodes, weights = (distance.new_tensor(x) for x in np.polynomial.legendre.leggauss(16))
        offsets = BAND * (nodes + 1) / 2
        log_weights = (weights * BAND / 2 * (BAND - offsets)).log().repeat(2)
        density = student_log_pdf(distance[..., None] + torch.cat([offsets, -offsets]), dof)
        return scale.log() + (density + log_weights).logsumexp(-1)
