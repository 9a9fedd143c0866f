"""Stepwise uncertainty reduction for a failure set (Vazquez and Piera-Martinez)."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from gprisk.acquisition.base import LookaheadAcquisition
from gprisk.acquisition.boundary import Nearness, log_total
from gprisk.errors import InputError
from gprisk.models.predictive.protocol import Lookahead, Moments, Reduction
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.devices import tile_size
from gprisk.numerics.student import student_log_pdf

NODES, NODE_WEIGHTS = np.polynomial.legendre.leggauss(10)
NEGLIGIBLE = 12.0
"""The integral ends where its integrand has fallen by this many factors of e."""

MOST_FIELDS = 16
"""Of more fields, as along a curve, only those with the most doubt are watched."""

LEAST_SHARE = 1e-3
"""A field is watched only at the points where it holds this share of the doubt. Most points lie
near one limit, so the cost hardly grows with the outputs."""


class Watched(NamedTuple):
    """One field at some of the integration points."""

    field: Lookahead
    at: Tensor  # their places among all the points
    moments: Moments
    reduction: Reduction
    near: Nearness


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
        points = model.in_codes(points) if getattr(model, "categories", None) else points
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
            fields = self._boundary.fields
            moments, reductions = zip(
                *(x.variance_reduction(self.points) for x in fields), strict=True
            )
            every = torch.arange(len(points), device=device)
            each = zip(moments, reductions, self._boundary.nearness(moments), strict=True)
            whole = [Watched(x, every, *parts) for x, parts in zip(fields, each, strict=True)]
            now = torch.stack([log_total([self._log_terms(x, 0 * x.moments.scale)]) for x in whole])
            self._log_now = now.logsumexp(0).clamp_min(-1e300)
            shares = (now - self._log_now).exp()
            sizes = (self.power * now + self.log_weights).logsumexp(-1)
            is_watched = ~(shares < LEAST_SHARE) | (shares == shares.amax(0))
            is_watched[sizes.argsort(descending=True)[MOST_FIELDS:]] = False
            self._unwatched = (shares * ~is_watched).sum(0)
            places = (marks.nonzero()[:, 0] for marks in is_watched)
            self._watched = [
                self._narrowed(x, at) for x, at in zip(whole, places, strict=True) if len(at)
            ]

    def forward(self, X: Tensor) -> Tensor:
        """Map `b x q x D` points to `b` values."""
        if self.X_pending is None or self.X_pending.dim() > 2:  # each batch may have its own
            batches, pending = self.with_pending(X), None
        else:
            batches = self.placed(X if X.dim() > 2 else X[None])
            pending = self.placed(self.X_pending)
        fields = [(x, x.reduction(pending)) for x in self._watched]
        distances = max(each.near.distance.numel() for each in self._watched)
        width = distances * max(len(NODES), batches.shape[-2])
        parts = batches.flatten(0, -3).split(max(4 * tile_size(batches.device) // width, 1))
        terms = ([self._log_terms(x, explained(part)) for x, explained in fields] for part in parts)
        return -torch.cat(list(map(self._total, terms))).view(batches.shape[:-2])

    def _narrowed(self, whole: Watched, at: Tensor) -> Watched:
        """Return a field that is watched at all the points, at only some of them."""
        if len(at) == len(whole.at):
            return whole
        near = Nearness(*(x.expand_as(whole.near.distance)[..., at] for x in whole.near))
        return Watched(whole.field, at, *whole.field.variance_reduction(self.points[at]), near)

    def _log_terms(self, watched: Watched, explained: Tensor) -> Tensor:
        """Map the removed shares of c(x, x), `... x components x N`, to a field's terms."""
        field, near = watched.field, watched.near
        return (
            log_misclassified(near.distance, explained[..., None, :], field.dof) + near.log_weight
        )

    def _total(self, terms: list[Tensor]) -> Tensor:
        """Return the log of the doubt that is left, given the terms of the watched fields."""
        left = self._unwatched.expand(*terms[0].shape[:-3], -1)
        for watched, own in zip(self._watched, terms, strict=True):
            shares = (log_total([own]) - self._log_now[watched.at]).exp()
            left = left.index_add(-1, watched.at, shares)
        log_left = left.clamp_min(1e-300).log() + self._log_now
        return (self.power * log_left + self.log_weights).logsumexp(-1)


class NoisySUR(ExcursionSUR):
    """The same for a risk in which noise counts: minus the log of the doubt that a batch leaves.

    Noise makes a point's probability of failure Φ(h), where h is its distance from the limit in
    scales of a run. The doubt about that is φ(h) times the scale of f, over that of a run.
    """

    def _log_terms(self, watched: Watched, explained: Tensor) -> Tensor:
        field, at, (_, scale), _, near = watched
        share = (scale / scale.hypot(field.noise_scale(self.points[at])))[:, None]
        left = share.log() + (-explained.clamp_max(1 - 1e-12)).log1p()[..., None, :] / 2
        return student_log_pdf(near.distance * share, field.dof) + left + near.log_weight


def log_misclassified(distance: Tensor, explained: Tensor, dof: float) -> Tensor:
    """Return the log expected probability of misclassifying a point after a batch.

    With h the `distance` to the limit in scales, and r the share of c(x, x) that is `explained`,
    it is (1/π) ∫ (1 + h²/(ν·cos²θ))^(−ν/2) dθ, for θ from 0 to arccos √r. The arguments
    broadcast together.
    """
    h2, r = distance.square().clamp(1e-30, 1e200), explained.clamp(1e-14, 1 - 1e-14)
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
