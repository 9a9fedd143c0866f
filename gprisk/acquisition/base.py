"""What the acquisition functions share: a field, pending points, and the doubt about limits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.field import Field
from gprisk.models.core.kriging import Projection
from gprisk.models.predictive.single_task import field_of
from gprisk.numerics.linalg import concatenate, stable_cholesky
from gprisk.numerics.student import student_cdf
from gprisk.risk.events.limits import failure_sets
from gprisk.risk.events.probability import OutputFailure, output_judges
from gprisk.risk.events.spec import as_specs

LEAST_SHAPE = 1e-14
"""Added to c(x, x), which rounding can take to 0 at a run."""


class FieldAcquisition(AcquisitionFunction):
    """An acquisition function of the model as it is now. Pending points come first in a batch."""

    X_pending: Tensor | None

    def __init__(self, model: Any, X_pending: Tensor | None) -> None:
        super().__init__(model)
        self.field = field_of(model)
        if self.field.kriging.residual.dim() > 4:
            raise InputError("model: it is a batch of studies. Choose runs for one at a time.")
        self.set_X_pending(X_pending)

    def judges(self, specs: Any) -> Sequence[OutputFailure]:
        """Return a judge of the smooth response for each output that has a spec."""
        names, device = getattr(self.model, "output_names", None), self.field.runs.device
        sets = failure_sets(as_specs(specs), names, self.model.num_outputs, device)
        return output_judges(self.field, sets, count_noise=False)

    def placed(self, X: Tensor) -> Tensor:
        return self.model.transform_inputs(X.to(self.field.runs))

    def with_pending(self, X: Tensor) -> Tensor:
        """Return `b x (pending + q) x D` points for the field, given `b x q x D` or `q x D`."""
        X = X if X.dim() > 2 else X[None]
        return self.placed(
            X if self.X_pending is None else concatenate([self.X_pending.to(X), X], -2)
        )


def batch_factor(field: Field, points: Tensor, *, noisy: bool) -> tuple[Projection, Tensor]:
    """Return the projection of a batch B, and the Cholesky factor of c(B, B), with its noise."""
    seen = field.project(points)
    shape = seen.unit_covariance(seen, field.prior(points, points))
    diagonal = (field.noise * noisy + LEAST_SHAPE)[..., None].expand_as(seen.location)
    return seen, stable_cholesky(shape + torch.diag_embed(diagonal))[0]


class Doubt(NamedTuple):
    """One output's part in the doubt about m points."""

    distance: Tensor  # |m − u|/scale: ... x draws x limits x m
    log_weight: Tensor  # of the draw, and of the other outputs' passing; broadcasts with it


def doubts(
    judges: Sequence[OutputFailure], moments: Sequence[tuple[Tensor, Tensor]]
) -> list[Doubt]:
    """Return each output's doubt, given its m(x) and c(x, x), each `... x 1 x draws x m`.

    A limit matters as far as the other outputs pass. That is exact for one limit, and an
    approximation for more.
    """
    distances, passing = [], []
    for judge, (location, shape) in zip(judges, moments, strict=True):
        spread = (shape * judge.field.variance[..., None]).sqrt()
        distance = (location[..., 0, :, None, :] - judge.limits[0, :, :, None]) / spread[
            ..., 0, :, None, :
        ]
        distances.append(distance[..., judge.sets.edges, :].abs())
        if len(judges) > 1:
            failing = judge.sets.indicator(student_cdf(distance, judge.field.dof))[..., -1:, :]
            mixed = (failing * judge.field.weights[0, :, None, None]).sum(-3, keepdim=True)
            passing.append((1 - mixed).clamp_min(1e-12).log())
    return [
        Doubt(
            distance,
            judge.field.weights[0, :, None, None].log() + sum(passing[:at] + passing[at + 1 :]),
        )
        for at, (judge, distance) in enumerate(zip(judges, distances, strict=True))
    ]


def log_total(terms: Sequence[Tensor]) -> Tensor:
    """Sum `... x draws x limits x m` logarithms over outputs, draws and limits."""
    return torch.cat([term.flatten(-3, -2) for term in terms], -2).logsumexp(-2)
