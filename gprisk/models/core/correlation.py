"""Correlation functions at fixed hyperparameters, as the kriging algebra sees them.

Their batch is `studies x outputs x draws`. Points come as `... x 1 x 1 x m x D`.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gprisk.models.core.profiles import Families
from gprisk.numerics.linalg import broadcast_shapes, product


class Correlation(Protocol):
    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from m points to their correlations with n runs, `... x m x n`."""

    def diagonal(self, points: Tensor) -> Tensor | float:
        """Return k(x, x), which broadcasts to `... x m`."""

    def take(self, outputs: slice, draws: slice) -> Self:
        """Return the correlation of some of the outputs and draws."""


def squared_distances_to(runs: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function from `... x m x d` centred points to their r² from `... x n x d` runs.

    One matrix product forms |x|² + |x'|² − 2x·x'. The squares are lowered by their rounding
    error, so that a point is at exactly 0 from itself: a rough kernel would magnify a rest.
    """
    shrink = 1 - (2 + runs.shape[-1] ** 0.5) * torch.finfo(runs.dtype).eps
    squares = shrink * runs.square().sum(-1, keepdim=True)
    right = torch.cat([-2 * runs, torch.full_like(squares, shrink), squares], -1)

    def squared_distances(points: Tensor) -> Tensor:
        columns = points.mT
        squares = columns.square().sum(-2, keepdim=True)
        left = torch.cat([columns, squares, torch.ones_like(squares)], -2)
        return product(right, left).relu_().mT  # each run's values lie together in memory

    return squared_distances


def mapped(points: Tensor, inverse_scales: Tensor, directions: Tensor) -> Tensor:
    """Return A·x for `... x m x D` points, where A is a diagonal above the rows `directions`."""
    scaled = points * inverse_scales[..., None, :]
    return torch.cat([scaled, points @ directions.mT], -1) if directions.shape[-2] else scaled


@dataclass(frozen=True)
class Radial:
    """k(‖A(x − x')‖), where A has a row for each length scale and for each learned direction."""

    families: Families
    centre: Tensor  # studies x 1 x 1 x D
    inverse_scales: Tensor  # batch x D
    raw_shape: Tensor  # batch
    directions: Tensor  # batch x rank x D

    def coordinates(self, points: Tensor) -> Tensor:
        """Return A(x − centre), `... x batch x m x d`."""
        return mapped(points - self.centre[..., None, :], self.inverse_scales, self.directions)

    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        distances = squared_distances_to(self.coordinates(runs))
        return lambda points: self.families(distances(self.coordinates(points)), self.raw_shape)

    def diagonal(self, points: Tensor) -> float:
        return 1.0

    def take(self, outputs: slice, draws: slice) -> Self:
        return replace(
            self,
            families=Families(self.families.codes[..., outputs, draws], self.centre.device),
            inverse_scales=self.inverse_scales[..., outputs, draws, :],
            raw_shape=self.raw_shape[..., outputs, draws],
            directions=self.directions[..., outputs, draws, :, :],
        )


@dataclass(frozen=True)
class GPyTorchCorrelation:
    """A user's GPyTorch kernel, divided by its mean diagonal at the runs.

    The field's variance is integrated out, so a scale left in K would only make the criterion
    fall without end. The kernel's batch is `SingleTaskGP`'s: it ends in the outputs, if several.
    """

    kernel: Kernel
    outputs: int
    size: Tensor | float = 1.0  # studies x outputs x 1 x 1
    shown: slice | None = None

    def normalised_at(self, runs: Tensor) -> Self:
        return replace(self, size=self._evaluate(runs, runs, diag=True).mean(-1, keepdim=True))

    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        size = self.size[..., None] if isinstance(self.size, Tensor) else self.size
        shown = self.shown or slice(None)
        return lambda points: (self._evaluate(points, runs) / size)[..., shown, :, :, :]

    def diagonal(self, points: Tensor) -> Tensor:
        diagonal = self._evaluate(points, points, diag=True) / self.size
        return diagonal[..., self.shown or slice(None), :, :]

    def take(self, outputs: slice, draws: slice) -> Self:
        chosen = range(self.outputs)[self.shown or slice(None)][outputs]
        return replace(self, shown=slice(chosen.start, chosen.stop))

    def _evaluate(self, left: Tensor, right: Tensor, *, diag: bool = False) -> Tensor:
        studies = broadcast_shapes(left.shape[:-4], right.shape[:-4])
        left, right = (
            x[..., 0, :, :].expand(*studies, self.outputs, -1, -1) for x in (left, right)
        )
        if self.outputs == 1:
            left, right = left[..., 0, :, :], right[..., 0, :, :]
        value = self.kernel(left, right, diag=diag).to_dense()
        draws = -2 if diag else -3
        return (
            value.unsqueeze(draws) if self.outputs > 1 else value.unsqueeze(draws).unsqueeze(draws)
        )
