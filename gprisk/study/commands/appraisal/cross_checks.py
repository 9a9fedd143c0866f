"""A cross-check of the risk that does not use the Student process: a linear model."""

from collections.abc import Callable, Collection

import torch
from torch import Tensor

from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.sobol import Sobol
from gprisk.risk.events.problem import RiskProblem
from gprisk.study.commands.fitted import FittedStudy

LINEAR_SAMPLES, MOST_VALUES = 2**17, 2**20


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
    sobol = Sobol(len(study.inputs.names), seed)
    step = min(MOST_VALUES // Y.shape[1], 4 * MOST_VALUES // X.shape[1]) + 1
    for start in range(0, LINEAR_SAMPLES, step):
        parts = study.inputs.from_uniform(sobol.block(start, min(step, LINEAR_SAMPLES - start)))
        points = problem.in_model_order(parts)
        if not all(torch.isin(points[:, at], X[:, at].unique()).all() for at in categories):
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
