"""Where a study may ask, and its first design there."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs import Choice
from gprisk.inputs.joint import roles_of, widened_design
from gprisk.inputs.roles import Role
from gprisk.models.search.choices import MANY_INPUTS
from gprisk.numerics.arguments import as_tensor, find_column
from gprisk.study.active.columns import RunColumns

FARTHEST = 8.0
"""Points stay within this many stds. Beyond it, a quantile's level rounds to 1 in float64."""

# The ablation of the next three is in docs/benchmarks.md, under "Constants".
WIDENING = 2.6
"""Twice that of `Inputs.design`. A study's few first runs should land beyond the limit too."""

LEAST_FIRST_RUNS, FIRST_RUNS_PER_INPUT = 10, 2
"""The first design is small, since a chosen run teaches more. With ten runs a fit tries warps."""

MOST_SPARE_RUNS = 20
"""With many inputs, the first design has only this many runs more than a plane needs. It stops
growing at `MANY_INPUTS`, beyond which a fit looks for the few that lead."""

LONG_STUDY, LONG_STUDY_PER_INPUT = 100, 25
"""Exploring begins at twice the runs that any reference problem which settles has needed. So it
costs those nothing, and spends half the runs of the others."""

EXPLORES, EXPLORES_BLINDLY = 2, 8
"""In a long study every second run explores, and every eighth does so without the model, so that
some runs test even the places of which it is surest."""

SAME = 1e-3
"""Points this near, in interquartile ranges, are one: a table or a float32 may have rounded it."""

MOST_LEVELS_AT_FIRST = 40
"""The first design has a run at each corner, and at each level of a category, up to so many."""

MOST_DESIGNS = 24
"""If so many designs hold no new point, there is none left, and points are repeated."""

CORNER = "(corner)"


class DesignSpace:
    """`bounds` is `2 x D`, for the inputs. Points have the corners' settings after those.

    `first_design` is the number of points in the first design, at least `least_runs`. The bounds
    stay within the `widest` ones, which by default follow from the laws.
    """

    def __init__(
        self,
        columns: RunColumns,
        bounds: Any,
        seed: int,
        least_runs: int,
        widest: Tensor | None = None,
    ) -> None:
        self.columns, self.inputs, self.seed = columns, columns.inputs, seed
        self.roles = roles_of(self.inputs)
        kinds = [role.kind for role in self.roles.values()]
        self.dimension = len(kinds) - kinds.count("constant") + (columns.corner_count > 1)
        leading = min(self.dimension, MANY_INPUTS)
        usual = min(FIRST_RUNS_PER_INPUT * leading, leading + MOST_SPARE_RUNS)
        levels = [len(x.steps.values) for x in self.roles.values() if x.steps and not x.is_ordered]
        most_levels = min(max([columns.corner_count, *levels]), MOST_LEVELS_AT_FIRST)
        self.first_design = max(LEAST_FIRST_RUNS, usual, least_runs, most_levels)
        widest = self.inputs.quantiles_at([-FARTHEST, FARTHEST]) if widest is None else widest
        self.bounds = _narrowed(widest, bounds, self.roles)
        # The quartiles of a normal law are at ±0.674.
        widths = self.inputs.quantiles_at([-0.674, 0.674]).diff(dim=0)[0].tolist()
        each = zip(self.roles.values(), widths, strict=True)
        spreads = [_least_gap(role.steps.values) if role.steps else width for role, width in each]
        spreads += map(_least_gap, columns.corners.by_setting.values() if columns.corners else ())
        self.spread = torch.tensor(spreads, dtype=torch.float64)

    @property
    def nominal(self) -> list[float]:
        """The inputs' medians, or the nearest point within the bounds, at the first corner."""
        return self.columns.in_turn(self.nearest(self.inputs.quantiles_at([0])))[0].tolist()

    def nearest(self, points: Tensor) -> Tensor:
        """Move `m x D` points within the bounds, and onto values that their inputs can take."""
        parts = points[:, : len(self.roles)].clamp(*self.bounds.to(points.device))
        for at, role in enumerate(self.roles.values()):
            if role.steps:
                parts[:, at] = role.steps.nearest(parts[:, at])
        return torch.cat([parts, points[:, len(self.roles) :]], -1)

    def explorers(self, places: range) -> tuple[int, int]:
        """Return how many runs at these places extend the design, and how many more explore.

        A response that a long study has not settled may hide failure regions that the model, fitted
        mostly where it has looked, is sure do not exist.
        """
        late = [x for x in places if x >= max(LONG_STUDY, LONG_STUDY_PER_INPUT * self.dimension)]
        blind = sum(place % EXPLORES_BLINDLY == 0 for place in late)
        return blind, sum(place % EXPLORES == 0 for place in late) - blind

    def same(self, one: Sequence[float], other: Sequence[float]) -> bool:
        gaps = zip(one, other, self.spread.tolist(), strict=True)
        return all(abs(a - b) <= SAME * spread for a, b, spread in gaps)

    def design(self, known: Tensor, count: int) -> Tensor:
        """Return the next `count` points of the first design, and of further ones after it."""
        chosen, size, extra = known[:0], max(self.first_design, count), 0
        while len(chosen) < count:
            for point in self.one_design(size, (self.seed + extra) % 2**63):
                gaps = ((torch.cat([known, chosen]) - point) / self.spread).abs().amax(1)
                # Well clear of `same`; less so with each design that had too few new points.
                if (gaps > 10 * SAME * 0.25**extra).all() or extra >= MOST_DESIGNS:
                    chosen = torch.cat([chosen, point[None]])
            extra += 1
        return chosen[:count]

    def one_design(self, size: int, seed: int) -> Tensor:
        """Return so many points. The corners are spread among them as a category's levels are."""
        if self.columns.corners is None:
            return self.nearest(self._inside(widened_design(self.inputs, size, seed, WIDENING)))
        both = self.inputs.with_laws({CORNER: Choice(self.columns.corners.names)})
        points = widened_design(both, size, seed, WIDENING)
        return self.columns.at(self.nearest(self._inside(points[:, :-1])), points[:, -1].long())

    def _inside(self, points: Tensor) -> Tensor:
        """Shrink each input's range into the bounds, where it passes them."""
        least, most = points.amin(0), points.amax(0)
        low, high = least.clamp(*self.bounds), most.clamp(*self.bounds)
        low, high = torch.where(low < high, torch.stack([low, high]), self.bounds)
        shrunk = torch.lerp(low, high, (points - least) / (most - least))
        is_kept = ((low == least) & (high == most)) | (least == most)
        return torch.where(is_kept, points, shrunk).clamp(*self.bounds)


def _least_gap(values: Any) -> float:
    """Return the least distance between separate values, or the size of a single one."""
    distinct = np.unique(values)
    return float(np.diff(distinct).min() if len(distinct) > 1 else abs(distinct[0]) or 1)


def _narrowed(widest: Tensor, bounds: Any, roles: Mapping[str, Role]) -> Tensor:
    given, names = widest.clone(), list(roles)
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
    ends = torch.stack([torch.maximum(given[0], widest[0]), torch.minimum(given[1], widest[1])])
    for at, ((name, role), (low, high)) in enumerate(
        zip(roles.items(), ends.mT.tolist(), strict=True)
    ):
        inside = [x for x in role.steps.values if low <= x <= high] if role.steps else [low, high]
        if not inside or (role.steps is None and not low < high):
            raise InputError(
                f'bounds: they leave "{name}" no room within its law. Check their order and units.'
            )
        ends[0, at], ends[1, at] = inside[0], inside[-1]
    return ends
