"""Dense factorisations and solves, batched over leading dimensions."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

JITTERS = tuple(10.0**power for power in range(-12, 1))

MOST_SIDES = 2**18
"""The most right-hand sides in one solve on an accelerator. A batched solve on CUDA is reported to
be silently wrong above 524,280 of them, through CUDA 13.1 (PyTorch's pull request 187717)."""


def cholesky_or_nan(matrix: Tensor) -> Tensor:
    """Return the lower factor of `batch x n x n`, with NaN for a member that has none."""
    factor, failure = torch.linalg.cholesky_ex(matrix)
    return factor * torch.where(failure == 0, 1.0, torch.nan)[..., None, None]


def stable_cholesky(matrix: Tensor, size: Tensor | float = 1.0) -> tuple[Tensor, Tensor]:
    """Return the lower factor of `matrix + jitter·I`, and that jitter, with shape `batch`.

    Each member gets the least jitter that works, as a share of `size`; most get none.
    """
    jitter = matrix.new_zeros(matrix.shape[:-2])
    factor, failure = torch.linalg.cholesky_ex(matrix)
    for share in JITTERS:
        if not failure.any():
            break
        jitter = torch.where(failure == 0, jitter, share * (size + torch.zeros_like(jitter)))
        eye = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        factor, failure = torch.linalg.cholesky_ex(matrix + jitter[..., None, None] * eye)
    return factor, jitter


def whiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Return L⁻¹v for each row v of `rows`, `... x m x n`, where L is `factor`, `batch x n x n`.

    Leading dimensions that only `rows` has are folded into m, so L is never copied for them.
    """
    extra = rows.dim() - factor.dim()
    if extra > 0 and rows.numel():
        leading, inner = tuple(range(extra)), tuple(range(-2 - extra, -2))
        moved = rows.movedim(leading, inner)
        solved = whiten(factor, moved.flatten(-2 - extra, -2))
        return solved.unflatten(-2, moved.shape[-2 - extra : -1]).movedim(inner, leading)
    return _solved(factor, rows, upper=False)


def unwhiten(factor: Tensor, rows: Tensor) -> Tensor:
    """Return L⁻ᵀv for each row v of `rows`: after `whiten`, this completes a solve with LLᵀ."""
    return _solved(factor.mT, rows, upper=True)


def _solved(triangle: Tensor, rows: Tensor, *, upper: bool) -> Tensor:
    """Return T⁻¹v for each row v of `rows`, `... x m x n`."""
    if rows.shape[-2] <= MOST_SIDES or rows.device.type == "cpu":
        return torch.linalg.solve_triangular(triangle, rows.mT, upper=upper).mT
    return torch.cat([_solved(triangle, x, upper=upper) for x in rows.split(MOST_SIDES, -2)], -2)


def sums_by(groups: Tensor, values: Tensor, count: int) -> Tensor:
    """Sum `... x n` values in `count` groups, given the group of each, `n`: `... x count`.

    The result repeats to the last bit, which an optimiser needs if it is to take the same route.
    On CUDA `index_add_` adds in any order, whereas an accumulating `index_put_` sorts first.
    """
    if values.device.type == "cpu":
        return values.new_zeros(*values.shape[:-1], count).index_add_(-1, groups, values)
    sums = values.new_zeros(count, *values.shape[:-1])
    return sums.index_put_((groups,), values.movedim(-1, 0), accumulate=True).movedim(0, -1)


def product(left: Tensor, right: Tensor) -> Tensor:
    """Return `left @ right`. Leading dimensions that only `right` has become columns."""
    extra = right.dim() - left.dim()
    if extra <= 0 or not right.numel():
        return left @ right
    leading, inner = tuple(range(extra)), tuple(range(-1 - extra, -1))
    moved = right.movedim(leading, inner)
    folded = left @ moved.flatten(-1 - extra)
    return folded.unflatten(-1, moved.shape[-1 - extra :]).movedim(inner, leading)


def lower_products(lower: Tensor, columns: Tensor) -> Iterator[Tensor]:
    """Yield `lower @ columns` in bands of rows, without multiplying by the zeros of `lower`.

    `lower` is `batch x rows x n`, and its first n rows are lower triangular. Any further rows join
    the last band. `columns` is `... x n x m`.
    """
    size = lower.shape[-1]
    bands = max(round(size**0.5 / 5.2), 1) if lower.device.type == "cpu" else max(size // 512, 1)
    height = -(-size // (4 * bands)) * 4
    for top in range(0, size, height):
        end = min(top + height, size)
        yield product(lower[..., top : end if end < size else None, :end], columns[..., :end, :])


def inverse_of_lower(factor: Tensor) -> Tensor:
    """Return L⁻¹ for the lower triangular `factor` L, `batch x n x n`."""
    eye = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
    return torch.linalg.solve_triangular(factor, eye, upper=False)


def log_det(factor: Tensor) -> Tensor:
    """Return log|LLᵀ| with shape `batch`."""
    return 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def broadcast_shapes(*shapes: Sequence[int]) -> torch.Size:
    """Return the broadcast shape. torch's own function imports SymPy, which takes half a second."""
    return torch.Size(np.broadcast_shapes(*shapes))


def concatenate(tensors: list[Tensor], dim: int) -> Tensor:
    """Concatenate along a negative `dim`, and broadcast all the other dimensions."""
    moved = [tensor.movedim(dim, -1) for tensor in tensors]
    shape = broadcast_shapes(*(tensor.shape[:-1] for tensor in moved))
    return torch.cat([tensor.expand(*shape, -1).movedim(-1, dim) for tensor in moved], dim)


def pivots(matrix: Tensor) -> Iterator[Tensor]:
    """Yield the pivots of a pivoted Cholesky factorisation of `n x n`, each with the shape `1`.

    Each pivot is the row with the largest variance left, given the earlier pivots.
    """
    left = matrix.diagonal().clone()
    taken = torch.zeros_like(left, dtype=torch.bool)
    factor = torch.empty_like(matrix)
    for step in range(len(matrix)):
        pivot = left.masked_fill(taken, -1).argmax(keepdim=True)
        yield pivot
        row = matrix[pivot] - factor[:step, pivot].mT @ factor[:step]
        factor[step] = row[0] * left[pivot].clamp_min(JITTERS[0]).rsqrt()
        left = (left - factor[step].square()).nan_to_num_(0).clamp_min_(0)
        taken.index_fill_(0, pivot, True)


def symmetric_root(matrices: Tensor) -> Tensor:
    """Return the symmetric square roots of `... x n x n` matrices, which may be singular."""
    sizes, axes = torch.linalg.eigh(matrices)
    return (axes * sizes.clamp_min(0).sqrt()[..., None, :]) @ axes.mT
