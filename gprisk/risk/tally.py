"""The summary of a sweep for the risk."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from torch import Tensor

from gprisk.risk.estimate import Estimate
from gprisk.risk.histogram import Histogram
from gprisk.risk.membership import Judge
from gprisk.risk.path_judge import PathJudge


@dataclass(frozen=True)
class Tally:
    """A histogram of M and, for the law over paths, each path's count of failing points."""

    histogram: Histogram
    by_path: Tensor | None = None  # paths x rows
    undecided: int = 0  # the points at which paths were evaluated

    @classmethod
    def of(cls, judge: Judge | PathJudge, points: Tensor) -> Self:
        if isinstance(judge, Judge):
            return cls(Histogram.of(judge(points)))
        judged, verdicts = judge(points)
        by_path, undecided = judged.probability.sum(-1).repeat(judge.count, 1), 0
        for at, fails in verdicts:
            by_path += fails.sum(-1) - judged.probability[:, at].sum(-1)
            undecided += len(at)
        return cls(Histogram.of(judged), by_path, undecided)

    def __add__(self, other: Self) -> Self:
        by_path = (
            None if self.by_path is None or other.by_path is None else self.by_path + other.by_path
        )
        return type(self)(
            self.histogram + other.histogram, by_path, self.undecided + other.undecided
        )

    @property
    def points(self) -> int:
        return self.histogram.points

    def estimates(
        self, weights: np.ndarray, noise_doubt: np.ndarray
    ) -> list[tuple[Estimate, Estimate]]:
        """Return, for each row, the estimate that was asked for and the pointwise one.

        `weights` are those of the cells of α; `noise_doubt` is the variance of log(noise std).
        """
        failures, slopes = self.histogram.failures()
        variances = (slopes / self.points) ** 2 * noise_doubt[..., None]
        rows = zip(np.moveaxis(failures, -2, 0), np.moveaxis(variances, -1, 0), strict=True)
        pointwise = [Estimate(weights, row, self.points, variance) for row, variance in rows]
        if self.by_path is None:
            return list(zip(pointwise, pointwise, strict=True))
        counts = self.by_path.cpu().numpy().T.clip(0, self.points)
        return [(each.over_paths(row), each) for each, row in zip(pointwise, counts, strict=True)]
