"""Where a study may ask, and its first design there."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.inputs.joint import widened_design
from gprisk.numerics.arguments import as_tensor, find_column

FARTHEST = 8.0
"""Points stay within this many stds. Beyond it, a quantile's level rounds to 1 in float64."""

# The ablation of the next three is in docs/benchmarks.md, under "Constants".
WIDENING = 2.6
"""Twice that of `Inputs.design`. A study's few first runs should land beyond the limit too."""

LEAST_FIRST_RUNS, FIRST_RUNS_PER_INPUT = 10, 2
"""The first design is small, since a chosen run teaches more. With ten runs a fit tries warps."""

MOST_SPARE_RUNS = 20
"""With many inputs, the first design has only this many runs more than a plane needs."""

LONG_STUDY, LONG_STUDY_PER_INPUT = 100, 25
"""Exploring begins at twice the runs that any reference problem which settles has needed. So it
costs those nothing, and spends half the runs of the others."""

SAME = 1e-3
"""Points this near, in interquartile ranges, are one: a table or a float32 may have rounded it."""


class DesignSpace:
    """`bounds` is `2 x D`. `first_design` is its number of points, at least `least_runs`."""

    def __init__(self, inputs: Inputs, bounds: Any, seed: int, least_runs: int) -> None:
        self.inputs, self.seed = inputs, seed
        dimension = len(inputs.names)
        usual = min(FIRST_RUNS_PER_INPUT * dimension, dimension + MOST_SPARE_RUNS)
        self.first_design = max(LEAST_FIRST_RUNS, usual, least_runs)
        self.bounds = inputs.quantiles_at([-FARTHEST, FARTHEST])
        # The quartiles of a normal law are at ±0.674.
        self.spread = inputs.quantiles_at([-0.674, 0.674]).diff(dim=0)[0]
        self.bounds = torch.stack(_narrowed(self.bounds, bounds, inputs.names))

    @property
    def nominal(self) -> list[float]:
        """The inputs' medians, or the nearest point to them within the bounds."""
        return self.inputs.quantiles_at([0])[0].clamp(*self.bounds).tolist()

    def explores_at(self, place: int) -> bool:
        """Whether this run extends the design. In a long study, every other one does.

        A response that so many runs have not settled may hide failure regions that the model,
        fitted mostly where it has looked, is sure do not exist.
        """
        return (
            place >= max(LONG_STUDY, LONG_STUDY_PER_INPUT * len(self.inputs.names))
            and place % 2 == 0
        )

    def same(self, one: Sequence[float], other: Sequence[float]) -> bool:
        gaps = zip(one, other, self.spread.tolist(), strict=True)
        return all(abs(a - b) <= SAME * spread for a, b, spread in gaps)

    def design(self, known: Tensor, count: int) -> Tensor:
        """Return the next `count` points of the first design, and of further ones after it."""
        chosen, size, extra = known[:0], max(self.first_design, count), 0
        while len(chosen) < count:
            points = self._inside(
                widened_design(self.inputs, size, (self.seed + extra) % 2**63, WIDENING)
            )
            for point in points:
                gaps = ((torch.cat([known, chosen]) - point) / self.spread).abs().amax(1)
                # Well clear of `same`; less so with each design that had too few new points.
                if (gaps > 10 * SAME * 0.25**extra).all():
                    chosen = torch.cat([chosen, point[None]])
            extra += 1
        return chosen[:count]

    def _inside(self, points: Tensor) -> Tensor:
        """Shrink each input's range into the bounds, where it passes them."""
        least, most = points.amin(0), points.amax(0)
        low, high = least.clamp(*self.bounds), most.clamp(*self.bounds)
        low, high = torch.where(low < high, torch.stack([low, high]), self.bounds)
        shrunk = torch.lerp(low, high, (points - least) / (most - least))
        return torch.where((low == least) & (high == most), points, shrunk.clamp(*self.bounds))


def _narrowed(widest: Tensor, bounds: Any, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    given = widest.clone()
    if isinstance(bounds, Mapping):
        for name, ends in bounds.items():
            pair = as_tensor(ends, f"bounds of {name}")
            if pair.shape != (2,):
                raise InputError(f"bounds of {name}: give (lower, upper).")
            given[:, find_column("bounds", name, names, len(names))] = pair
    elif bounds is not None:
        given = as_tensor(bounds, "bounds").cpu()
        if given.shape != widest.shape:
            raise InputError(
                f"bounds: give 2 x {len(names)} values: the lower ends, then the upper."
            )
    low, high = torch.maximum(given[0], widest[0]), torch.minimum(given[1], widest[1])
    for name, room in zip(names, (low < high).tolist(), strict=True):
        if not room:
            raise InputError(
                f'bounds: they leave "{name}" no room within its law. Check their order and units.'
            )
    return low, high
