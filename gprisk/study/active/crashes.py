"""What the runs without a value could mean for the risk, while no spec says what they mean."""

from dataclasses import replace
from typing import NamedTuple, Self

from torch import Tensor

from gprisk.risk import RiskDistribution
from gprisk.risk.events.combinations import map_specs
from gprisk.risk.events.event import SYSTEM, MissingEvent
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.policy import Sampling, rows_of


class CrashBounds(NamedTuple):
    """The mean risk if the parts at which runs fail are all good, and if they are all bad."""

    as_good: float
    as_bad: float


class Unexplained(NamedTuple):
    """A risk under both readings of the failed runs whose specs leave `missing` unknown."""

    bounds: CrashBounds | None  # None if there are no such runs
    gate: float  # the upper end of the 90% interval, with those parts counted as bad

    @classmethod
    def of(cls, problem: RiskProblem, risk: RiskDistribution, sampling: Sampling) -> Self:
        upper = float(risk.interval(0.9)[1])
        if not problem.lacking("unknown"):
            return cls(None, upper)

        def read_as(missing: str) -> RiskDistribution:
            specs = map_specs(
                lambda x: replace(x, missing=missing) if x.missing == "unknown" else x,
                problem.event.specs,
            )
            row = rows_of(sampling, problem.with_specs(specs))[SYSTEM]
            return RiskDistribution(row, problem.device)

        good, bad, mean = read_as("pass"), read_as("fail"), float(risk.mean)
        bounds = CrashBounds(min(float(good.mean), mean), max(float(bad.mean), mean))
        return cls(bounds, max(float(bad.interval(0.9)[1]), upper))


class Crashes(NamedTuple):
    """Where a run would be wasted: it would give no value, and that would settle nothing."""

    problem: RiskProblem  # whose failure is such a run
    runs: Tensor  # k x D: those that there have been

    @classmethod
    def of(cls, problem: RiskProblem) -> Self | None:
        lacking, runs = problem.lacking("unknown", "ignore"), problem.model.runs
        if runs is None or not lacking:
            return None
        leaf = MissingEvent.of(lacking)
        return cls(problem.only(leaf), runs.X[leaf.fails(runs.judged)])

    def probability(self, points: Tensor) -> Tensor:
        """Return the probability of such a run at `m x D` points, each at its own corner."""
        return self.problem.failure(self.problem.model.transform_inputs(points)).system
