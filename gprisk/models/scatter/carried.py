"""Noise that is known at each run, carried to new points by a kriging of its logarithm."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.correlation import Radial, inverse_usual_length
from gprisk.models.core.field import lifted
from gprisk.models.core.kinds import KINDS
from gprisk.models.core.kriging import Kriging, factorise
from gprisk.models.core.profiles import KERNELS, Families
from gprisk.numerics.spread import mean_and_std

KERNELS_TRIED = tuple(product((0.7, -0.5, -1.6), (-11.0, -4.0, 0.5)))
"""The log length scale and the log nugget of each Matérn 5/2 kernel. The likeliest is taken."""

QUIETEST = 1e-4
"""An exact run counts as having this share of the mean variance, since 0 has no logarithm."""


@dataclass(frozen=True)
class CarriedNoise:
    """The `NoiseProfile` of known variances. It is fitted on first use."""

    runs: Tensor  # studies x n x D
    variances: Tensor  # studies x outputs x 1 x n

    def __call__(self, points: Tensor) -> Tensor:
        radial, kriging, factor = self._fitted
        cross = radial.against(lifted(self.runs))(lifted(points))
        return factor * kriging.location(cross, torch.ones_like(lifted(points)[..., :1])).exp()

    def take(self, outputs: slice) -> Self:
        return type(self)(self.runs, self.variances[..., outputs, :, :])

    @cached_property
    @torch.no_grad()
    def _fitted(self) -> tuple[Radial, Kriging, Tensor]:
        """Return the kernel and the kriging of the logarithms, and a factor for the mean.

        The factor is Duan's (1983): the mean ratio of the variances to their fitted values.
        """
        mean = self.variances.mean(-1, keepdim=True)
        logs = torch.where(mean > 0, self.variances / mean, 1).clamp_min(QUIETEST).log()
        settings = logs.new_tensor(KERNELS_TRIED)
        each = (self._kriged(logs, x.expand(*logs.shape[:-1], -1))[1] for x in settings)
        criteria = torch.stack([KINDS["student"].criterion(kriging, None) for kriging in each])
        chosen = settings[criteria.argmin(0)]
        radial, kriging = self._kriged(logs, chosen)
        residuals = chosen[..., 1:].exp() * kriging.weights[..., 0, :]
        return radial, kriging, residuals.exp().mean(-1, keepdim=True)

    def _kriged(self, logs: Tensor, settings: Tensor) -> tuple[Radial, Kriging]:
        runs, (length, nugget) = lifted(self.runs), settings.split(1, -1)
        centre, spread = mean_and_std(runs)
        families = Families(np.full(length.shape[:-1], KERNELS.index("matern52")), logs.device)
        values = {"log_length": length, "raw_shape": length[..., 0]}
        radial = Radial(families, values, centre, inverse_usual_length(spread))
        ones = torch.ones_like(runs[..., :1])
        return radial, factorise(radial.among(runs), nugget.exp(), ones, logs)[0]
