"""How the outputs' errors move together, from their leave-one-out residuals.

Each output keeps its own distribution, and a normal copula joins them. At a point where the share s
of the doubt is noise, the copula's correlation is (1 − s)·R_model + s·R_noise.
"""

import math

import torch
from scipy import special
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.core.marginals import Marginals

LEAST_RUNS, LEAST_ERROR = 8, 0.01
"""An output whose errors are below this share of its std is left alone. They hardly move a risk."""

SIGNIFICANCE, LEAST_CORRELATION = 0.01, 0.25
"""Two outputs are joined if their correlation passes both. The pairs share the first."""

LARGEST_SCORE = 4.0
CONTRAST = 1.5
"""The prior std of the relative change in 1 − |R| between pure model error and pure noise."""


def correlations(
    predictions: Marginals, Y: Tensor, noise_shares: Tensor | None, *, is_asked: bool
) -> Tensor:
    """Return R_model and R_noise, `studies x 2 x outputs x outputs`.

    `predictions` leave out each of the runs Y, `studies x n x outputs`, and `noise_shares` has the
    same shape. Unless `is_asked`, outputs are independent where the runs do not show otherwise.
    """
    least, most = predictions.cdf_range(Y)
    # A value at a floor or on a plateau hardly tells its error. A flag has no other values.
    is_exact = (most - least < 1e-9) & ~Y.isnan()
    known = is_exact.where(is_exact.sum(-2, keepdim=True) >= LEAST_RUNS, ~Y.isnan())
    scores = torch.special.ndtri((least + most) / 2).clamp(-LARGEST_SCORE, LARGEST_SCORE)
    scores, known = scores.where(known, 0), known.double()
    scores = scores / (scores.square().sum(-2, True) / known.sum(-2, True) + 1e-12).sqrt()
    squares = scores.square().mT @ known
    common = (scores.mT @ scores / (squares * squares.mT + 1e-12).sqrt()).clamp(-1, 1)
    is_joined = _are_joined(common, known.mT @ known, _matter(predictions, Y)) | is_asked
    both = common.expand(2, *common.shape)
    if noise_shares is not None:
        both = _apart(common, scores, noise_shares.mean(-1, keepdim=True))
    return _valid(both * is_joined).movedim(0, -3) * _with_diagonal(is_joined)[..., None, :, :]


def noise_shares_of(field: Field) -> Tensor:
    """Return the share of noise in each run's leave-one-out variance, `studies x n x outputs`."""
    shares = (field.nugget * field.kriging.precision_diagonal).clamp(0, 1)
    return (field.weights[..., None] * shares).sum(-2).mT


def coupled_outputs(coupling: Tensor) -> Tensor:
    """Map `studies x 2 x outputs x outputs` correlations to which outputs have any with others."""
    return (coupling != 0).any(-3).sum(-1) > 1


def _matter(predictions: Marginals, Y: Tensor) -> Tensor:
    """Mark the outputs whose errors are large enough to matter, `studies x outputs`."""
    errors = (Y - predictions.mean).square().nanmean(-2)
    variances = (Y - Y.nanmean(-2, keepdim=True)).square().nanmean(-2)
    return (errors > LEAST_ERROR**2 * variances) & (variances > 0)


def _are_joined(common: Tensor, counts: Tensor, matter: Tensor) -> Tensor:
    """Mark the pairs of outputs that a chain of significant correlations links."""
    outputs = common.shape[-1]
    z = -special.ndtri(SIGNIFICANCE / (outputs * (outputs - 1)))
    critical = (z / (counts - 3).clamp_min(1).sqrt()).tanh().clamp_min(LEAST_CORRELATION)
    can_tell = (counts >= LEAST_RUNS) & matter[..., None] & matter[..., None, :]
    linked = _with_diagonal((common.abs() > critical) & can_tell)
    for _ in range(math.ceil(math.log2(outputs))):
        linked = linked.double() @ linked.double() > 0
    return linked


def _apart(common: Tensor, scores: Tensor, shares: Tensor) -> Tensor:
    """Return R_model and R_noise, stacked in front, from how the correlation varies among the runs.

    Half the squared difference of two scores has the mean 1 − R. It is regressed on the runs'
    `shares` of noise, `studies x n x 1`, which are lower at the edge of the runs.
    """
    usual, gap = shares.mean(-2, keepdim=True), (1 - common.abs()).clamp_min(1e-9)
    offsets = shares - usual
    squares = (offsets * scores.square()).sum(-2, keepdim=True)
    pull = (squares + squares.mT) / 2 - common.sign() * (scores.mT @ (offsets * scores))
    slope = (pull / gap) / (offsets.square().sum(-2, keepdim=True) + 2 / CONTRAST**2)
    gaps = torch.stack([gap * (1 + slope * (end - usual)).clamp_min(0.1) for end in (0, 1)])
    return common.sign() * (1 - gaps).clamp_min(0)


def _valid(matrices: Tensor) -> Tensor:
    """Return correlation matrices near these, by dropping their negative eigenvalues."""
    matrices = matrices.nan_to_num(0).diagonal_scatter(torch.ones_like(matrices[..., 0]), 0, -2, -1)
    sizes, axes = torch.linalg.eigh(matrices)
    matrices = (axes * sizes.clamp_min(1e-9)[..., None, :]) @ axes.mT
    stds = matrices.diagonal(dim1=-2, dim2=-1).sqrt()
    return matrices / (stds[..., None] * stds[..., None, :])


def _with_diagonal(marked: Tensor) -> Tensor:
    return marked | torch.eye(marked.shape[-1], dtype=torch.bool, device=marked.device)
