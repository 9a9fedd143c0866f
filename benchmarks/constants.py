"""What the tuned constants are worth: each is changed in turn, on the same problems and seeds.

`sampler`: coverage of importance sampling. `fits`: the search. `studies` and `crashes`: the choice
of runs. A change is given with the standard error of its paired difference from the defaults.
"""

from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from unittest.mock import patch

import numpy as np
from scipy import special, stats

import gprisk
from benchmarks.harness import COMMON, designed, header, options, row, workers
from benchmarks.studies import settles_at
from gprisk.models.search import descent, objective
from gprisk.problems import PROBLEMS
from gprisk.risk.sampling import tally
from gprisk.study.active import choosing, design_space

MODULES = tally, descent, choosing, design_space
FIRST_SEED = 100
BUDGETS = {"four_branch": 40, "oscillator": 26, "rp53": 24}
CHANGES = {
    "sampler": [{"ALLOWANCE": 1.0}, {"ALLOWANCE": 1.2}, {"ALLOWANCE": 2.0}],
    "fits": [
        *({"LEAD": value} for value in (0.0, np.inf)),
        *({"FEATURE_PRICE": value} for value in (0.0, 12.0)),
        *({"USUAL_PRICE": value} for value in (0.0, 9.0)),
        *({"TOLERANCE": value} for value in (0.002, 0.5)),
    ],
    "studies": [
        {"POOL": 1024, "INTEGRATION_POINTS": 40, "CANDIDATES": 20},
        {"POOL": 16384, "INTEGRATION_POINTS": 640, "CANDIDATES": 320},
        {"NEGLECTED": 0.3},
        {"WIDENING": 1.3},
        {"WIDENING": 3.9},
        {"LEAST_FIRST_RUNS": 20},
    ],
    "crashes": [{"NEAR_A_CRASH": 1e-6}, {"CRASH_AVERSION": 1}, {"CRASH_AVERSION": 16}],
}


def sampler(case: tuple[int, float], seed: int) -> list[float]:
    """Return whether the 90% and the 99% interval hold the risk of a half space, in percent."""
    dimension, truth = case
    inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(dimension)})
    spec = gprisk.Spec(upper=-special.ndtri(truth) * dimension**0.5)
    risk = gprisk.failure_risk(
        lambda x: x.sum(1), inputs, spec, sampler="rare", samples=2**13, seed=seed
    )
    return [100.0 * (low <= truth <= high) for low, high in map(risk.interval, (0.9, 0.99))]


def fits(name: str, seed: int) -> list[float]:
    """Return whether the interval holds, the log of its score, and the criteria worked out."""
    problem, solve, counts = PROBLEMS[name], objective.factorise, []
    inputs, X, y = designed(name, max(20, 10 * len(problem.inputs)), seed)

    def counting(matrix, *rest):
        counts.append(len(matrix))
        return solve(matrix, *rest)

    with patch.object(objective, "factorise", counting):
        model = gprisk.fit(X, y, seed=seed)
    risk = gprisk.failure_risk(model, inputs, gprisk.Spec(lower=0), samples=2**14, sampler="rare")
    low, high = (end / problem.pf for end in risk.interval(0.9))
    score = high - low + 20 * (max(low - 1, 0) + max(1 - high, 0))
    return [100.0 * (low <= 1 <= high), np.log(score), sum(counts)]


def studies(name: str, seed: int) -> list[float]:
    """Return the runs until the estimate stays within 10% and 3%; at most the budget and one."""
    problem, budget = PROBLEMS[name], BUDGETS[name]
    study = gprisk.Study(gprisk.Inputs(problem.inputs), gprisk.Spec(lower=0), seed=seed)
    study.run(problem.g, max_runs=budget)
    return [min(settles_at(study.history, problem.pf, x), budget + 1) for x in (0.1, 0.03)]


def crashes(name: str, seed: int) -> list[float]:
    """Return the chosen runs that fail, of 15, when the simulator dies beside the limit."""
    problem = PROBLEMS[name]
    inputs = gprisk.Inputs(problem.inputs)

    def simulator(X: np.ndarray) -> np.ndarray:
        return np.where(inputs.to_normal(X).numpy()[:, 0] > 1.5, np.nan, problem.g(X))

    study = gprisk.Study(inputs, gprisk.Spec(lower=0), seed=seed)
    risk = study.run(simulator, max_runs=25)
    return [float(study.Y[10:].isnan().sum()), np.log(np.ptp(risk.interval(0.9)) / problem.pf)]


HALF_SPACES = [(dimension, risk) for dimension in (2, 5, 20) for risk in (1e-3, 1e-9)]
PARTS = {
    "sampler": (sampler, HALF_SPACES, 60, ("90% holds, %", "99% holds, %")),
    "fits": (fits, COMMON, 5, ("holds, %", "log score", "criteria")),
    "studies": (studies, list(BUDGETS), 8, ("runs to 10%", "runs to 3%")),
    "crashes": (crashes, ["four_branch", "rp53"], 6, ("failed runs", "log width")),
}


def changed(work: Callable, change: dict[str, float], task: tuple) -> list[float]:
    with ExitStack() as stack:
        for name, value in change.items():
            (module,) = (each for each in MODULES if hasattr(each, name))
            stack.enter_context(patch.object(module, name, value))
        return work(*task)


def main() -> None:
    given = options(__doc__, parts=list(PARTS), jobs=2)
    with workers(given.jobs) as pool:
        for part in given.parts:
            work, cases, seeds, names = PARTS[part]
            tasks = [(case, FIRST_SEED + seed) for case in cases for seed in range(seeds)]
            header(f"{part}: {len(tasks)} cases", *names)
            usual = np.array(list(pool.map(partial(changed, work, {}), tasks)))
            row("defaults", *(f"{mean:.4g}" for mean in usual.mean(0)))
            for change in CHANGES[part]:
                gaps = np.array(list(pool.map(partial(changed, work, change), tasks))) - usual
                cells = (f"{gap.mean():+.2f} ± {stats.sem(gap):.2f}" for gap in gaps.T)
                row(", ".join(f"`{name}` {value:g}" for name, value in change.items()), *cells)


if __name__ == "__main__":
    main()
