"""Paths of outputs whose errors are correlated.

A path's score at x is its distance from its location, over its scale there. An output's score is a
mix of those of a few donor outputs, and of its own. So each output keeps its distribution at every
point, and the errors of two outputs have their correlation.
"""

from collections.abc import Sequence
from itertools import islice

import torch
from torch import Tensor

from gprisk.models.core.field import Field
from gprisk.models.paths.drawing import LatentPaths
from gprisk.numerics.linalg import pivots, stable_cholesky, whiten

MOST_DONORS, NEGLIGIBLE = 8, 1e-4
LARGEST_SCORE = 6.0
"""At a run without noise, a score is the ratio of two rounding errors."""


class Donors:
    """The donors' paths. `fields` has each output's own, or None if it is not a single surface."""

    def __init__(
        self, fields: Sequence[Field | None], correlation: Tensor, count: int, seed: int
    ) -> None:
        self.fields, self.count, self.seed = fields, count, seed
        is_smooth = correlation.new_tensor([field is not None for field in fields])
        correlation = correlation * is_smooth * is_smooth[:, None]
        order = torch.cat(list(islice(pivots(correlation), min(MOST_DONORS, int(is_smooth.sum())))))
        factor = stable_cholesky(correlation[order][:, order])[0]
        is_kept = factor.diagonal().square() > NEGLIGIBLE
        self.loadings = whiten(factor, correlation[:, order])[:, is_kept]
        self._donors, self._drawn = order[is_kept].tolist(), dict[int, LatentPaths]()

    def paths(self, output: int) -> "CoupledPaths":
        field = self.fields[output]
        assert field is not None
        return CoupledPaths(field, output, self)

    def scores(self, output: int, points: Tensor) -> tuple[Tensor, float]:
        """Return the donors' part in an output's scores, `count x m`, and the variance left."""
        total, left = points.new_zeros(()), 1.0
        for donor, loading in zip(self._donors, self.loadings[output].tolist(), strict=True):
            if loading**2 > NEGLIGIBLE / MOST_DONORS:
                total, left = total + loading * _scores(self._own(donor), points), left - loading**2
        return total, max(left, 0.0)

    def _own(self, output: int) -> LatentPaths:
        if output not in self._drawn:
            field = self.fields[output]
            assert field is not None
            self._drawn[output] = LatentPaths(field, 0, self.count, self.seed, f", donor {output}")
        return self._drawn[output]


class CoupledPaths(LatentPaths):
    """The paths of one output. Those of another, from the same `Donors`, move with them."""

    def __init__(self, field: Field, output: int, donors: Donors) -> None:
        super().__init__(field, 0, donors.count, donors.seed, f", rest of {output}")
        self.output, self.donors = output, donors

    def __call__(self, points: Tensor) -> Tensor:
        location, scale = _moments(self, points)
        scores, left = self.donors.scores(self.output, points)
        if left < NEGLIGIBLE:
            return location + scale * scores
        return location + scale * scores + left**0.5 * (super().__call__(points) - location)


def _moments(paths: LatentPaths, points: Tensor) -> tuple[Tensor, Tensor]:
    """Return the location and the scale of each path, `count x m`."""
    location, unit_variance = (each[0] for each in paths.field.moments(points))
    return location[paths.draws], (unit_variance + 1e-14).sqrt()[paths.draws] * paths.scales[
        :, None
    ]


def _scores(paths: LatentPaths, points: Tensor) -> Tensor:
    location, scale = _moments(paths, points)
    return ((paths(points) - location) / scale).clamp(-LARGEST_SCORE, LARGEST_SCORE)
