"""Posterior samples of the parameters of the measured inputs' laws.

A sweep takes its points from the predictive law f, and reweights them by f_θ/f for each sample θ.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from torch import Tensor

from gprisk.inputs.measured import Measured
from gprisk.numerics.random_stream import RandomStream


class LawDraws:
    """`count` joint samples of the measured inputs' parameters, with importance `weights`.

    They come from tempered posteriors, so that more of them lie in the tails. `parameters` holds μ
    and σ, `2 x count`, by the input's column.
    """

    def __init__(self, measured: Mapping[int, Measured], count: int, random: RandomStream) -> None:
        self.measured = measured  # by the input's column
        self.parameters: dict[int, Tensor] = {}
        weights = np.ones(count)
        for column, each in measured.items():
            location, scale, masses = each._posterior
            tempered = masses ** (1 - 0.5 / len(measured))
            marks = (random.host.permutation(count) + random.host.random()) / count
            at = np.searchsorted(tempered.cumsum()[:-1] / tempered.sum(), marks)
            weights *= masses[at] / tempered[at]
            self.parameters[column] = torch.tensor(np.stack([location[at], scale[at]])).to(
                random.device
            )
        self.weights = weights / weights.sum()

    def density_ratios(self, values: Tensor) -> Callable[[slice], Tensor]:
        """Return the function from a slice of k of the `m x D` points to f_θ/f, `count x k`."""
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
