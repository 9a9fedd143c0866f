"""How often the 90% interval holds on awkward simulators, and at what score.

The families are in `simulators.py`. A silent miss is an interval that misses with no warning. The
score is `log_score`, and lower is better. `--runs` gives each case a table of so many runs, drawn
from the laws.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harness import header, options, row, seconds, workers
from benchmarks.simulators import NOISY, ROUGH, VARIANTS, Case, draw, log_score

POOLS = [[family.__name__ for family in pool] for pool in (ROUGH, NOISY)]
USUAL = ["smooth", *POOLS[0], "beyond", *POOLS[1], *(family.__name__ for family in VARIANTS)]


class Outcome(NamedTuple):
    held: bool
    warned: bool
    score: float
    error: float  # of the median, relative to the truth
    fit_seconds: float


def runs_of(case: Case, seed: int) -> tuple[gprisk.Inputs, np.ndarray, np.ndarray]:
    """Return the inputs' laws, and the runs as their table would hold them."""
    inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(case.dimension)})
    random = np.random.default_rng(seed + 1)
    if case.drawn:
        X = random.standard_normal((case.runs, case.dimension))
    else:
        X = inputs.design(case.runs, seed=seed).numpy()
    return inputs, X, case.spoil(case.simulate(X, random))


def outcome(name: str, samples: int, runs: int, device: str, seed: int) -> Outcome:
    case, models = draw(name, seed), []
    if runs:
        case = replace(case, runs=runs, drawn=True)
    inputs, X, Y = runs_of(case, seed)
    took = seconds(lambda: models.append(gprisk.fit(X, Y, device=device)))
    specs = [
        gprisk.Spec(upper=case.limit, output=at, missing=case.missing)
        for at in range(models[0].num_outputs)
    ]
    risk = gprisk.failure_risk(models[0], inputs, specs, samples=samples)
    low, high = risk.interval(0.9)
    score, error = log_score(low, high, case.risk), abs(risk.median / case.risk - 1)
    return Outcome(low <= case.risk <= high, bool(risk.warnings), score, error, took)


def figures(outcomes: list[Outcome]) -> list[str]:
    held, warned, score, error, took = np.array(outcomes).T
    return [
        f"{held.sum():.0f} of {len(held)}",
        f"{((1 - held) * (1 - warned)).sum():.0f}",
        f"{warned.sum():.0f}",
        *(f"{x:.2f}" for x in (score.mean(), np.median(score), score.max())),
        f"{np.median(error):.1%}",
        f"{np.median(took):.2f} s",
    ]


def main() -> None:
    given = options(__doc__, families=USUAL, first=1000, draws=40, samples=32768, runs=0, jobs=2)
    names = "held", "silent misses", "warned", "mean score", "median", "worst", "error", "fit"
    header("family", *names)
    seeds, found = range(given.first, given.first + given.draws), {}
    with workers(given.jobs) as pool:
        for name in given.families:
            found[name] = list(
                pool.map(partial(outcome, name, given.samples, given.runs, given.device), seeds)
            )
            row(name, *figures(found[name]))
    for names in POOLS:
        if set(names) <= set(found):
            row(f"{names[0]} to {names[-1]}", *figures([x for name in names for x in found[name]]))


if __name__ == "__main__":
    main()
