"""The mean and the spread of columns, with a constant column recognised despite rounding."""

import torch
from torch import Tensor


def mean_and_std(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the std of each column of `... x n x D`. A constant has std 0."""
    offsets = values - values[..., :1, :]
    spread = offsets.std(-2, correction=0)
    rounding = 4 * torch.finfo(values.dtype).eps * values.abs().amax(-2)
    return values[..., 0, :] + offsets.mean(-2), torch.where(spread > rounding, spread, 0)
