"""The mean, the spread and the resolution of columns of numbers."""

import torch
from torch import Tensor

FINEST_STEP = 1e-3


def mean_and_std(values: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and the std of each column of `... x n x D`. A constant has std 0."""
    offsets = values - values[..., :1, :]
    spread = offsets.std(-2, correction=0)
    rounding = 4 * torch.finfo(values.dtype).eps * values.abs().amax(-2)
    return values[..., 0, :] + offsets.mean(-2), torch.where(spread > rounding, spread, 0)


def rounding_step(values: Tensor) -> Tensor:
    """Return the step of the lattice on which `... x n` values lie, `...`, or 0 if there is none.

    It is their least gap. A step below `FINEST_STEP` of their range counts as none.
    """
    in_order = values.sort(-1).values
    gaps, span = in_order.diff(dim=-1), in_order[..., -1:] - in_order[..., :1]
    step = gaps.where(gaps > 1e-9 * span, torch.inf).amin(-1, keepdim=True)
    counts = gaps / step
    is_lattice = ((counts - counts.round()).abs() < 1e-4).all(-1, keepdim=True)
    return step.where(is_lattice & (step > FINEST_STEP * span) & (step < span), 0)[..., 0]
