"""The search for a kernel in which every input has a part: see the block `MinorInputs`.

Its two length scales only stretch two fixed matrices of squared distances. So those are formed
once, and a step of the search costs no more for thousands of inputs than for a few.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.blocks import MINOR
from gprisk.models.core.correlation import Radial, Slopes, squared_distances_to
from gprisk.models.core.parameters import SIDE, InputMap
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.choices import Choices
from gprisk.models.search.descent import descend
from gprisk.models.search.modes import starts_at
from gprisk.models.search.objective import Objective
from gprisk.models.search.structure import has_few_ties, usual_families

STARTS = ((1.5, -20.0), (0.5, -5.0))
"""The log length scale of the leading inputs, and the log nugget: without noise, and with it."""


@dataclass(frozen=True)
class RadialWithMinor(Radial):
    """The kernel among the runs of a search, whose points have the leading inputs alone."""

    gaps: Tensor = field(kw_only=True)  # r² of the values and of the squares, unscaled: 2 x n x n

    def distances(self, coordinates: Mapping[str, Tensor]) -> Tensor:
        return super().distances(coordinates) + self._parts.sum(1)

    def among_with_slopes(self, runs: Tensor) -> tuple[Tensor, Slopes]:
        matrix, slopes = super().among_with_slopes(runs)
        return matrix, slopes._replace(coordinates=slopes.coordinates | {MINOR.name: self._parts})

    @cached_property
    def _parts(self) -> Tensor:
        """What each of the two length scales adds to r², `r x 2 x n x n`."""
        return (-2 * self.values[MINOR.name]).exp()[..., None, None] * self.gaps

    @cached_property
    def input_maps(self) -> dict[str, InputMap]:
        return {name: each for name, each in super().input_maps.items() if name != MINOR.name}


@dataclass(frozen=True)
class MinorObjective(Objective):
    """The `Objective` of one problem, with the block `MinorInputs`. It has no subsets."""

    gaps: Tensor  # as in `RadialWithMinor`

    @classmethod
    def of(cls, leading: Objective, points: Tensor) -> Self:
        """Take the objective of the leading inputs, and all inputs in usual lengths, `n x D`."""
        ones = torch.ones_like(points[0])
        both = torch.stack([points, MINOR.input_map(points.new_zeros(2), ones)(points)])
        both = both - both.mean(1, keepdim=True)
        parts = {each.name: getattr(leading, each.name) for each in fields(Objective)}
        parts["layout"] = replace(leading.layout, has_minor=True)
        return cls(**parts, gaps=squared_distances_to(both)(both).contiguous())

    def _radial(self, forms: np.ndarray, raw: Tensor) -> Radial:
        plain = super()._radial(forms, raw)
        return RadialWithMinor(*(getattr(plain, x.name) for x in fields(plain)), gaps=self.gaps)


def search_with_minor(objective: MinorObjective, choices: Choices) -> Candidates:
    """Return the modes under a smooth kernel, with and without noise, and then with a warp.

    The search is on all the runs at once. A subset with fewer runs than inputs would show little.
    """
    smooth, usual = (replace(choices, families=(code,)) for code in usual_families(choices))
    starts = starts_at(objective, smooth, STARTS[: 1 + (objective.layout.noise == "fitted")])
    if usual != smooth:
        starts += starts_at(objective, usual, STARTS[:1])
    found = descend(objective, starts)
    if objective.layout.transform != "auto":
        return found
    up, down = (found.best().altered(SIDE, x).where(has_few_ties(objective, x)) for x in (1, -1))
    return found + descend(objective, up + down)
