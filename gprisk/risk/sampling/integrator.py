"""A setting with its points and its screened judge: what every sweep starts from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import torch

from gprisk.inputs.law_draws import LawDraws
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.sobol import Sobol
from gprisk.risk.events.by_path import PathFailure
from gprisk.risk.events.probability import SystemFailure
from gprisk.risk.sampling.caveats import caveats, outside_the_runs, result_caveats
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import Estimate, tolerance_weights
from gprisk.risk.sampling.points import PlainPoints, WeightedPoints
from gprisk.risk.sampling.problem import RiskProblem
from gprisk.risk.sampling.proposal import find_proposal
from gprisk.risk.sampling.regions import FailureRegion, failure_regions
from gprisk.risk.sampling.sweep import Progress, Workers, block_size, sweep
from gprisk.risk.sampling.tally import Tally

FIRST_SAMPLES, MOST_SAMPLES = 2**15, 2**23
PRECISION = 0.005
"""Sampling ends once its noise is this small a share of the risk, however sure the model is."""

MOST_UNDECIDED = 2**18
"""Sampling ends too before paths would be evaluated at more points than this."""

SAMPLERS = ("auto", "plain", "rare")
FEW = 10.0
"""With fewer failing points than this in a sample of a given size, "auto" changes to "rare"."""

PILOT, LAW_DRAWS = 2048, 1024
TOLERANCE = 1e-10
"""The most that screening may change any plain point's M: a tenth of the least possible risk."""


@dataclass(frozen=True)
class Integrator:
    problem: RiskProblem
    source: PlainPoints | WeightedPoints
    judge: SystemFailure
    seed: int
    paths: PathFailure | None = None
    laws: LawDraws | None = None

    @classmethod
    def plain(cls, problem: RiskProblem, seed: int, *, screened: bool = True) -> Self:
        source = PlainPoints(problem.inputs, Sobol(len(problem.inputs.names), seed, problem.device))
        judge = problem.response.judge()
        if screened:
            judge = judge.screened(TOLERANCE, problem.arranged(source.block(0, PILOT).values))
        return cls(problem, source, judge, seed)

    @classmethod
    @torch.no_grad()
    def weighted(cls, problem: RiskProblem, seed: int) -> Self:
        """Return the survey by importance sampling, with the screening scaled to its risk."""
        inputs, judge = problem.inputs, problem.response.judge()
        proposal = find_proposal(
            judge,
            lambda scores: problem.arranged(inputs.from_normal(scores)),
            len(inputs.names),
            RandomStream(seed, "proposal", problem.device),
        )
        source = WeightedPoints(inputs, proposal, seed)
        pilot = source.block(0, PILOT)
        points = problem.arranged(pilot.values)
        risk = float((judge(points).probability[0] * pilot.weights_or_ones()).mean())
        return cls(
            problem, source, judge.screened(min(TOLERANCE, 1e-6 * risk + 1e-30), points), seed
        )

    @torch.no_grad()
    def suited(self, sampler: str, samples: int, least: float = FEW) -> Self:
        """Return this plain survey, or a weighted one if `samples` hold under `least` failures."""
        if sampler == "plain" or not self.problem.varies:
            return self
        for count in () if sampler == "rare" else (PILOT, 2 * FIRST_SAMPLES):
            values = self.source.block(0, min(count, samples)).values
            failures = float(self.judge(self.problem.arranged(values)).probability[0].sum())
            wanted = least * len(values) / samples
            if failures >= max(wanted, FEW if count == PILOT else min(wanted + 3, FEW)):
                return self
        return self.weighted(self.problem, self.seed)

    def with_paths(self, paths: PathFailure | None) -> Self:
        return replace(self, paths=paths and paths.screened_by(self.judge))

    def with_law_draws(self, count: int = LAW_DRAWS) -> Self:
        """Return the survey that carries the doubt about the laws of any measured inputs."""
        inputs = self.problem.inputs
        measured = {inputs.names.index(name): each for name, each in inputs.measured.items()}
        random = RandomStream(self.seed, "laws", self.problem.device)
        return replace(self, laws=LawDraws(measured, count, random)) if measured else self

    def tally(
        self, span: range, progress: Progress | None = None, workers: Workers | None = None
    ) -> Tally:
        block = block_size(self.problem.device, self.problem.width)
        return sweep(partial(Integrator._summarise, self), span, block, progress, workers)

    def _summarise(self, start: int, count: int) -> Tally:
        block = self.source.block(start, count)
        points = self.problem.arranged(block.values)
        return Tally.of(self.paths or self.judge, points, block, start, self.laws)

    def estimates(
        self, tally: Tally, cells: np.ndarray | None = None
    ) -> list[tuple[Estimate, Estimate]]:
        """Return, for each row, the estimate that was asked for and the pointwise one."""
        cells = tolerance_weights(None) if cells is None else cells
        return tally.estimates(cells, self.problem.response.noise_doubt)

    def swept(self, samples: int, cells: np.ndarray | None = None) -> list[Estimate]:
        """Return each row's estimate from a sweep of so many points."""
        return [row[0] for row in self.estimates(self.tally(range(samples)), cells)]

    def shortfall(self, tally: Tally, cells: np.ndarray) -> float:
        return self.estimates(tally, cells)[0][0].shortfall(PRECISION)

    def settled(
        self, tally: Tally, cells: np.ndarray, progress: Progress | None, workers: Workers | None
    ) -> Tally:
        """Add points to `tally` until their noise no longer matters, or a cap is reached."""
        while (factor := self.shortfall(tally, cells)) > 1:
            room = min(MOST_SAMPLES / tally.points, MOST_UNDECIDED / max(tally.undecided, 1), 16)
            if room < 2:
                break
            doublings = min(math.ceil(math.log2(factor)), int(math.log2(room)))
            tally += self.tally(range(tally.points, tally.points << doublings), progress, workers)
        return tally

    def distribution(self, tally: Tally, cells: np.ndarray | None = None) -> RiskDistribution:
        """Return the risk, with its warnings kept but not yet issued."""
        rows, with_laws = self.estimates(tally, cells), None
        if self.laws is not None and tally.by_law is not None:
            risks = tally.by_law.cpu().numpy().T[:-1] / tally.points
            each = zip(rows, risks, strict=True)
            with_laws = [row[0].scaled_by(risk, self.laws.weights) for row, risk in each]
        risk = distribution_of(self.problem, rows, with_laws)
        doubts = *risk.warnings, *self._caveats(tally)
        return replace(risk, warnings=doubts)

    @torch.no_grad()
    def regions(self) -> tuple[FailureRegion, ...]:
        """Return the failure regions, which only weighted points are sure to have visited."""
        if isinstance(self.source, PlainPoints):
            return ()
        problem, block = self.problem, self.source.block(0, 4 * PILOT)
        return failure_regions(
            lambda z: self.judge.margin(problem.arranged(problem.inputs.from_normal(z)), caution=0),
            problem.inputs.from_normal,
            problem.inputs.names,
            block.scores(),
            block.weights_or_ones(),
        )

    @torch.no_grad()
    def _caveats(self, tally: Tally) -> Iterator[str]:
        block = self.source.block(0, PILOT)
        risks = self.judge(self.problem.arranged(block.values)).probability[0]
        if risks.sum() > 3:
            yield from outside_the_runs(self.problem, block.values, risks * block.weights_or_ones())
        if self.laws is not None and tally.by_law is not None:
            effective = (tally.by_law[:, 0].square() / tally.by_law[:, -1]).nan_to_num(0)
            if self.laws.weights @ (effective.cpu().numpy() < FEW) > 0.05:
                yield (
                    "Too few failing points carry the doubt about the measured inputs' laws, so "
                    "the interval's lower end is rough. Use more samples, or more measurements."
                )


def distribution_of(
    problem: RiskProblem,
    rows: list[tuple[Estimate, Estimate]],
    with_laws: list[Estimate] | None = None,
) -> RiskDistribution:
    """Return the risk of a judge's rows: any spec, and perhaps the worst case and each spec."""
    noise = problem.response.noise_treatment()
    joint, *others = (
        RiskDistribution(
            *row, problem.device, noise=noise, _with_laws=with_laws[at] if with_laws else None
        )
        for at, row in enumerate(rows)
    )
    doubts = (*caveats(problem), *result_caveats(joint))
    worst_case = others[0] if others else None
    return replace(joint, _worst_case=worst_case, _specs=tuple(others[1:]), warnings=doubts)
