"""The criterion of runs with replicates, at the cost of their distinct points alone.

With rᵢ runs at point i, the likelihood is that of the points' means, whose nuggets are g/rᵢ, times
that of the runs' deviations from those means, which are plain noise (Binois et al. 2018, §3).
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.correlation import Radial
from gprisk.models.core.kriging import LEAST_RESIDUAL, Kriging, factorise
from gprisk.models.search.objective import Objective, Solved
from gprisk.numerics.linalg import sums_by

MOST_DISTINCT = 0.8
"""Runs are pooled if their distinct points are at most this share of them."""


class Groups(NamedTuple):
    """How N runs lie on n distinct points."""

    of_runs: Tensor  # N: each run's point
    firsts: Tensor  # n: a run at each point
    counts: Tensor  # n

    def means(self, values: Tensor) -> Tensor:
        """Map `... x N` values to their means at the points, `... x n`."""
        return sums_by(self.of_runs, values, len(self.counts)) / self.counts

    def deviations(self, values: Tensor) -> Tensor:
        return values - self.means(values).index_select(-1, self.of_runs)


@dataclass(frozen=True)
class PooledKriging(Kriging):
    """The kriging of the means. Its figures for the likelihood are those of all the runs."""

    deviations: Tensor  # over the root of the nugget: r x 1 x N
    by_warp: dict[str, Tensor]  # their derivatives by each warp's parameters: r x k x N
    log_det_within: Tensor  # r
    noise_share: Tensor  # r x 1: of the nugget, the rest being its floor

    @property
    def runs(self) -> int:
        return self.deviations.shape[-1]

    @cached_property
    def residual_norm2(self) -> Tensor:
        squares = (each.square().sum((-1, -2)) for each in (self.residual, self.deviations))
        return sum(squares, self.residual.new_tensor(LEAST_RESIDUAL))

    @property
    def log_det(self) -> Tensor:
        return super().log_det + self.log_det_within


@dataclass(frozen=True)
class PooledObjective(Objective):
    """The `Objective` of the outputs of one study, whose noise is fitted."""

    @cached_property
    def groups(self) -> Groups:
        _, of_runs, counts = self.points[0].unique(dim=0, return_inverse=True, return_counts=True)
        return Groups(of_runs, of_runs.argsort()[counts.cumsum(0) - counts], counts.double())

    def _points(self, at: Tensor) -> Tensor:
        return self.points[:, self.groups.firsts][at]

    def _solve(self, at: Tensor, forms: np.ndarray, radial: Radial, matrix: Tensor) -> Solved:
        groups, data = self.groups, self._data(at, forms, radial)
        noise, means = data.noise[:, :1], groups.means(data.targets)
        nugget, basis = NUGGET_FLOOR + noise, self.basis[:, groups.firsts][at]
        of_means = factorise(matrix, nugget / groups.counts, basis, means)[0]
        spare = self.runs - len(groups.counts)
        root, warps = nugget.sqrt()[..., None], data.warped.items()
        kriging = PooledKriging(
            **{field.name: getattr(of_means, field.name) for field in fields(of_means)},
            deviations=groups.deviations(data.targets[:, None]) / root,
            by_warp={name: groups.deviations(warp.by_parameters) / root for name, warp in warps},
            log_det_within=spare * nugget[:, 0].log() + groups.counts.log().sum(),
            noise_share=noise / nugget,
        )
        warped = {
            name: x._replace(by_parameters=groups.means(x.by_parameters)) for name, x in warps
        }
        return Solved(
            kriging, data._replace(targets=means, noise=noise / groups.counts, warped=warped)
        )

    def _completed(
        self, gradient: Tensor, moves: Tensor, kriging: Kriging, variance: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Add what the deviations from the means say of the noise and of the warps."""
        assert isinstance(kriging, PooledKriging)
        deviations, added = kriging.deviations, torch.zeros_like(gradient)
        within = moves.new_zeros(*gradient.shape, self.runs)
        for block, place in self.layout.places:
            if block.name == "log_noise":
                within[:, place] = kriging.noise_share[..., None] * deviations
                spare = self.runs - len(self.groups.counts)
                added[:, place] = kriging.noise_share * (
                    spare - (deviations.square() / variance).sum(-1)
                )
            elif (change := kriging.by_warp.get(block.name)) is not None:
                within[:, place], added[:, place] = (
                    -change,
                    2 * (change * deviations / variance).sum(-1),
                )
        residual = torch.cat([kriging.residual, deviations], -1)
        return gradient + added, torch.cat([moves, within], -1), residual


def pooled_if_cheaper(objective: Objective) -> Objective:
    """Return the objective of one study with its replicates pooled, if it has many."""
    if objective.layout.noise != "fitted" or not objective.kind.integrates_trend:
        return objective
    pooled = PooledObjective(**{x.name: getattr(objective, x.name) for x in fields(objective)})
    distinct = len(pooled.groups.counts)
    return (
        pooled
        if objective.basis.shape[-1] < distinct <= MOST_DISTINCT * objective.runs
        else objective
    )
