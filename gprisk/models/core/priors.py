"""Weak normal priors on the raw hyperparameters, and the box in which they are searched."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

NUGGET_FLOOR = 1e-11
"""The least nugget: it keeps K + g·I factorisable, whatever the runs."""


class Prior(NamedTuple):
    mean: float
    std: float
    lower: float
    upper: float

    def penalty(self, raw: Tensor) -> Tensor:
        """Return −2 log density, up to a constant, entry by entry."""
        return ((raw - self.mean) / self.std).square()


LOG_LENGTH = Prior(0.0, 1.7, -7.0, 9.0)
"""Of a length scale over `usual_length`. Without it, rough kernels would stretch for ever."""

SHAPE = Prior(1.0, 2.0, -2.0, 24.0)

LOG_NUGGET = Prior(math.log(NUGGET_FLOOR), 12.0, -90.0, 5.0)
"""Of a fitted nugget. It leans towards a simulator without noise."""

LOG_PRECISION = Prior(0.0, 12.0, -25.0, 15.0)
"""Of 1/σ² for a standardised output, which is fitted in the nugget's place if noise is known."""

POWER = Prior(1.0, 1.0, 0.0, 3.0)
"""Of Box-Cox's λ. Below 0 the transform is bounded, which only a user who asks for it gets."""

LOG_GAP = Prior(-1.0, 2.5, -25.0, 3.0)
"""Of the distance from the runs to the origin of a shifted Box-Cox transform, in their stds."""

DIRECTION = Prior(0.0, 3.0, -200.0, 200.0)
"""Of an entry of a learned direction, in inverse usual lengths."""


def centre_and_spread(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the std of each column of `... x n x D`; a constant has std 0."""
    offsets = values - values[..., :1, :]
    spread = offsets.std(-2, correction=0)
    rounding = 4 * torch.finfo(values.dtype).eps * values.abs().amax(-2)
    return values[..., 0, :] + offsets.mean(-2), torch.where(spread > rounding, spread, 0)


def inverse_usual_length(spread: Tensor) -> Tensor:
    """Return 1/(2·√D·std) for each input, `... x D`. A constant input gets 0 and is not counted."""
    varying = spread > 0
    count = varying.sum(-1, keepdim=True).to(spread.dtype)
    return torch.where(varying, 1 / (2 * count.sqrt() * spread), 0)
