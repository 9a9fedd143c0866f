"""Errors and widths on the problems of Oger et al., and with noise, as medians over designs."""

from functools import partial

import numpy as np
from scipy.special import ndtr

import gprisk
from benchmarks.harness import designed, header, options, row, workers
from gprisk.problems import PROBLEMS

CASES = [
    ("quadric", 30, 0.0),
    ("quadric", 70, 0.0),
    ("sine", 30, 0.0),
    ("sine", 60, 0.0),
    ("sine", 300, 0.0),
    ("bell", 1000, 0.0),
    ("r_minus_s", 30, 0.1),
    ("r_minus_s", 120, 0.1),
    ("r_minus_s", 300, 0.1),
]
"""A problem, its runs, and the noise as a share of the output's std."""


def noise_std(name: str, share: float) -> float:
    return share * float(PROBLEMS[name].g(PROBLEMS[name].sample(100_000)).std())


def noisy_risk(name: str, std: float) -> float:
    """Return the probability that a run with this noise fails."""
    problem = PROBLEMS[name]
    if not std:
        return problem.pf
    return float(ndtr(-problem.g(gprisk.Inputs(problem.inputs).sample(2**21).numpy()) / std).mean())


def case(name: str, runs: int, std: float, device: str, seed: int) -> tuple[float, float, float]:
    inputs, X, y = designed(name, runs, seed)
    model = gprisk.fit(X, y + np.random.default_rng(seed).normal(0, std, runs), device=device)
    risk = gprisk.failure_risk(model, inputs, gprisk.Spec(lower=0))
    return risk.mean, *risk.interval(0.9)


def main() -> None:
    given = options(__doc__, seeds=10, jobs=2)
    header("problem", "runs", "noise", "error", "width of the 90% interval", "holds the truth")
    with workers(given.jobs) as pool:
        for name, runs, share in CASES:
            std, seeds = noise_std(name, share), given.seeds * (2 if runs <= 30 else 1)
            work, truth = partial(case, name, runs, std, given.device), noisy_risk(name, std)
            mean, low, high = np.array(list(pool.map(work, range(seeds)))).T
            error, width = np.median(np.abs(mean / truth - 1)), np.median(high - low)
            held = f"{((low <= truth) & (truth <= high)).sum()} of {seeds}"
            row(name, runs, f"{share:.0%}", f"{error:.1%}", f"{width:.4f}", held)


if __name__ == "__main__":
    main()
