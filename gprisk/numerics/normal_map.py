"""An increasing function of a standard normal variate, tabulated for use on any device."""

import numpy as np
import torch
from scipy.interpolate import CubicHermiteSpline
from torch import Tensor

REACH = 9.0
"""The table ends here, at a tail probability of 1e-19, and is constant beyond."""


class NormalMap:
    """A monotone cubic interpolant of `values` and `slopes`, given at `NormalMap.nodes`."""

    def __init__(self, values: np.ndarray, slopes: np.ndarray) -> None:
        self.cells = len(values) - 1
        rises = np.pad(np.diff(values), 1, mode="edge")
        # Fritsch and Carlson (1980): a slope of up to three secants cannot overshoot.
        steepest = 3 * np.minimum(rises[1:], rises[:-1])
        slopes = np.fmin(slopes * 2 * REACH / self.cells, steepest)
        self.table = torch.tensor(CubicHermiteSpline(np.arange(len(values)), values, slopes).c)
        self._on_device: dict[torch.device, Tensor] = {}

    @staticmethod
    def nodes(cells: int) -> np.ndarray:
        return np.linspace(-REACH, REACH, cells + 1)

    def __call__(self, z: Tensor) -> Tensor:
        if z.device not in self._on_device:
            self._on_device[z.device] = self.table.to(z.device)
        place = (z.clamp(-REACH, REACH) + REACH) * (self.cells / (2 * REACH))
        cell = place.detach().nan_to_num().floor().clamp_max(self.cells - 1)
        within, index = place - cell, cell.long()
        highest, *others = self._on_device[z.device]
        value = highest.take(index)
        for coefficient in others:
            value = torch.addcmul(coefficient.take(index), value, within)
        return value

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_on_device": {}}
