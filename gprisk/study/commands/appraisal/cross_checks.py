"""Cross-checks of the risk that do not use the Student process: a linear model, and a count."""

from collections.abc import Callable, Collection

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.problem import RiskProblem
from gprisk.study.commands.fitted import FittedStudy

LINEAR_SAMPLES, MOST_VALUES = 2**17, 2**20
SIGNIFICANCE, REFERENCE_SAMPLES = 0.01, 2**12


def linear_risk(X: Tensor, Y: Tensor, problem: RiskProblem, study: FittedStudy) -> float | None:
    """Return the risk under a least-squares plane with normal residuals, if the runs allow one.

    The outputs' residuals are as correlated as they are in the runs. A category has an offset for
    each level. Corners have no such check: an input's slope differs between them, and each has too
    few runs for a plane of its own.
    """
    if len(X) < 3 or study.corners:
        return None
    categories, seed = [x.column for x in study.model.categories.each], study.seed
    terms = _terms(X, categories)
    scaled, offsets = terms(X), Y - Y.mean(0)
    rank = int(torch.linalg.matrix_rank(scaled, rtol=1e-10))
    spare = len(X) - rank - 1
    if spare < 2:
        return None
    slopes = torch.linalg.lstsq(scaled, offsets, rcond=1e-10, driver="gelsd").solution
    # A triangular factor of the residuals' covariance, which many outputs make singular.
    factor = torch.linalg.qr(offsets - scaled @ slopes).R / spare**0.5
    factor = torch.where(factor.diagonal()[:, None] < 0, -factor, factor)
    random, failing = RandomStream(seed, "linear check", X.device), 0
    sample = study.inputs.sample(LINEAR_SAMPLES, seed=seed)
    for parts in sample.split(MOST_VALUES // Y.shape[1] + 1):
        points = problem.in_model_order(parts)
        if not all(torch.isin(points[:, at], X[:, at]).all() for at in categories):
            return None  # a level that no run has
        rest = Y.mean(0) + random.normal(len(parts), len(factor)) @ factor
        failing += int(problem.event.system.fails(rest + terms(points) @ slopes).sum())
    return failing / LINEAR_SAMPLES


def _terms(X: Tensor, categories: Collection[int]) -> Callable[[Tensor], Tensor]:
    """Return the map from points to the plane's terms, standardised over the runs X."""
    numbers = [at for at in range(X.shape[1]) if at not in categories]
    levels = {at: X[:, at].unique() for at in categories}

    def expanded(points: Tensor) -> Tensor:
        flags = [(points[:, at, None] == own).to(points) for at, own in levels.items()]
        return torch.cat([points[:, numbers], *flags], 1) if flags else points

    centre, spread = expanded(X).mean(0), expanded(X).std(0)
    inverse = torch.where(spread > 1e-14 * centre.abs(), 1 / spread, 0)
    return lambda points: (expanded(points) - centre) * inverse


def drawn_from_laws(X: Tensor, inputs: Inputs) -> bool:
    """Whether the runs could be a sample of the laws: only then is a count an estimate.

    A constant has only to keep its value. A discrete value or a level takes a random place within
    its step of the cdf, which makes its normal score continuous.
    """
    roles = np.array(list(inputs.roles.values()))
    z, is_constant = inputs.to_normal(X).numpy().copy(), roles == "constant"
    if (roles != "continuous").any():
        reference = np.sort(inputs.sample(REFERENCE_SAMPLES).numpy(), 0)
        if not np.allclose(X.numpy()[:, is_constant], reference[0, is_constant], 1e-6, 0):
            return False
        places = RandomStream(0, "places in steps", X.device).uniform(*X.shape).numpy()
        for at in np.flatnonzero(np.isin(roles, ("discrete", "category"))):
            below = reference[:, at].searchsorted(X[:, at].numpy(), "left")
            through = reference[:, at].searchsorted(X[:, at].numpy(), "right")
            rank = below + places[:, at] * (through - below + 1)
            z[:, at] = special.ndtri(rank / (REFERENCE_SAMPLES + 1))
    z = z[:, ~is_constant]
    if not z.size:
        return True
    each = min(stats.kstest(column, "norm").pvalue for column in z.T) * z.shape[1]
    spread = stats.chi2(z.size)
    total = float(np.square(z).sum())
    return bool(min(each, 2 * spread.cdf(total), 2 * spread.sf(total)) > SIGNIFICANCE)
