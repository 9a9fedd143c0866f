"""Joint draws of the measured inputs' parameters, as weights on points of the predictive law."""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from gprisk.inputs.measured import Measured
from gprisk.numerics.random_stream import RandomStream


class LawDraws:
    """`count` draws from flattened posteriors, which reach into the tails, and their `weights`."""

    def __init__(self, measured: Mapping[int, Measured], count: int, random: RandomStream) -> None:
        self.measured = measured  # by the input's column
        self.parameters: dict[int, Tensor] = {}
        weights = np.ones(count)
        for column, each in measured.items():
            location, scale, masses = each._posterior
            chances = masses ** (1 - 0.5 / len(measured))
            marks = (random.host.permutation(count) + random.host.random()) / count
            at = np.searchsorted(chances.cumsum()[:-1] / chances.sum(), marks)
            weights *= masses[at] / chances[at]
            self.parameters[column] = torch.tensor(np.stack([location[at], scale[at]])).to(
                random.device
            )
        self.weights = weights / weights.sum()

    def density_ratios(self, values: Tensor) -> Callable[[slice], Tensor]:
        """Return the function from a stretch of the `m x D` points to f_θ/f, `count x k`."""
        offsets, coordinates = torch.zeros_like(values[:, 0]), {}
        for column, each in self.measured.items():
            x, logged = values[:, column], each._family.logged
            coordinates[column] = x.log() if logged else x
            offsets -= x.new_tensor(each.law().logpdf(x.cpu().numpy())) + (x.log() if logged else 0)

        def ratios(stretch: slice) -> Tensor:
            total = offsets[stretch]
            for column, each in self.measured.items():
                location, scale = self.parameters[column][..., None]
                e = (coordinates[column][stretch] - location).div_(scale)
                total = each._family.log_density(e).sub_(scale.log()).add_(total)
            return total.exp_()

        return ratios
