"""The summary of a sweep for the risk."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.inputs.law_draws import LawDraws
from gprisk.numerics.devices import tile_size
from gprisk.risk.events.by_path import PathFailures
from gprisk.risk.events.event import SYSTEM_ROW
from gprisk.risk.events.probability import FailureProbability
from gprisk.risk.sampling.estimate import Estimate, RowEstimate
from gprisk.risk.sampling.histogram import Histogram
from gprisk.risk.sampling.points.blocks import REPLICATES, PointBlock

ALLOWANCE = 1.4
"""Multiplies the variance that the replicates show. That variance is itself off by a quarter, and
skewed weights make it low just when the estimate is. Without the factor, 90% intervals hold in 86%
of cases, and with it in 90%: see docs/benchmarks.md, under "Constants"."""

MOST_RATIO = 2.0
"""The variance that the replicates show is capped at this times that of independent points."""


@dataclass(frozen=True)
class Tally:
    """Sums over the points, each point with its weight if it has one."""

    histogram: Histogram
    plug_in: Tensor  # studies x rows: the points at which the predictor itself fails
    squared: Histogram | None = None  # the histogram by squared weights
    replicates: Tensor | None = None  # rows x REPLICATES: ΣM in each replicate
    squares: Tensor | None = None  # rows: the sum of the squares of the weighted M
    by_path: Tensor | None = None  # paths x rows: each path's failing points
    undecided: int = 0  # the points at which paths were evaluated
    by_law: Tensor | None = None  # law draws x rows: ΣM under each draw of the measured laws
    squares_by_law: Tensor | None = None  # law draws: the same for the system's M²
    skipping: Histogram | None = None  # that by w·(w − 1), for the weights w of thinned points

    @classmethod
    def of(cls, failure: FailureProbability, block: PointBlock, start: int) -> Self:
        """Return the tally of a block whose first point has the number `start`."""
        histogram, *squared = Histogram.of(failure, block.weights)
        tally = cls(histogram, block.total(failure.plug_in))
        if block.weights is None:
            return tally
        before = start % REPLICATES
        padding = before, -(before + len(block.values)) % REPLICATES
        terms = torch.nn.functional.pad(failure.probability * block.weights, padding)
        replicates, squares = terms.unflatten(-1, (-1, REPLICATES)).sum(-2), terms.square().sum(-1)
        return replace(tally, squared=squared[0], replicates=replicates, squares=squares)

    @classmethod
    def of_thinned(cls, failure: FailureProbability, weights: Tensor, count: int) -> Self:
        """Return the tally of `count` plain points, from those that were kept with `weights`."""
        first, squared = Histogram.of(failure, weights)
        skipping = Histogram(squared.counts - first.counts, count)
        return cls(replace(first, points=count), failure.plug_in @ weights, skipping=skipping)

    def with_paths(
        self,
        failure: FailureProbability,
        block: PointBlock,
        count: int,
        tiles: Iterable[PathFailures],
    ) -> Self:
        """Add the sums of `count` paths, which differ from M only at the points of the `tiles`."""
        by_path, undecided = block.total(failure.probability).repeat(count, 1), 0
        for at, rows in tiles:
            by_path += block.total(rows, at) - block.total(failure.probability[:, at], at)
            undecided += len(at)
        return replace(self, by_path=by_path, undecided=undecided)

    def with_laws(self, failure: FailureProbability, block: PointBlock, laws: LawDraws) -> Self:
        """Add the sums under each draw of the measured laws, which reweights the same points."""
        risks = failure.probability * block.weights_or_ones()
        active = (risks > 1e-7 * risks.mean(-1, keepdim=True)).any(0).nonzero()[:, 0]
        risks, ratios = risks[:, active], laws.density_ratios(block.values[active])
        count = len(laws.weights)
        sums, squares = risks.new_zeros(count, len(risks)), risks.new_zeros(count)
        tile = max(tile_size(risks.device) // count, 1)
        for start in range(0, len(active), tile):
            stretch = slice(start, start + tile)
            ratio = ratios(stretch)
            sums += ratio @ risks[:, stretch].mT
            squares += ratio.square_() @ risks[SYSTEM_ROW, stretch].square()
        return replace(self, by_law=sums, squares_by_law=squares)

    def __add__(self, other: Self) -> Self:
        """Add two tallies of the same kind of points, of which either may have been thinned."""
        sums = {
            field.name: getattr(self, field.name) + getattr(other, field.name)
            for field in fields(self)
            if getattr(self, field.name) is not None and field.name != "skipping"
        }
        ours, theirs = self.skipping, other.skipping
        return type(self)(**sums, skipping=ours + theirs if ours and theirs else ours or theirs)

    @property
    def points(self) -> int:
        return self.histogram.points

    def path_risks(self) -> list[float] | None:
        """Return the share of the points at which the system fails, under each path, if any."""
        if self.by_path is None:
            return None
        return (self.by_path[:, SYSTEM_ROW] / self.points).clamp(0, 1).tolist()

    def failures_by_law(self) -> np.ndarray | None:
        """Return the effective number of failing points under each draw of the laws, if any."""
        if self.by_law is None or self.squares_by_law is None:
            return None
        effective = self.by_law[:, SYSTEM_ROW].square() / self.squares_by_law
        return effective.nan_to_num(0).cpu().numpy()

    def estimates(
        self,
        cells: np.ndarray,
        noise_variances: list[np.ndarray],
        laws: LawDraws | None,
        most_weight: float,
    ) -> list[RowEstimate]:
        """Return each row's estimate. `cells` weights the cells of α.

        `noise_variances` has, for each row, the variance of the log of the noise's std. If points
        were skipped, the variance allows for one failure of the `most_weight` that none has shown.
        """
        failures, slopes = self.histogram.failures()
        plug_in = self.plug_in.cpu().numpy() / self.points
        weighted = self._weighted_variances(failures, cells)
        by_path, by_law = (x if x is None else x.cpu().numpy() for x in (self.by_path, self.by_law))
        added = None if self.skipping is None else self.skipping.failures(power=2)[0]
        found = []
        for row, noise_variance in enumerate(noise_variances):
            asked = pointwise = Estimate(
                weights=cells,
                failures=failures[..., row, :],
                samples=self.points,
                noise_variance=(slopes[..., row] / self.points) ** 2 * noise_variance,
                plug_in=plug_in[..., row],
            )
            if weighted is not None:
                variances, of_mean = (x[row] for x in weighted)
                asked = pointwise = replace(
                    pointwise, variances=variances, mean_variance=of_mean, sampler="rare"
                )
            if added is not None:
                asked = pointwise = pointwise.with_variance(added[..., row, :] + most_weight**2)
            if by_path is not None:
                asked = pointwise.over_paths(by_path[:, row].clip(0, self.points))
            with_laws = None
            if laws is not None and by_law is not None:
                with_laws = asked.scaled_by(by_law[:, row] / self.points, laws.weights)
            found.append(RowEstimate(asked, pointwise, with_laws))
        return found

    def _weighted_variances(
        self, failures: np.ndarray, cells: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """Return each cell's sampling variance, `rows x cells`, and that of their mean, `rows`.

        The first is that of independent points, times a ratio that is measured on the mean: the
        variance that its replicates show, over the one that independent points would give it.
        The replicates are of the mean under a uniform α. If `cells` weights α otherwise, the cells'
        errors are taken not to cancel, which bounds the error of their mean.
        Returns None if the points have no weights.
        """
        if self.squared is None or self.replicates is None or self.squares is None:
            return None
        count, sums = self.points, self.replicates.cpu().numpy()
        of_cells, of_mean = (
            np.maximum(squares / count - (totals / count) ** 2, 0) / count
            for squares, totals in (
                (self.squared.failures(power=2)[0], failures),
                (self.squares.cpu().numpy(), sums.sum(-1)),
            )
        )
        seen = sums.var(-1, ddof=1) * REPLICATES / count**2
        ratios = ALLOWANCE * np.minimum(seen, MOST_RATIO * of_mean) / (of_mean + 1e-300)
        # A yield's cells come in reverse, and the widths are symmetric only to rounding.
        if not np.allclose(cells, Histogram.WIDTHS, rtol=1e-5, atol=0):
            of_mean = (np.sqrt(of_cells) @ cells) ** 2
        return of_cells * ratios[:, None], of_mean * ratios
