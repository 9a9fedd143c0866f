"""Errors and widths on the problems of Oger et al., and with noise, as medians over designs."""

import numpy as np
from scipy.special import ndtr

import gprisk
from benchmarks.harness import designed, header, options, row
from gprisk.problems import PROBLEMS

CASES = [
    ("quadric", 70, 0.0),
    ("sine", 300, 0.0),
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


def main() -> None:
    given = options(__doc__, seeds=10)
    header("problem", "runs", "noise", "error", "width of the 90% interval", "holds the truth")
    for name, runs, share in CASES:
        std = noise_std(name, share)
        truth, results = noisy_risk(name, std), []
        for seed in range(given.seeds):
            inputs, X, y = designed(name, runs, seed)
            model = gprisk.fit(
                X, y + np.random.default_rng(seed).normal(0, std, runs), device=given.device
            )
            risk = gprisk.failure_risk(model, inputs, gprisk.Spec(lower=0))
            low, high = risk.interval(0.9)
            results.append((abs(risk.mean / truth - 1), high - low, low <= truth <= high))
        error, width, _ = np.median(results, 0)
        held = f"{sum(result[2] for result in results)} of {given.seeds}"
        row(name, runs, f"{share:.0%}", f"{error:.1%}", f"{width:.4f}", held)


if __name__ == "__main__":
    main()
