"""Points a second of the whole of `failure_risk`, beside peers that compute the same mean."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from scipy import special, stats

import gprisk
from benchmarks.harness import SINGLE_FIT, designed, header, interleaved, options, row, seconds
from benchmarks.peers import PEERS, Predictor
from benchmarks.sweep_problems import SweepProblem, sweep_problem
from gprisk.risk.sampling import policy
from gprisk.risk.sampling.points.thinning import Thinning

SMOOTH = ["borehole", "oscillator", "damped", "opamp", *(f"smooth-{1000 + at}" for at in range(3))]
LIKE_THE_PEERS = SINGLE_FIT | {"response": "smooth", "outliers": "keep", "noise": "constant"}
BLOCKS = (64, 256, 1024, 4096, 16384)
PEER_SECONDS, POINTS, FEW_POINTS = 0.4, policy.MOST_SAMPLES, 2**16
ERROR_SEEDS = 5


def peer_risk(models: list[Predictor], problem: SweepProblem, points: int, block: int) -> float:
    laws = problem.inputs.laws.values()
    u = stats.qmc.Sobol(len(laws), seed=0).random(points)
    X, failing = np.column_stack([law.ppf(u[:, at]) for at, law in enumerate(laws)]), 0.0
    for part in np.split(X, points // block):
        passing = np.ones(block)
        for predict, limits in zip(models, problem.limits, strict=True):
            mean, std = predict(part)
            std = np.maximum(std, 1e-300)
            below, above = (
                special.ndtr((x - mean) / std) if np.isfinite(x) else x > 0 for x in limits
            )
            passing *= above - np.asarray(below, float)
        failing += (1 - passing).sum()
    return failing / points


def best_block(predict: Predictor, X: np.ndarray) -> tuple[int, float]:
    """Return the fastest block, and its seconds for each point."""
    costs = {}
    for block in BLOCKS:
        work = partial(predict, np.resize(X, (block, X.shape[1])))
        costs[block] = min(seconds(work), seconds(work)) / block
        if costs[block] * block > PEER_SECONDS / 3 or costs[block] > 1.5 * min(costs.values()):
            break
    return min(costs.items(), key=lambda item: item[1])


def error_ratio(risk: Callable[..., gprisk.RiskDistribution]) -> float:
    """Return the sampling error over that of a sweep which skips none of the same points.

    That sweep would take hours. But thinning is unbiased, so two thinnings of the same points show
    the variance that it adds, and the rest of the variance between seeds is the points' own.
    """
    plan = Thinning.planned

    def other(*arguments: Any) -> Thinning | None:
        found = plan(*arguments)
        return found and replace(found, offset=np.random.default_rng(arguments[-1]).uniform())

    first = [risk(seed=seed).mean for seed in range(ERROR_SEEDS)]
    with patch.object(Thinning, "planned", other):
        second = [risk(seed=seed).mean for seed in range(ERROR_SEEDS)]
    added = np.mean(np.subtract(first, second) ** 2) / 2
    whole = np.var([first, second], axis=1, ddof=1).mean()
    return float(np.sqrt(whole / (whole - added))) if whole > added else np.inf


def compare(name: str, runs: int, given: Namespace) -> float:
    """Print a row, and return how many times as fast as the fastest peer the single fit is."""
    problem, device = sweep_problem(name), given.device
    (X, Y), (test_X, test_Y) = problem.runs(runs, 0), problem.runs(512, 1)
    predicted, points, works = {}, {}, {}
    fits = {"gprisk": LIKE_THE_PEERS} | ({"defaults": {}} if runs <= given.defaults_up_to else {})
    for label, keywords in fits.items():
        model = gprisk.fit(X, Y, device=device, **keywords)
        risk = partial(gprisk.failure_risk, model, problem.inputs, problem.specs, sampler="plain")
        predicted[label] = model.predict(test_X).median.cpu().numpy()
        risk(samples=2**8)  # the first call also inverts the factor of K
        points[label] = POINTS
        works[label] = partial(risk, samples=points[label])
    for label in given.peers:
        models = [PEERS[label](X, y, device) for y in Y.T]
        predicted[label] = np.column_stack([predict(test_X)[0] for predict in models])
        block, cost = best_block(models[0], test_X)
        points[label] = block * 2 ** max(round(np.log2(PEER_SECONDS / cost / block)), 0)
        works[label] = partial(peer_risk, models, problem, points[label], block)
    timings, cells = interleaved(works, given.repeats), defaultdict[str, str](str)
    rates = {label: points[label] / timing.median for label, timing in timings.items()}
    for label, rate in rates.items():
        error = (np.std(predicted[label] - test_Y, 0) / np.std(test_Y, 0)).max()
        cells[label] = f"{rate / 1e3:,.{int(rate < 1e5)}f} ({error:.0e})"
    ratio = rates["gprisk"] / max(rates[label] for label in given.peers)
    short = seconds(partial(works["gprisk"], samples=FEW_POINTS))
    error = error_ratio(works["gprisk"])
    shown = (cells[label] for label in ("gprisk", "defaults", *given.peers))
    row(name, runs, *shown, f"{ratio:.1f}×", f"{error:.2f}", f"{short:.2g} s")
    return ratio


def dense(device: str, repeats: int, runs: int = 2000, points: int = 2**14) -> None:
    """Time the full model at every point, against a product of two square matrices."""
    inputs, X, y = designed("rough", runs)
    model = gprisk.fit(X, y, device=device, **SINGLE_FIT)
    square = torch.rand(runs, runs, dtype=torch.float64, device=device)

    def sweep() -> None:
        model.predict(inputs.sample(points, device=device)).cdf(0.0).sum()

    timings = interleaved(
        {"sweep": sweep, "product": partial(torch.mm, square, square)}, 2 * repeats + 1
    )
    limit, reached = (
        2 * runs**3 / timings["product"].median,
        runs**2 * points / timings["sweep"].median,
    )
    header("dense sweep at 2,000 runs", "matrix product", "share")
    row(f"{reached / 1e9:.0f} Gflop/s", f"{limit / 1e9:.0f} Gflop/s", f"{reached / limit:.0%}")


def main() -> None:
    given = options(
        __doc__,
        problems=[*SMOOTH, "rough"],
        runs=[100, 500, 2000],
        peers=list(PEERS),
        defaults_up_to=100,
        repeats=3,
    )
    print("Thousands of points a second, and each model's test error over the output's std.")
    ours = "gprisk", "with defaults"
    last = "against the fastest", "sampling error", f"{FEW_POINTS:,} points take"
    header("problem", "runs", *ours, *given.peers, *last)
    for runs in given.runs:
        ratios = {name: compare(name, runs, given) for name in given.problems}
        if ratios.keys() >= set(SMOOTH):
            mean = stats.gmean([ratios[name] for name in SMOOTH])
            row(
                "geometric mean, without `rough`",
                runs,
                *[""] * (2 + len(given.peers)),
                f"{mean:.1f}×",
                *[""] * 2,
            )
    if 2000 in given.runs and "rough" in given.problems:
        dense(given.device, given.repeats)


if __name__ == "__main__":
    main()
