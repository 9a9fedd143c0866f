"""Cross-checks of the risk that do not use the Student process: a linear model, and a count."""

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.numerics.random_stream import RandomStream
from gprisk.risk.events.event import Event

LINEAR_SAMPLES, MOST_VALUES = 2**17, 2**20
SIGNIFICANCE = 0.01


def linear_risk(X: Tensor, Y: Tensor, inputs: Inputs, event: Event, seed: int) -> float | None:
    """Return the risk under a least-squares plane with normal residuals, if the runs allow one.

    The outputs' residuals are as correlated as they are in the runs.
    """
    spare = len(X) - X.shape[1] - 1
    if spare < 2:
        return None
    centre, spread = X.mean(0), X.std(0)
    inverse = torch.where(spread > 1e-14 * centre.abs(), 1 / spread, 0)
    scaled, offsets = (X - centre) * inverse, Y - Y.mean(0)
    slopes = torch.linalg.lstsq(scaled, offsets, driver="gelsd").solution
    # A triangular factor of the residuals' covariance, which many outputs make singular.
    factor = torch.linalg.qr(offsets - scaled @ slopes).R / spare**0.5
    factor = torch.where(factor.diagonal()[:, None] < 0, -factor, factor)
    random, failing = RandomStream(seed, "linear check", X.device), 0
    for points in inputs.sample(LINEAR_SAMPLES, seed=seed).split(MOST_VALUES // Y.shape[1] + 1):
        predicted = Y.mean(0) + (points - centre) * inverse @ slopes
        residuals = random.normal(len(points), len(factor)) @ factor
        failing += int(event.fails(predicted + residuals).sum())
    return failing / LINEAR_SAMPLES


def drawn_from_laws(X: Tensor, inputs: Inputs) -> bool:
    """Whether the runs could be a sample of the laws: only then is a count an estimate."""
    z = inputs.to_normal(X).numpy()
    each = min(stats.kstest(column, "norm").pvalue for column in z.T) * z.shape[1]
    spread = stats.chi2(z.size)
    total = float(np.square(z).sum())
    return bool(min(each, 2 * spread.cdf(total), 2 * spread.sf(total)) > SIGNIFICANCE)
