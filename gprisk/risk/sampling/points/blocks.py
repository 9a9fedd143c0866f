"""The points of a sweep. Any range of them can be generated on its own, on the device."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.inputs.margins import normal_from_uniform
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.sobol import Sobol
from gprisk.risk.rare.proposal import Proposal

REPLICATES = 32
"""Weighted points are this many random shifts of one Sobol sequence, which shows their error."""


class PointBlock(NamedTuple):
    """A block of m consecutive points, with their importance weights if they have any."""

    values: Tensor  # m x D, in the order and the units of the inputs
    source: Tensor  # m x D: the uniform numbers behind them, or normal ones if they have weights
    weights: Tensor | None = None  # m

    def weights_or_ones(self) -> Tensor:
        return torch.ones_like(self.values[:, 0]) if self.weights is None else self.weights

    def total(self, terms: Tensor, at: Tensor | slice = slice(None)) -> Tensor:
        """Return the weighted sum of `... x k` terms, which belong to the points `at`."""
        return terms.sum(-1) if self.weights is None else terms @ self.weights[at]

    def scores(self, at: Tensor | slice = slice(None)) -> Tensor:
        """Return the independent normal scores of some of the points."""
        return normal_from_uniform(self.source[at]) if self.weights is None else self.source[at]


@dataclass(frozen=True)
class PlainPoints:
    """The points of `Inputs.sample`."""

    inputs: Inputs
    sobol: Sobol

    def block(self, start: int, count: int) -> PointBlock:
        u = self.sobol.block(start, count)
        return PointBlock(self.inputs.from_uniform(u), u)


class WeightedPoints:
    """Importance sampling points. Point i is in replicate i mod `replicates`.

    The inputs at the places `steered` come from the proposal, and the others from their own laws.
    """

    def __init__(
        self,
        inputs: Inputs,
        proposal: Proposal,
        steered: list[int],
        seed: int,
        replicates: int = REPLICATES,
    ) -> None:
        self.inputs, self.proposal = inputs, proposal
        others = sorted(set(range(len(inputs.names))) - set(steered))
        # The steered inputs get the first dimensions of the Sobol sequence, its most even.
        self.order = torch.tensor([*steered, *others]).argsort().to(proposal.centres.device)
        dimension, device = len(inputs.names) + 1, proposal.centres.device
        self.sobol = Sobol(dimension, seed, device)
        self.shifts = RandomStream(seed, "replicates", device).uniform(replicates, dimension)

    def block(self, start: int, count: int) -> PointBlock:
        first, skipped = divmod(start, len(self.shifts))
        shared = self.sobol.block(first, -(-(skipped + count) // len(self.shifts)))
        u = (shared[:, None] + self.shifts).frac_().flatten(0, 1)[skipped : skipped + count]
        normals = normal_from_uniform(u[:, 1:].clamp(1e-15, 1 - 1e-15))
        steered = self.proposal.centres.shape[-1]
        scores, weights = self.proposal.draw(u[:, 0], normals[:, :steered])
        if steered < len(self.order):
            scores = torch.cat([scores, normals[:, steered:]], -1).index_select(-1, self.order)
        return PointBlock(self.inputs.from_normal(scores), scores, weights)
