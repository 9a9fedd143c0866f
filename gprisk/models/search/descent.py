"""Taking candidates downhill, and pricing the parameters that they have beyond the plain ones."""

import torch
from torch import Tensor

from gprisk.models.core.parameters import FORM
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.objective import Objective
from gprisk.numerics.devices import without_bookkeeping
from gprisk.numerics.linalg import cholesky_or_nan
from gprisk.numerics.newton import minimise

# The ablation of these constants is in docs/benchmarks.md, under "Constants".
LEAD = 4.0
"""A candidate that cannot come this near to the best score is given up: it would have under 14%
of the best one's weight. Twice this is allowed while prices are only guessed."""

FEATURE_PRICE = 4.0
"""The prior against a warp, and against each direction, as −2 log odds: about 7 to 1."""

USUAL_PRICE = 3.0
"""A guess at the Occam price of one optional parameter, which is known only at the mode. It
decides which candidates are given up early, and is not in their final scores."""

TOLERANCE = 0.02
"""A descent ends when a step promises less than this, which is 1% of the likelihood."""


def descend(objective: Objective, starts: Candidates) -> Candidates:
    """Improve each start whose score is finite, while it may still become the best.

    A parameter beyond the plain ones must pay for itself. Its price is Occam's factor, by
    Laplace's approximation: twice the log of its prior std over its posterior std.
    """
    count, plain = starts.score.shape[1], objective.layout.plain_size
    forms = starts.forms.reshape(-1, len(FORM))
    size = objective.layout.size(forms)
    mean, std, lower, upper = objective.priors(size)
    free = objective.free(forms, size)
    guess = USUAL_PRICE * free[:, plain:].sum(-1)

    def guessed(rows: Tensor, raw: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        value, gradient, curvature = objective(rows // count, forms[rows.cpu().numpy()], raw)
        return value + guess[rows], gradient, curvature

    tolerance = max(TOLERANCE, (objective.runs / 1000) ** 2)  # many runs leave more rounding noise
    with without_bookkeeping(free.device):
        minima = minimise(
            guessed,
            starts.raw.flatten(0, 1)[:, :size],
            (torch.where(free, lower, mean), torch.where(free, upper, mean)),
            active=starts.score.flatten().isfinite(),
            rivals=count,
            tolerance=tolerance,
            lead=LEAD if size == plain else 2 * LEAD,
        )
    score = minima.value - guess
    if size > plain:
        features = score.new_tensor(objective.layout.features(forms))
        occam = occam_prices(minima.curvature, std)[0][:, plain:].sum(-1)
        score = (score + occam + FEATURE_PRICE * features).nan_to_num(torch.inf, torch.inf)
    raw = starts.raw.clone()
    raw[..., :size] = minima.point.view(-1, count, size)
    return Candidates(starts.forms, raw, score.view(-1, count))


def occam_prices(curvature: Tensor, std: Tensor) -> tuple[Tensor, Tensor]:
    """Return each parameter's price given the earlier ones, and the factor of the precision."""
    factor = cholesky_or_nan(curvature / 2)
    return 2 * (factor.diagonal(dim1=-2, dim2=-1) * std).log().clamp_min(0), factor
