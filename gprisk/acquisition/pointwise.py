"""Acquisition functions that look only at the point to be run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.acquisition.base import LEAST_SHAPE, FieldAcquisition, batch_factor, doubts, log_total
from gprisk.numerics.student import student_log_pdf, student_log_tail

BAND = 2.0
"""The half width of the feasibility band, in predictive scales."""


class _Pointwise(FieldAcquisition):
    """A sum over the batch. Each point counts at the scale left by the earlier and pending ones."""

    def __init__(self, model: Any, specs: Any, *, X_pending: Tensor | None = None) -> None:
        super().__init__(model, X_pending)
        self.outputs = self.judges(specs)

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to `b` values."""
        points, own, moments = self.with_pending(X), slice(-X.shape[-2], None), []
        for judge in self.outputs:
            if points.shape[-2] == 1:  # lone points go through the algebra together
                both = judge.field.moments(points.flatten(0, -2))
                location, left = (
                    x.movedim(-1, 0).reshape(*points.shape[:-2], 1, -1, 1) for x in both
                )
                moments.append((location, left + LEAST_SHAPE))
                continue
            seen, factor = batch_factor(judge.field, points, noisy=False)
            left = factor.diagonal(dim1=-2, dim2=-1).square()
            moments.append((seen.location[..., own], left[..., own]))
        terms = []
        for judge, (_, shape), doubt in zip(
            self.outputs, moments, doubts(self.outputs, moments), strict=True
        ):
            spread = (shape * judge.field.variance[..., None]).sqrt()[..., 0, :, None, :]
            terms.append(self._log_value(doubt.distance, spread) + doubt.log_weight)
        return log_total(terms).sum(-1)

    def _log_value(self, distance: Tensor, spread: Tensor) -> Tensor:
        raise NotImplementedError


class UFunction(_Pointwise):
    """log P(T > U), with U = |m − u|/scale: the log probability of misclassifying the point.

    For one limit it ranks points as −U does (Echard, Gayton and Lemaire 2011).
    """

    def _log_value(self, distance: Tensor, spread: Tensor) -> Tensor:
        return student_log_tail(distance, self.field.dof)


class ExpectedFeasibility(_Pointwise):
    """log E max(2·scale − |Y − u|, 0), for standardised outputs (Bichon et al. 2008)."""

    def _log_value(self, distance: Tensor, spread: Tensor) -> Tensor:
        nodes, weights = (distance.new_tensor(x) for x in np.polynomial.legendre.leggauss(16))
        offsets = BAND * (nodes + 1) / 2
        log_weights = (weights * BAND / 2 * (BAND - offsets)).log().repeat(2)
        density = student_log_pdf(
            distance[..., None] + torch.cat([offsets, -offsets]), self.field.dof
        )
        return spread.log() + (density + log_weights).logsumexp(-1)
