"""The events on one output, reduced to the limits at which each begins and ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from gprisk.models.predictive.protocol import Limits
from gprisk.numerics.linalg import concatenate
from gprisk.risk.events.event import FailureEvent, OutputEvent


@dataclass(frozen=True)
class OutputLimits:
    """Each leaf on one output, as steps: 1{y fails} = base + Σₖ jumpₖ·1{y > limitₖ}.

    Every leaf has its own stretch of the K limits, even where it shares their values with another.
    """

    leaves: Sequence[OutputEvent]
    sizes: tuple[int, ...]  # how many of the limits each leaf has
    limits: Tensor  # studies x K, rising within each leaf
    base: Tensor  # studies x leaves
    jumps: Tensor  # studies x leaves x K
    tie_is_above: Tensor  # studies x K: whether a value on the limit fares as those above it do

    @classmethod
    def of_each_output(cls, event: FailureEvent, device: torch.device) -> list[Self]:
        return [cls.of(leaves, device) for leaves in event.leaves_by_source.values()]

    @classmethod
    def of(cls, leaves: Sequence[OutputEvent], device: torch.device) -> Self:
        limits, bases, jumps, ties = zip(*(_steps_of(leaf, device) for leaf in leaves), strict=True)
        sizes = tuple(own.shape[-1] for own in limits)
        before = [sum(sizes[:at]) for at in range(len(sizes))]
        padded = [
            torch.nn.functional.pad(own, (start, sum(sizes) - start - size))[..., None, :]
            for own, start, size in zip(jumps, before, sizes, strict=True)
        ]
        joined = concatenate([*limits], -1), concatenate([*bases], -1), concatenate(padded, -2)
        return cls(leaves, sizes, *joined, concatenate([*ties], -1))

    @property
    def asked(self) -> Limits:
        """The limits as a model takes them."""
        return Limits(self.limits, self.sizes, self.tie_is_above)

    @cached_property
    def edges(self) -> dict[OutputEvent, Tensor]:
        """The indices of the limits at which each leaf begins or ends, for one study."""
        each = zip(self.leaves, self.jumps, strict=True)
        return {leaf: jumps.nonzero()[:, 0] for leaf, jumps in each}

    def by_leaf(self, values: Tensor) -> dict[OutputEvent, Tensor]:
        """Split `... x leaves x m` values."""
        return dict(zip(self.leaves, values.unbind(-2), strict=True))

    def failing(self, above: Tensor) -> Tensor:
        """Map P(y > limit), `... x components x K x m`, to each leaf's probability.

        The result is `... x components x leaves x m`.
        """
        return self.base[..., None, :, None] + self._steps(above)

    def probability(self, above: Tensor, other_side: Tensor) -> Tensor:
        """Return `failing` for the two parts of `Tails`, which are summed apart to keep digits."""
        return (self.failing(above) + self._steps(other_side * (1 - 2 * above))).clamp(0, 1)

    def clearance(self, leaf: OutputEvent, gap: Tensor) -> Tensor:
        """Return the distance from y to the leaf's nearest limit, `components x m`.

        It is negative where the leaf fails. `gap` is y − limit, `components x K x m`.
        """
        side, edges = 1 - 2 * self.by_leaf(self.failing((gap > 0).double()))[leaf], self.edges[leaf]
        return side * (gap[:, edges] if len(edges) else torch.ones_like(gap)).abs().amin(1)

    def _steps(self, heights: Tensor) -> Tensor:
        jumps = self.jumps[..., None, :, :]
        return jumps * heights if jumps.shape[-1] == 1 else jumps @ heights


def _steps_of(leaf: OutputEvent, device: torch.device) -> tuple[Tensor, ...]:
    """Return a leaf's limits, base, jumps and ties, from the values on and between the limits."""
    given = [
        torch.as_tensor(limit, dtype=torch.float64, device=device)
        for spec in leaf.specs
        for limit in spec.limits()
    ]
    limits = torch.stack(torch.broadcast_tensors(*given)).sort(0).values
    beyond = torch.full_like(limits[:1], torch.inf)
    probes = torch.cat([-beyond, (limits[1:] + limits[:-1]) / 2, beyond])
    fails, on_limits = (leaf.breaks(x).movedim(0, -1).double() for x in (probes, limits))
    return limits.movedim(0, -1), fails[..., :1], fails.diff(dim=-1), on_limits == fails[..., 1:]
