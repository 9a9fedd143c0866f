"""Larger problems: many inputs of which few matter, and many runs."""

import time

from scipy import stats

import gprisk
from benchmarks.harness import header, options, row
from gprisk.problems import PROBLEMS


def padded_error(runs: int, dimension: int, seed: int, device: str) -> float:
    """Return the relative error of the risk of `borehole`, among inputs that do nothing."""
    problem = PROBLEMS["borehole"]
    idle = {f"idle{at}": stats.uniform() for at in range(dimension - 8)}
    inputs = gprisk.Inputs(problem.inputs | idle)
    X = inputs.design(runs, seed=seed)
    model = gprisk.fit(X, problem.g(X[:, :8].numpy()), device=device)
    return gprisk.failure_risk(model, inputs, gprisk.Spec(0), samples=2**17).mean / problem.pf - 1


def main() -> None:
    given = options(__doc__, seeds=5)
    header("runs", "inputs", "errors of the risk", "seconds for each fit and sweep")
    for runs, dimension, seeds in ((300, 100, given.seeds), (5000, 8, 1)):
        start = time.perf_counter()
        errors = [padded_error(runs, dimension, seed, given.device) for seed in range(seeds)]
        each = (time.perf_counter() - start) / seeds
        row(runs, dimension, ", ".join(f"{error:+.1%}" for error in errors), f"{each:.0f}")


if __name__ == "__main__":
    main()
