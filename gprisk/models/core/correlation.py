"""Correlation functions at fixed hyperparameters, as the kriging algebra sees them.

Their batch is `studies x outputs x draws`. Points come as `... x 1 x 1 x m x D`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gprisk.models.core.blocks import switched_on
from gprisk.models.core.parameters import InputMap
from gprisk.models.core.profiles import Families
from gprisk.numerics.linalg import broadcast_shapes, product


class Correlation(Protocol):
    """A correlation function k(x, x') at fixed hyperparameters."""

    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the function from m points to their correlations with n runs, `... x m x n`."""

    def among(self, runs: Tensor) -> Tensor:
        """Return K, the correlations of n runs with each other, `... x n x n`."""

    def diagonal(self, points: Tensor) -> Tensor | float:
        """Return k(x, x), which broadcasts to `... x m`."""

    def take(self, outputs: slice, draws: slice) -> Self:
        """Return the correlation of some of the outputs and draws."""


def squared_distances_to(runs: Tensor) -> Callable[[Tensor], Tensor]:
    """Return the function from `... x m x d` centred points to their r² from `... x n x d` runs.

    One matrix product forms |x|² + |x'|² − 2x·x'. The squares are lowered by their rounding
    error, so that a point is at exactly 0 from itself: a rough kernel would magnify any remainder.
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


def inverse_usual_length(spread: Tensor) -> Tensor:
    """Return 1/(2·√D·std) for each input, `... x D`. A constant input gets 0 and is not counted."""
    varying = spread > 0
    count = varying.sum(-1, keepdim=True).to(spread.dtype)
    return torch.where(varying, 1 / (2 * count.sqrt() * spread), 0)


@dataclass(frozen=True)
class Radial:
    """The built-in kernels, k(‖z(x) − z(x')‖). Each block may add some of the coordinates z."""

    families: Families
    values: Mapping[str, Tensor]  # each block's value, which begins with the batch
    centre: Tensor  # studies x 1 x 1 x D
    inverse_unit: Tensor  # the same shape: 1 over each input's usual length
    columns: Tensor | None = None  # the columns that all of those are for, if others are set aside

    @property
    def raw_shape(self) -> Tensor:
        return self.values["raw_shape"]

    def coordinates_by_block(self, points: Tensor) -> dict[str, Tensor]:
        """Return each block's part of z(x), `... x batch x m x columns`."""
        points = points if self.columns is None else points.index_select(-1, self.columns)
        centred = points - self.centre[..., None, :]
        return {name: input_map(centred) for name, input_map in self.input_maps.items()}

    def coordinates(self, points: Tensor) -> Tensor:
        """Return z(x), `... x batch x m x d`."""
        return _side_by_side(self.coordinates_by_block(points))

    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        distances = squared_distances_to(self.coordinates(runs))
        return lambda points: self.families(distances(self.coordinates(points)), self.raw_shape)

    def among(self, runs: Tensor) -> Tensor:
        return self.families(self.distances(self.coordinates_by_block(runs)), self.raw_shape)

    def distances(self, coordinates: Mapping[str, Tensor]) -> Tensor:
        """Return r² among n runs, `... x n x n`, given their coordinates by block."""
        z = _side_by_side(coordinates)
        return squared_distances_to(z)(z).mT

    def among_with_slopes(self, runs: Tensor) -> tuple[Tensor, "Slopes"]:
        """Return K, as `among` does, and the `Slopes` from which its derivatives follow."""
        coordinates = self.coordinates_by_block(runs)
        r2 = self.distances(coordinates)
        matrix = self.families(r2.clone(), self.raw_shape)
        by_distance, by_shape = self.families.slopes(r2, matrix, self.raw_shape)
        by_distance.diagonal(dim1=-2, dim2=-1).zero_()
        return matrix, Slopes(coordinates, by_distance, by_shape)

    def diagonal(self, points: Tensor) -> float:
        return 1.0

    def take(self, outputs: slice, draws: slice) -> Self:
        part = (*[slice(None)] * (self.families.codes.ndim - 2), outputs, draws)
        return replace(
            self,
            families=Families(self.families.codes[part], self.centre.device),
            values={name: value[part] for name, value in self.values.items()},
        )

    @cached_property
    def input_maps(self) -> dict[str, InputMap]:
        """The map from centred points to the coordinates of each block that adds any."""
        maps = {
            block.name: block.input_map(value, self.inverse_unit)
            for block, value in switched_on(self.values)
        }
        return {name: input_map for name, input_map in maps.items() if input_map is not None}


class Slopes(NamedTuple):
    """The runs' coordinates by block, ∂K/∂r², and ∂K by the shape parameter: see `ChainRule`."""

    coordinates: dict[str, Tensor]
    by_distance: Tensor
    by_shape: Tensor | None


def _side_by_side(coordinates: Mapping[str, Tensor]) -> Tensor:
    first, *others = coordinates.values()
    return torch.cat([first, *others], -1) if others else first


@dataclass(frozen=True)
class GPyTorchCorrelation:
    """A user's GPyTorch kernel, divided by its mean diagonal at the runs.

    The field's variance is integrated out, so a scale left in K would only make the criterion
    fall without end. The kernel's batch is `SingleTaskGP`'s: it ends in the outputs, if several.
    """

    kernel: Kernel
    outputs: int
    size: Tensor | float = 1.0  # the mean diagonal: studies x outputs x 1 x 1
    shown: slice | None = None  # the outputs that `take` has kept, or None for all

    def normalised_at(self, runs: Tensor) -> Self:
        """Return the correlation whose diagonal has the mean 1 at these runs."""
        return replace(self, size=self._evaluate(runs, runs, diag=True).mean(-1, keepdim=True))

    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        size = self.size[..., None] if isinstance(self.size, Tensor) else self.size
        shown = self.shown or slice(None)
        return lambda points: (self._evaluate(points, runs) / size)[..., shown, :, :, :]

    def among(self, runs: Tensor) -> Tensor:
        return self.against(runs)(runs)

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
        axis = -2 if diag else -3  # where the axis of the draws goes
        return value.unsqueeze(axis) if self.outputs > 1 else value.unsqueeze(axis).unsqueeze(axis)


@dataclass(frozen=True)
class WithTerms:
    """Another correlation plus Σⱼ sⱼ²·bⱼ(x)·bⱼ(x'): J terms whose coefficients have normal priors.

    Unlike those of the trend, these coefficients need not be determined by the runs.
    """

    base: Correlation
    terms: Callable[[Tensor], Tensor]  # b, from points to `... x 1 x 1 x m x J` values
    stds: Tensor  # s, in units of σ: batch x J, or batch x 1

    def features(self, points: Tensor) -> Tensor:
        """Return sⱼ·bⱼ(x), `... x batch x m x J`."""
        return self.terms(points) * self.stds[..., None, :]

    def against(self, runs: Tensor) -> Callable[[Tensor], Tensor]:
        base, at_runs = self.base.against(runs), self.features(runs) * self.stds[..., None, :]
        return lambda points: base(points) + (at_runs @ self.terms(points).mT).mT

    def among(self, runs: Tensor) -> Tensor:
        features = self.features(runs)
        return self.base.among(runs) + features @ features.mT

    def diagonal(self, points: Tensor) -> Tensor:
        return self.base.diagonal(points) + self.features(points).square().sum(-1)

    def take(self, outputs: slice, draws: slice) -> Self:
        stds = self.stds[..., outputs, draws, :]
        return replace(self, base=self.base.take(outputs, draws), stds=stds)


def radial_part(correlation: Correlation) -> Radial | None:
    """Return the built-in kernel within a correlation, or None if it is a user's own."""
    base = correlation.base if isinstance(correlation, WithTerms) else correlation
    return base if isinstance(base, Radial) else None
