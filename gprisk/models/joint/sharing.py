"""Many outputs, such as the points of a curve, for the cost of a few fits.

A few outputs that span the others are fitted in full. They are the lenders. Every output then takes
the draws of the hyperparameters of the lender under which it is likeliest, and has its own trend,
variance and kriging weights. With many inputs, a lender may have set aside one that another output
needs. Then every output is fitted in full.
"""

from dataclasses import replace
from itertools import islice
from typing import Any

import torch
from torch import Tensor

from gprisk.models.core.blocks import SET_ASIDE
from gprisk.models.core.field import Field
from gprisk.models.core.kriging import LEAST_RESIDUAL
from gprisk.models.process.fitting import Fitter, Observed
from gprisk.models.process.model import StudentProcess
from gprisk.models.process.training import blind_terms
from gprisk.models.sparsity.leading import NEGLIGIBLE
from gprisk.numerics.linalg import pivots
from gprisk.numerics.spread import mean_and_std

MANY = 24
"""With more outputs than this, they share kernels."""

MOST_LENDERS, SPANNED = 5, 0.01
"""Lenders are added until they leave no output more than this share of its variance."""

HARMLESS = 2e-3
"""An output whose errors are below this share of its std under the best lender overall stays with
that one. Each lender in use adds to the cost of every prediction."""

LACKING_RATIO = 1.5
"""An output may need an input that its lender has set aside, if its errors are not `NEGLIGIBLE`,
and are this many times the lender's own."""


def can_share(fitter: Fitter, observed: Observed) -> bool:
    """Whether these runs are of one study with many outputs, and need nothing of their own."""
    _, Y, variances = observed
    is_plain = fitter.kernel is None and fitter.choices.transform in ("auto", "none")
    is_plain &= fitter.choices.response != "piecewise"
    has_known_noise = variances is not None and bool(variances.any())
    return is_plain and not has_known_noise and Y.dim() == 2 and Y.shape[-1] > MANY


@torch.no_grad()
def fit_shared(fitter: Fitter, observed: Observed, warm_start: Any) -> tuple[StudentProcess, Any]:
    """Return the process of all the outputs, and the warm start for the next fit."""
    X, Y, variances = observed
    chosen = _lenders(Y)
    choices = replace(fitter.choices, transform="none", response="smooth")
    few = Observed(X, Y[:, chosen], None if variances is None else variances[:, chosen])
    lenders, next_start = replace(fitter, choices=choices, output_names=None)(few, warm_start)
    model = fitter.unfitted(observed)
    targets = (Y.mT - model.output_centre[..., 0]) / model.output_unit[..., 0]
    changes, errors = _under_each(lenders.field(), targets)
    deviances = lenders.deviance[:, None] + changes
    usual = deviances.sum(-1).argmin()
    lender = torch.where(errors[usual] < HARMLESS, usual, deviances.argmin(0))
    kernel = lenders.covar_module
    is_sparse = (kernel.log_length >= SET_ASIDE).flatten(1).any(1)
    allowed = (LACKING_RATIO * errors[:, chosen].diagonal()).clamp_min(NEGLIGIBLE)
    if (is_sparse[lender] & (errors.gather(0, lender[None])[0] > allowed[lender])).any():
        return fitter(observed, warm_start)
    values = {name: value[lender] for name, value in kernel.values().items()}
    model.covar_module.adopt(kernel.family[lender], values)
    model.likelihood.raw.data = lenders.likelihood.raw[lender]
    model.draw_weights, model.converged = lenders.draw_weights[lender], lenders.converged[lender]
    model.deviance = deviances.gather(0, lender[None])[0]
    if lenders.blind is not None:
        model.blind = blind_terms(model)
    return model.eval(), next_start


def _lenders(Y: Tensor) -> Tensor:
    """Return the places of the lenders, by a pivoted Cholesky factorisation of Y's correlations."""
    centre, spread = mean_and_std(Y)
    scaled = (Y - centre) * torch.where(spread > 0, 1 / spread, 0) / len(Y) ** 0.5
    order = torch.cat(list(islice(pivots(scaled.mT @ scaled), min(MOST_LENDERS, len(Y)))))
    explained = (torch.linalg.qr(scaled[:, order]).Q.mT @ scaled).square().cumsum(0)
    left = (scaled.square().sum(0) - explained).amax(-1)
    return order[: 1 + int((left[:-1] > SPANNED).sum())]


def _under_each(field: Field, targets: Tensor) -> tuple[Tensor, Tensor]:
    """Try standardised targets, `outputs x n`, under each lender's kernels.

    Return by how much its criterion rises, and the leave-one-out error, each `lenders x outputs`.
    """
    own, weights = field.kriging, field.weights[..., None]
    tried = own.with_targets(targets.expand(*field.weights.shape, -1, -1), keep_trend=False)
    ratios = (tried.residual.square().sum(-1) + LEAST_RESIDUAL) / own.residual_norm2[..., None]
    squares = (tried.weights / own.precision_diagonal[..., None, :]).square().mean(-1)
    rise = field.kind.count(own) * (weights * ratios.log()).sum(-2)
    return rise, (weights * squares).sum(-2).sqrt()
