"""Where the simulator gives no answer, learned from the runs that failed."""

from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models import fit
from gprisk.risk.sampling.integrator import Integrator

SAMPLES = 2**15


class CrashBounds(NamedTuple):
    """The risk if the parts at which runs fail are all good, and if they are all bad."""

    as_good: float
    as_bad: float


class CrashModel:
    """A model of where runs fail: a field fitted to 1 at failed runs and 0 at the others.

    Failures that strike at random become its noise.
    """

    def __init__(self, X: Tensor, failed: Tensor) -> None:
        self.model = fit(
            X,
            failed.double(),
            kernel="matern12",
            hyperparameters="mode",
            directions="axes",
            transform="none",
        )

    def __call__(self, points: Tensor) -> Tensor:
        """Return the probability that a run fails at each of `m x D` points."""
        return 1 - self.model.predict(points, noise=True).cdf(0.5)

    @torch.no_grad()
    def bounds(self, integrator: Integrator, risk: float) -> CrashBounds:
        """Return `risk` with the parts at which runs would fail counted as good, and as bad."""
        block = integrator.points.block(0, SAMPLES)
        values, weights = block.values, block.weights_or_ones()
        failing = integrator.probability(values)
        crashing = self(values)
        hidden = (weights * failing) @ crashing / (weights @ failing).clamp_min(1e-300)
        added = (weights * (1 - failing)) @ crashing / weights.sum()
        return CrashBounds(risk * (1 - float(hidden)), min(risk + float(added), 1.0))
