"""The runs that a study with defaults needs on every reference problem, first design included.

The part "long" sets the chosen runs of a long study against as many that were not chosen.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

import gprisk
from benchmarks.harder_problems import CASES
from benchmarks.harness import header, options, row, workers
from benchmarks.scores import Outcome, outcome_of, table_of
from benchmarks.studies import settles_at

WIDTH, MOST_RUNS, LONG_RUNS = 0.2, 300, 1000
ONE_BY_ONE, BATCH, LARGE_BATCH = 60, 10, 20
"""A study asks for single runs up to the first number, and then for batches of the second. With
many inputs, and in the part "long", all its batches are of the third."""

MANY_INPUTS, FEW_SEEDS = ("rp63", "long_sum"), 3
PUBLISHED = {"damped": "1,064", "gayton_hat": "26"}


class Spent(NamedTuple):
    outcome: Outcome
    has_stopped: bool
    settled_at: float  # the runs from which the estimate stayed within 10%


def spent(name: str, device: str, seed: int) -> Spent:
    case = CASES[name]
    study = gprisk.Study(case.laws, case.specs, fit_options={"device": device}, seed=seed)
    stages = (ONE_BY_ONE, 1), (MOST_RUNS, BATCH)
    for most, batch in [(MOST_RUNS, LARGE_BATCH)] if name in MANY_INPUTS else stages:
        risk = study.run(case.simulate, max_runs=most, batch=batch, relative_width=WIDTH)
        if has_stopped := risk.stop_reason != "max_runs":
            break
    outcome = outcome_of(risk, case.risk, len(study.X))
    return Spent(outcome, has_stopped, settles_at(study.history, case.risk, 0.1))


def show(name: str, found: list[Spent]) -> None:
    def runs(counts: np.ndarray) -> str:
        each = np.sort(counts)[[len(counts) // 2, -1]]
        return ", ".join(f"{x:g}" if np.isfinite(x) else "never" for x in each)

    held, score, error, used = np.transpose([x.outcome for x in found])
    row(
        f"`{name}`",
        runs(np.array([x.settled_at for x in found])),
        PUBLISHED.get(name, ""),
        f"{sum(x.has_stopped for x in found)} of {len(found)}",
        runs(used),
        f"{held.sum():.0f}",
        f"{score.mean():.2f}",
        f"{np.median(error):.1%}, {error.max():.1%}",
    )


def long(name: str, kind: str, device: str, seed: int) -> Outcome:
    """Judge many runs that are "chosen" by a study, or "random", or of a "design"."""
    case = CASES[name]
    inputs, random = gprisk.Inputs(case.laws), np.random.default_rng(seed)
    if kind == "chosen":
        study = gprisk.Study(inputs, case.specs, fit_options={"device": device}, seed=seed)
        risk = study.run(case.simulate, max_runs=LONG_RUNS, batch=LARGE_BATCH)
    else:
        X = inputs.design(LONG_RUNS, seed=seed)
        if kind == "random":
            X = inputs.from_normal(X.new_tensor(random.standard_normal(X.shape)))
        model = gprisk.fit(X, case.simulate(X.numpy()), device=device, seed=seed)
        risk = gprisk.failure_risk(model, inputs, case.specs, seed=seed)
    return outcome_of(risk, case.risk, LONG_RUNS)


def main() -> None:
    given = options(
        __doc__,
        parts=["all", "long"],
        problems=list(CASES),
        long="bell",
        first=1000,
        seeds=5,
        jobs=2,
    )
    seeds = range(given.first, given.first + given.seeds)
    with workers(given.jobs) as pool:
        if "all" in given.parts:
            ends = "stopped", "runs", "held", "mean score", "error"
            header("problem", "runs to within 10%", "published", *ends)
            for name in given.problems:
                own = seeds[:FEW_SEEDS] if name in MANY_INPUTS else seeds
                show(name, list(pool.map(partial(spent, name, given.device), own)))
        if "long" in given.parts:
            kinds, few = ("chosen", "random", "design"), seeds[:FEW_SEEDS]
            table_of(
                (kind, list(pool.map(partial(long, given.long, kind, given.device), few)))
                for kind in kinds
            )


if __name__ == "__main__":
    main()
