"""Specs reduced to the places where failure begins and ends along an output."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import find_column
from gprisk.numerics.student import student_far_tail
from gprisk.risk.events.spec import Spec


@dataclass(frozen=True)
class OutputLimits:
    """The specs on one output, as steps: 1{y fails} = base + Σₖ jumpₖ·1{y > limitₖ}.

    There is a row for each spec and, if there are several, a last one for their union.
    """

    output: int
    specs: tuple[int, ...]  # their positions among all the specs
    limits: Tensor  # studies x K, rising
    base: Tensor  # studies x rows
    jumps: Tensor  # studies x rows x K

    @cached_property
    def edges(self) -> Tensor:
        """The positions of the limits at which the union begins or ends, for one study."""
        return self.jumps[-1].nonzero()[:, 0]

    def indicator(self, above: Tensor) -> Tensor:
        """Map P(y > limit), `... x draws x K x m`, to P(y fails), `... x draws x rows x m`."""
        return self.base[..., None, :, None] + self._steps(above)

    def probability(self, distance: Tensor, dof: float) -> Tensor:
        """Return P(y fails), given (m − limit)/scale as `... x draws x K x m`.

        Whole steps and tails are summed apart, so that a tiny probability keeps its digits.
        """
        above = (distance > 0).to(distance.dtype)
        tails = student_far_tail(distance.abs(), dof) * (1 - 2 * above)
        return (self.indicator(above) + self._steps(tails)).clamp(0, 1)

    def clearance(self, gap: Tensor) -> Tensor:
        """Map y − limit, `draws x K x m`, to the distance from failing; negative inside."""
        side = 1 - 2 * self.indicator((gap > 0).double())[:, -1]
        return side * (gap[:, self.edges] if len(self.edges) else torch.ones_like(gap)).abs().amin(
            1
        )

    def _steps(self, heights: Tensor) -> Tensor:
        jumps = self.jumps[..., None, :, :]
        return jumps * heights if jumps.shape[-1] == 1 else jumps @ heights


def failure_sets(
    specs: Sequence[Spec], names: Sequence[str] | None, outputs: int, device: torch.device
) -> list[OutputLimits]:
    """Return the failure sets of each output that has a spec."""
    positions: dict[int, list[int]] = {}
    for at, spec in enumerate(specs):
        if spec.output is None and outputs > 1:
            raise InputError(
                f"{spec}: the model has {outputs} outputs. Say which one, with output=."
            )
        output = 0 if spec.output is None else spec.output
        positions.setdefault(find_column(f"{spec}: output", output, names, outputs), []).append(at)
    return [_merged(output, tuple(ats), specs, device) for output, ats in positions.items()]


def _merged(
    output: int, ats: tuple[int, ...], specs: Sequence[Spec], device: torch.device
) -> OutputLimits:
    given = [limit for at in ats for limit in specs[at].limits()]
    tensors = [torch.as_tensor(limit, dtype=torch.float64, device=device) for limit in given]
    limits = torch.stack(torch.broadcast_tensors(*tensors)).sort(0).values
    beyond = torch.full_like(limits[:1], torch.inf)
    probes = torch.cat([-beyond, (limits[1:] + limits[:-1]) / 2, beyond])
    fails = torch.stack([specs[at].fails(probes) for at in ats], -1)
    if len(ats) > 1:
        fails = torch.cat([fails, fails.any(-1, keepdim=True)], -1)
    fails = fails.movedim(0, -1).double()
    return OutputLimits(output, ats, limits.movedim(0, -1), fails[..., 0], fails.diff(dim=-1))
