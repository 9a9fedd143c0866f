"""Points a second of the whole of `failure_risk`, beside peers that compute the same mean."""

from functools import partial

import numpy as np
import torch
from scipy import special, stats

import gprisk
from benchmarks.harness import SINGLE_FIT, designed, header, interleaved, options, row, seconds
from benchmarks.peers import PEERS, Predictor

BLOCKS = (64, 256, 1024, 4096, 16384)
PEER_SECONDS = 0.4
SPEC = gprisk.Spec(lower=0)


def peer_risk(predict: Predictor, inputs: gprisk.Inputs, points: int, block: int) -> float:
    u = stats.qmc.Sobol(len(inputs.names), seed=0).random(points)
    X = np.column_stack([law.ppf(u[:, at]) for at, law in enumerate(inputs.laws.values())])
    moments = (predict(part) for part in np.split(X, points // block))
    return (
        sum(special.ndtr(-mean / np.maximum(std, 1e-300)).sum() for mean, std in moments) / points
    )


def best_block(predict: Predictor, X: np.ndarray) -> tuple[int, float]:
    """Return the fastest block, and its seconds for each point."""
    costs = {}
    for block in BLOCKS:
        work = partial(predict, np.resize(X, (block, X.shape[1])))
        costs[block] = min(seconds(work), seconds(work)) / block
        if costs[block] * block > PEER_SECONDS / 3 or costs[block] > 1.5 * min(costs.values()):
            break
    return min(costs.items(), key=lambda item: item[1])


def compare(problem: str, runs: int, device: str, repeats: int, peers: list[str]) -> None:
    inputs, X, y = designed(problem, runs)
    _, test_X, test_y = designed(problem, 1024, seed=1)
    size = (
        2**22 if problem == "borehole" else 2 ** (19 if runs <= 100 else 17 if runs <= 500 else 15)
    )
    predicted, points, works = {}, {}, {}
    for name, keywords in {"gprisk": SINGLE_FIT, "defaults": {}}.items():
        model = gprisk.fit(X, y, device=device, **keywords)
        predicted[name], points[name] = model.predict(test_X).median.cpu().numpy(), size
        works[name] = partial(
            gprisk.failure_risk, model, inputs, SPEC, samples=size, sampler="plain"
        )
    for name in peers:
        predict = PEERS[name](X, y, device)
        predicted[name] = np.concatenate([predict(part)[0] for part in np.split(test_X, 4)])
        block, cost = best_block(predict, test_X)
        points[name] = block * 2 ** max(round(np.log2(PEER_SECONDS / cost / block)), 0)
        works[name] = partial(peer_risk, predict, inputs, points[name], block)
    timings = interleaved(works, repeats)
    rates = {name: points[name] / timing.median for name, timing in timings.items()}
    errors = {name: np.std(values - test_y) / np.std(test_y) for name, values in predicted.items()}
    cells = (f"{rates[n] / 1e3:,.1f} ± {timings[n].spread:.0%} ({errors[n]:.0e})" for n in rates)
    row(problem, runs, *cells, f"{rates['gprisk'] / max(rates[name] for name in peers):.1f}×")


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
        __doc__, problems=["borehole", "rough"], runs=[100, 500, 2000], peers=list(PEERS), repeats=5
    )
    print("Thousands of points a second, and each model's test error over the output's std.")
    header("problem", "runs", "gprisk", "with defaults", *given.peers, "against the fastest")
    for problem in given.problems:
        for runs in given.runs:
            compare(problem, runs, given.device, given.repeats, given.peers)
    if 2000 in given.runs:
        dense(given.device, given.repeats)


if __name__ == "__main__":
    main()
