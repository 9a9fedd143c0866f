"""Failure under each of many posterior paths (Oger et al. 2015, Appendix A.2)."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.predictive.protocol import ExceedancePaths
from gprisk.risk.events.event import SYSTEM_ROW
from gprisk.risk.events.probability import FailureProbability, SystemFailure

DECIDED = 1e-6
"""A point whose M is this near to 0 or 1 counts as M under every path, which keeps the mean."""


class PathFailures(NamedTuple):
    """Failure probabilities under each path, at k points. Without noise they are 0 or 1."""

    at: Tensor  # the points' positions: k
    rows: Tensor  # paths x rows x k

    @property
    def system(self) -> Tensor:
        return self.rows[:, SYSTEM_ROW]


@dataclass(frozen=True)
class PathFailure:
    """Gives the failure probabilities under each of `count` posterior paths.

    The paths are evaluated only at the points whose M is not within `decided` of 0 or 1.
    """

    outputs: Sequence[ExceedancePaths | None]  # as `SystemFailure.outputs`; None for an exact one
    count: int
    decided: float = DECIDED  # smaller where such points would carry the risk

    @classmethod
    def of(cls, failure: SystemFailure, count: int, seed: int) -> Self | None:
        """Sample `count` paths of each output, or return None if the model has no uncertainty."""
        each = [output.exceedance.paths(count, seed) for output in failure.outputs]
        return cls(each, count) if any(each) else None

    def __call__(
        self, failure: SystemFailure, points: Tensor
    ) -> tuple[FailureProbability, Iterator[PathFailures]]:
        """Return M at every point, and the paths at the undecided ones, a tile at a time."""
        parts = [output(points) for output in failure.outputs]
        is_open = torch.stack([(p.minimum(1 - p) > self.decided).any(0) for p, *_ in parts])

        def of_output(output: int, at: Tensor) -> Tensor:
            """Return the output's leaves under each path, `paths x leaves x k`."""
            paths, limits = self.outputs[output], failure.outputs[output].limits
            if paths is None:
                return parts[output].probability[:, at].expand(self.count, -1, -1)
            if len(parts) == 1:
                return limits.failing(paths(points[at])).clamp_(0, 1)
            own = is_open[output, at].nonzero()[:, 0]
            leaves = parts[output].probability[:, at].repeat(self.count, 1, 1)
            if len(own):
                leaves.index_copy_(-1, own, limits.failing(paths(points[at[own]])).clamp_(0, 1))
            return leaves

        whole = failure.combined(parts) if failure.members is None else failure(points)
        counted = list(failure.event.rows.values())
        is_any_linked = any(row.dependence for row in counted)
        linked = [
            at for at, x in enumerate(counted) if x.dependence or (x.is_bound and is_any_linked)
        ]

        def tiles() -> Iterator[PathFailures]:
            undecided, tile = is_open.any(0).nonzero()[:, 0], min(x.tile for x in self.outputs if x)
            for at in undecided.split(tile) if len(undecided) else ():
                rows = failure.rows([of_output(j, at) for j in range(len(parts))])
                for row in linked:
                    rows[:, row] = _with_mean(rows[:, row], whole.probability[row, at])
                yield PathFailures(at, rows)

        return whole, tiles()


def _with_mean(by_path: Tensor, mean: Tensor) -> Tensor:
    """Draw `paths x k` probabilities towards 0 or 1, until they have this mean, `k`.

    Paths show how one output moves from corner to corner, but not how noise or other outputs do.
    """
    own = by_path.mean(0)
    raised = 1 - (1 - by_path) * (1 - mean) / (1 - own).clamp_min(1e-300)
    return torch.where(mean < own, by_path * mean / own.clamp_min(1e-300), raised)
