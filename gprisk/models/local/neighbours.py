"""Near neighbours among many points, found by batched tensor work on their own device.

The points are halved again and again along their widest axis, as in a k-d tree (Bentley 1975). A
query then follows the few nodes whose centres lie nearest, so it costs about log n. It may miss
some of the farther neighbours, which kriging hardly notices.
"""

import math
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

LEAF = 32
"""A leaf holds more than half of so many points, and at most so many."""

FIRST_HALVINGS, HALVINGS = 8, 3
"""The first level of the search is so many halvings down, and the next ones so many apart."""

BEAM = 96
"""A query follows so many nodes of each level."""


@dataclass(frozen=True)
class NeighbourTree:
    """Each level is `parents x d x children`, in float32. The last has the points."""

    levels: tuple[Tensor, ...]
    rows: Tensor  # the place among the given points of each of the last level's

    @classmethod
    def of(cls, points: Tensor) -> Self:
        """Take `n x d` points."""
        count, depth = len(points), max(math.ceil(math.log2(len(points) / LEAF)), 0)
        size = -(-count // 2**depth) * 2**depth
        # A few points come twice, so that all the leaves are of one size.
        spare = torch.arange(size - count, device=points.device) * (count // max(size - count, 1))
        rows = torch.cat([torch.arange(count, device=points.device), spare])
        padded, order = points.detach().float()[rows], torch.arange(size, device=points.device)
        for halvings in range(depth):
            nodes = padded[order].view(2**halvings, -1, points.shape[-1])
            along = nodes.take_along_dim(_widest(nodes)[:, None, None], -1)[..., 0]
            order = order.view(len(nodes), -1).gather(1, along.argsort(stable=True)).flatten()
        placed, levels, parents = padded[order], [], 1
        for halvings in _searched_depths(depth):
            centres = placed.view(2**halvings, -1, points.shape[-1]).mean(1)
            levels.append(centres.view(parents, -1, points.shape[-1]).mT.contiguous())
            parents = 2**halvings
        placed = placed.masked_fill((order >= count)[:, None], math.inf)
        levels.append(placed.view(parents, -1, points.shape[-1]).mT.contiguous())
        return cls(tuple(levels), rows[order])

    @property
    def width(self) -> int:
        """How many numbers the query of one point holds at once."""
        return max(min(len(level), BEAM) * level[0].numel() for level in self.levels)

    def nearest(self, points: Tensor, count: int) -> Tensor:
        """Return the places of the `count` neighbours of `m x d` points, the nearest first."""
        queries = points.detach().float().clamp(-1e15, 1e15)[:, None, :, None]
        nodes = torch.zeros(len(points), 1, dtype=torch.long, device=points.device)
        for level in self.levels:
            children, is_last = level.shape[-1], level is self.levels[-1]
            gathered = level.index_select(0, nodes.flatten()).unflatten(0, nodes.shape)
            distances = gathered.sub_(queries).square_().sum(-2).flatten(1)
            kept = min(count if is_last else BEAM, distances.shape[-1])
            best = distances.topk(kept, largest=False, sorted=is_last).indices
            nodes = nodes.gather(1, best // children) * children + best % children
        return self.rows[nodes]

    def around(self, points: Tensor, rows: Tensor, count: int) -> Tensor:
        """Return `nearest` for the tree's own `points` at `rows`, each without itself."""
        found = self.nearest(points, count + 1)
        last = (found == rows[:, None]).to(torch.int8).argsort(stable=True)[:, :-1]
        return found.gather(1, last)


def _widest(nodes: Tensor) -> Tensor:
    """Return the axis along which each node's points spread most. It takes `nodes x size x d`."""
    return nodes[:, :: max(nodes.shape[1] // 256, 1)].var(1).argmax(-1)


def _searched_depths(depth: int) -> list[int]:
    """Return the rising depths of the levels that a query visits. The last is the leaves'."""
    return [*_searched_depths(depth - HALVINGS), depth] if depth > FIRST_HALVINGS + 1 else [depth]
