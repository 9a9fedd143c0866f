"""Integrates a failure probability over the inputs' distribution, with a given kind of points.

Which points, and how many, is decided in `policy.py`. Analyses get their integrators from there.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.inputs.law_draws import LawDraws
from gprisk.numerics.remote import Workers
from gprisk.numerics.sobol import Sobol
from gprisk.risk.events.by_path import PathFailure, PathFailures
from gprisk.risk.events.coherence import coherences, with_coherence
from gprisk.risk.events.event import SYSTEM, row_at
from gprisk.risk.events.probability import FailureProbability, SystemFailure
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.regions import FailureRegion, failure_regions
from gprisk.risk.rare.search import Search, find_proposal
from gprisk.risk.rare.steering import idle_inputs, over_inputs, steered_inputs
from gprisk.risk.sampling.estimate import RowEstimate
from gprisk.risk.sampling.histogram import Histogram
from gprisk.risk.sampling.points.blocks import PlainPoints, WeightedPoints
from gprisk.risk.sampling.points.thinning import Thinning
from gprisk.risk.sampling.sweep import Progress, block_size, sweep
from gprisk.risk.sampling.tally import Tally

PILOT = 2048
"""The number of points on which the screening is planned."""

DEFERRED_SAMPLES = 2**13
"""The points for the own risks of many specs, each of which costs as much as a single spec does."""

TOLERANCE = 1e-10
"""The most that screening may change any plain point's M: a tenth of the least possible risk."""

Rows = dict[str, RowEstimate]
"""The estimate of each row of a failure event, by its name."""


@dataclass(frozen=True)
class Integrator:
    """A risk problem with the points to integrate it over, and any paths and measured laws."""

    problem: RiskProblem
    points: PlainPoints | WeightedPoints
    failure: SystemFailure  # the problem's, with the screens that pay on these points
    seed: int
    paths: PathFailure | None = None
    laws: LawDraws | None = None
    stalled: bool = False  # whether a search for failures stalled, on any output
    thinning: Thinning | None = None  # which plain points a `tally` may skip

    @classmethod
    def plain(cls, problem: RiskProblem, seed: int) -> Self:
        """Return the integrator over the points of `Inputs.sample`, without screening."""
        sobol = Sobol(len(problem.inputs.names), seed, problem.device)
        return cls(problem, PlainPoints(problem.inputs, sobol), problem.failure, seed)

    @property
    def sampler(self) -> str:
        """The kind of points: "plain", or "rare" for importance sampling."""
        return "plain" if isinstance(self.points, PlainPoints) else "rare"

    def screened(self, pilot: Tensor, tolerance: float = TOLERANCE) -> Self:
        """Return the same with the screens that pay on `pilot`, which are model points."""
        return replace(self, failure=self.problem.failure.screened(tolerance, pilot))

    @torch.no_grad()
    def thinned(self, count: int, rows: slice) -> Self:
        """Return the same with any thinning that is `planned`, and screens for the points kept."""
        lean = self._lean()
        if not isinstance(lean.points, PlainPoints) or self.paths or self.laws:
            return self
        thinning = Thinning.planned(lean.problem, self.failure, lean.points, count, rows, self.seed)
        if thinning is None:
            return self
        pilot = lean.problem.model_points(thinning.block(0, int(PILOT / 2 / thinning.kept))[0])
        return replace(self.screened(pilot), thinning=thinning)

    @torch.no_grad()
    def towards_failures(self, search: Search | None = None) -> Self:
        """Return the integrator by importance sampling; or this one, if no search succeeds.

        The `search` of a like problem, with the same steered inputs, takes the place of a new one.
        """
        problem, steered = self.problem, steered_inputs(self.problem)
        proposal, stalled = search or find_proposal(over_inputs(problem, steered), self.seed)
        if proposal is None:
            return replace(self, stalled=True)
        points = WeightedPoints(problem.inputs, proposal, steered, self.seed)
        weighted = replace(self, points=points, stalled=stalled)
        block, few = weighted.points.block(0, PILOT), slice(0, PILOT // 8)
        pilot = problem.model_points(block.values)
        risk = float(block.total(problem.failure(pilot[few]).system, few)) / few.stop  # roughly
        return weighted.screened(pilot, min(TOLERANCE, 1e-6 * risk + 1e-30))

    def probability(self, values: Tensor) -> Tensor:
        """Return the system's M at `m x D` points in the order and the units of the inputs."""
        return self.failure(self.problem.model_points(values)).system

    def evaluate(self, points: Tensor) -> tuple[FailureProbability, Iterable[PathFailures]]:
        """Return M at points for the model, and any paths at those that M leaves undecided."""
        return (
            (self.failure(points), ()) if self.paths is None else self.paths(self.failure, points)
        )

    def tally(
        self, span: range, progress: Progress | None = None, workers: Workers | None = None
    ) -> Tally:
        """Return the sums over the points whose indices are in `span`."""
        block = block_size(self.problem.device, self.problem.width)
        if self.thinning is not None:
            block <<= int(-math.log2(self.thinning.kept))
        return sweep(partial(Integrator._summarise, self._lean()), span, block, progress, workers)

    def rows(self, tally: Tally, cells: np.ndarray = Histogram.WIDTHS) -> Rows:
        """Return the estimates that follow from a tally. `cells` weights the cells of α."""
        names = self.problem.event.rows
        noise = [self.failure.noise(name).log_std_variance for name in names]
        most_weight = 1.0 if self.thinning is None else self.thinning.most_weight
        each = zip(names, tally.estimates(cells, noise, self.laws, most_weight), strict=True)
        if not self.problem.varies:
            each = zip(names, [row.without_sampling_error() for _, row in each], strict=True)
        return {name: replace(row, stalled=self.stalled) for name, row in each}

    def deferred_rows(self, cells: np.ndarray = Histogram.WIDTHS) -> Rows:
        """Return the rows that the event has deferred, from the first few of these points."""
        problem = self.problem.with_all_rows()
        whole = replace(self, problem=problem, failure=problem.failure, paths=None, thinning=None)
        return whole.rows(whole.tally(range(DEFERRED_SAMPLES)), cells)

    @torch.no_grad()
    def regions(self) -> tuple[FailureRegion, ...]:
        """Return the failure regions, which only weighted points are sure to have visited."""
        if self.sampler == "plain":
            return ()
        problem, block = self.problem, self.points.block(0, 4 * PILOT)

        def margin(row: str, z: Tensor) -> Tensor:
            return self.failure.margin(problem.model_points(problem.inputs.from_normal(z)), 0, row)

        corners = {name: partial(margin, row_at(name)) for name in problem.event.corners}
        sample = block.scores(), block.weights_or_ones(), idle_inputs(problem)
        found = failure_regions(partial(margin, SYSTEM), corners, problem.inputs, *sample)
        if problem.shift is None:
            return found
        moves = dict(zip(problem.inputs.names, problem.shift.tolist(), strict=True))
        return tuple(region.shifted(moves) for region in found)

    def _lean(self) -> Self:
        """Return the integrator whose points leave out any idle inputs, as a sum over them may."""
        steered = steered_inputs(self.problem)
        if self.laws is not None or len(steered) == len(self.problem.inputs.names):
            return self
        problem, points = over_inputs(self.problem, steered), self.points
        if isinstance(points, PlainPoints):
            return replace(self, problem=problem, points=self.plain(problem, self.seed).points)
        points = WeightedPoints(problem.inputs, points.proposal, [*range(len(steered))], self.seed)
        return replace(self, problem=problem, points=points)

    @cached_property
    def _coherences(self) -> Tensor | None:
        """Each row's κ, if an output has boundaries and the points are worth a pilot sample."""
        if self.problem.studies or not self.problem.varies or not self.problem.model.apart:
            return None
        # Far more of the weighted points than of plain ones lie near a boundary.
        block = self.points.block(0, 4 * PILOT if self.sampler == "plain" else PILOT)
        points = self.problem.model_points(block.values)
        return coherences(self.failure, points, block.weights_or_ones(), self.seed)

    def _at(self, values: Tensor) -> tuple[FailureProbability, Iterable[PathFailures]]:
        """Return what `evaluate` does for points of the inputs, with any coherence applied."""
        failure, tiles = self.evaluate(self.problem.model_points(values))
        if self.paths is None and self._coherences is not None:
            failure = with_coherence(failure, self._coherences)
        return failure, tiles

    def _summarise(self, start: int, count: int) -> Tally:
        if self.thinning is not None:
            values, weights = self.thinning.block(start, count)
            return Tally.of_thinned(self._at(values)[0], weights, count)
        block = self.points.block(start, count)
        failure, tiles = self._at(block.values)
        tally = Tally.of(failure, block, start)
        if self.paths is not None:
            tally = tally.with_paths(failure, block, self.paths.count, tiles)
        return tally if self.laws is None else tally.with_laws(failure, block, self.laws)
