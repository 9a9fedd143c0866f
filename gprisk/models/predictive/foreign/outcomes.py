"""Carrying limits through an outcome transform of which only the way back is known."""

from collections.abc import Callable
from typing import NamedTuple, Self

import torch
from torch import Tensor

NODES, REACH, HALVINGS = 2049, 30.0, 50
"""The map is tabulated at so many values, out to sinh(`REACH`) times their usual spread."""

FAR = 1e100
"""The latent value of a limit that the output cannot reach, such as a negative one after Log."""


class LatentLimits(NamedTuple):
    """An output exceeds a limit where `sign` times its latent value exceeds that of `values`."""

    values: Tensor
    sign: float = 1.0

    @classmethod
    def of(cls, limits: Tensor, in_units: Callable[[Tensor], Tensor], usual: Tensor) -> Self:
        """Invert `in_units` by bisection, on the stretch about `usual` where it is monotone."""
        centre, spread = usual.median(), usual.std() + 1e-6 * usual.abs().max() + 1e-100
        steps = torch.linspace(-REACH, REACH, NODES, dtype=usual.dtype, device=usual.device).sinh()
        middle, nodes = NODES // 2, centre + spread * steps
        values = in_units(nodes)
        sign = 1.0 if values[middle + 1] >= values[middle - 1] else -1.0
        if sign < 0:
            nodes, values = nodes.flip(0), values.flip(0)
        breaks = (~(values[1:] >= values[:-1])).nonzero()[:, 0].tolist()
        start = max((at + 1 for at in breaks if at < middle), default=0)
        stop = min((at + 1 for at in breaks if at >= middle), default=NODES)
        nodes, values = nodes[start:stop], values[start:stop].contiguous()
        above = torch.searchsorted(values, limits.contiguous())
        low, high = nodes[(above - 1).clamp_min(0)], nodes[above.clamp_max(len(nodes) - 1)]
        for _ in range(HALVINGS):
            is_past = in_units(between := (low + high) / 2) >= limits
            low, high = low.where(is_past, between), between.where(is_past, high)
        found = high.where(above > 0, -sign * FAR).where(above < len(nodes), sign * FAR)
        return cls(found, sign)
