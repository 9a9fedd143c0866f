"""The events on one output, reduced to the limits at which each begins and ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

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

    @classmethod
    def of_each_output(cls, event: FailureEvent, device: torch.device) -> list[Self]:
        return [cls.of(leaves, device) for leaves in event.leaves_by_output.values()]

    @classmethod
    def of(cls, leaves: Sequence[OutputEvent], device: torch.device) -> Self:
        limits, bases, jumps = zip(*(_steps_of(leaf, device) for leaf in leaves), strict=True)
        sizes = tuple(own.shape[-1] for own in limits)
        before = [sum(sizes[:at]) for at in range(len(sizes))]
        padded = [
            torch.nn.functional.pad(own, (start, sum(sizes) - start - size))[..., None, :]
            for own, start, size in zip(jumps, before, sizes, strict=True)
        ]
        joined = concatenate([*limits], -1), concatenate([*bases], -1), concatenate(padded, -2)
        return cls(leaves, sizes, *joined)

    @property
    def output(self) -> int:
        return self.leaves[0].output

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


def _steps_of(leaf: OutputEvent, device: torch.device) -> tuple[Tensor, Tensor, Tensor]:
    """Return a leaf's limits, base and jumps, from one value between each two limits."""
    given = [
        torch.as_tensor(limit, dtype=torch.float64, device=device)
        for spec in leaf.specs
        for limit in spec.limits()
    ]
    limits = torch.stack(torch.broadcast_tensors(*given)).sort(0).values
    beyond = torch.full_like(limits[:1], torch.inf)
    probes = torch.cat([-beyond, (limits[1:] + limits[:-1]) / 2, beyond])
    fails = leaf.fails(probes[..., None].expand(*probes.shape, leaf.output + 1))
    fails = fails.movedim(0, -1).double()
    return limits.movedim(0, -1), fails[..., :1], fails.diff(dim=-1)
