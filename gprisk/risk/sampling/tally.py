"""The summary of a sweep for the risk."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.inputs.law_draws import LawDraws
from gprisk.numerics.devices import tile_size
from gprisk.risk.events.by_path import PathFailure
from gprisk.risk.events.probability import FailureProbability, SystemFailure
from gprisk.risk.sampling.estimate import Estimate
from gprisk.risk.sampling.histogram import Histogram
from gprisk.risk.sampling.points import REPLICATES, Block

ALLOWANCE = 1.4
"""A variance from the replicates is itself off by a quarter, more often too low than too high."""


@dataclass(frozen=True)
class Tally:
    """Sums over the points, each point with its weight if it has one."""

    histogram: Histogram
    plug_in: Tensor  # studies x rows: the points at which the predictor itself fails
    squared: Histogram | None = None  # the histogram by squared weights
    replicates: Tensor | None = None  # rows x REPLICATES: ΣM in each replicate
    by_path: Tensor | None = None  # paths x rows: each path's failing points
    by_law: Tensor | None = None  # draws x rows + 1: ΣM under each draw of the laws; then ΣM²
    undecided: int = 0  # the points at which paths were evaluated

    @classmethod
    def of(
        cls,
        judge: SystemFailure | PathFailure,
        points: Tensor,
        block: Block,
        start: int,
        laws: LawDraws | None,
    ) -> Self:
        weights = block.weights
        judged, verdicts = (
            (judge(points), ()) if isinstance(judge, SystemFailure) else judge(points)
        )

        def total(values: Tensor, at: Tensor | slice = slice(None)) -> Tensor:
            return values.sum(-1) if weights is None else values @ weights[at]

        histogram, *squared = Histogram.of(judged, weights)
        tally = cls(histogram, total(judged.plug_in))
        if weights is not None:
            before = start % REPLICATES
            padding = before, -(before + len(points)) % REPLICATES
            terms = torch.nn.functional.pad(judged.probability * weights, padding)
            replicates = terms.unflatten(-1, (-1, REPLICATES)).sum(-2)
            tally = replace(tally, squared=squared[0], replicates=replicates)
        if isinstance(judge, PathFailure):
            by_path, undecided = total(judged.probability).repeat(judge.count, 1), 0
            for at, fails in verdicts:
                by_path += total(fails, at) - total(judged.probability[:, at], at)
                undecided += len(at)
            tally = replace(tally, by_path=by_path, undecided=undecided)
        return tally if laws is None else replace(tally, by_law=_by_law(judged, block, laws))

    def __add__(self, other: Self) -> Self:
        sums = {
            field.name: getattr(self, field.name) + getattr(other, field.name)
            for field in fields(self)
            if getattr(self, field.name) is not None
        }
        return type(self)(**sums)

    @property
    def points(self) -> int:
        return self.histogram.points

    def path_risks(self) -> list[float]:
        """Return the share of the points that break any spec, under each path."""
        assert self.by_path is not None
        return (self.by_path[:, 0] / self.points).clamp(0, 1).tolist()

    def estimates(
        self, cells: np.ndarray, noise_doubt: np.ndarray
    ) -> list[tuple[Estimate, Estimate]]:
        """Return, for each row, the estimate that was asked for and the pointwise one.

        `cells` weights the cells of α; `noise_doubt` is the variance of log(noise std).
        """
        failures, slopes = self.histogram.failures()
        noise = (slopes / self.points) ** 2 * noise_doubt[..., None]
        plug_in = self.plug_in.cpu().numpy() / self.points
        variances = self._weighted_variances(failures)
        pointwise = [
            Estimate(
                weights=cells,
                failures=failures[..., row, :],
                samples=self.points,
                noise_variance=noise[..., row],
                plug_in=plug_in[..., row],
                variances=None if variances is None else variances[row],
            )
            for row in range(failures.shape[-2])
        ]
        if self.by_path is None:
            return list(zip(pointwise, pointwise, strict=True))
        counts = self.by_path.cpu().numpy().T.clip(0, self.points)
        return [(each.over_paths(row), each) for each, row in zip(pointwise, counts, strict=True)]

    def _weighted_variances(self, failures: np.ndarray) -> np.ndarray | None:
        """Return the sampling variance of each cell's risk, `rows x cells`, for weighted points.

        It is that of independent points, scaled by what the replicates show Sobol points to gain.
        """
        if self.squared is None or self.replicates is None:
            return None
        squares = self.squared.failures()[0] / self.points
        independent = np.maximum(squares - (failures / self.points) ** 2, 0) / self.points
        seen = self.replicates.cpu().numpy().var(-1, ddof=1) * REPLICATES / self.points**2
        expected = independent @ Histogram.WIDTHS
        return independent * ALLOWANCE * np.minimum(seen / np.maximum(expected, 1e-300), 2)[:, None]


def _by_law(judged: FailureProbability, block: Block, laws: LawDraws) -> Tensor:
    risks = judged.probability * block.weights_or_ones()
    active = (risks > 1e-7 * risks.mean(-1, keepdim=True)).any(0).nonzero()[:, 0]
    risks, ratios = risks[:, active], laws.density_ratios(block.values[active])
    sums = risks.new_zeros(len(laws.weights), len(risks) + 1)
    tile = max(tile_size(risks.device) // len(laws.weights), 1)
    for start in range(0, len(active), tile):
        stretch = slice(start, start + tile)
        ratio = ratios(stretch)
        sums[:, :-1] += ratio @ risks[:, stretch].mT
        sums[:, -1] += ratio.square_() @ risks[0, stretch].square()
    return sums
