"""How a risk's distribution fares against the true risk, and a table of many such outcomes."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.harness import header, row
from benchmarks.simulators import log_score
from gprisk import RiskDistribution


class Outcome(NamedTuple):
    holds: bool
    score: float
    error: float  # of the mean, over the true risk
    runs: int


def outcome_of(risk: RiskDistribution, truth: float, runs: int) -> Outcome:
    return outcome_from(risk.mean, risk.interval(0.9), truth, runs)


def outcome_from(mean: float, interval: Sequence[float], truth: float, runs: int) -> Outcome:
    low, high = interval
    return Outcome(low <= truth <= high, log_score(low, high, truth), abs(mean / truth - 1), runs)


def table_of(rows: Iterable[tuple[str, Sequence[Outcome]]]) -> None:
    header("problem", "held", "mean score", "median error", "worst", "median runs", "most")
    for name, outcomes in rows:
        held, score, error, runs = np.transpose(outcomes)
        errors = f"{np.median(error):.1%}", f"{error.max():.1%}"
        counts = f"{np.median(runs):g}", f"{runs.max():g}"
        row(name, f"{held.sum():.0f} of {len(held)}", f"{score.mean():.2f}", *errors, *counts)
