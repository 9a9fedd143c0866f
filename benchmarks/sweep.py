"""Points a second of the whole of `failure_risk`, beside peers that compute the same mean."""

from functools import partial

import numpy as np
from scipy import special, stats

import gprisk
from benchmarks.harness import designed, header, interleaved, options, row, seconds
from benchmarks.peers import PEERS, Predictor

BLOCKS = (256, 1024, 4096, 16384)


def peer_risk(predict: Predictor, inputs: gprisk.Inputs, points: int, block: int) -> float:
    sobol, total = stats.qmc.Sobol(len(inputs.names), seed=0), 0.0
    for _ in range(0, points, BLOCKS[-1]):
        u = sobol.random(BLOCKS[-1])
        X = np.column_stack([law.ppf(u[:, at]) for at, law in enumerate(inputs.laws.values())])
        for part in np.split(X, BLOCKS[-1] // block):
            mean, std = predict(part)
            total += special.ndtr(-mean / np.maximum(std, 1e-300)).sum()
    return total / points


def compare(problem: str, runs: int, device: str, repeats: int) -> None:
    inputs, X, y = designed(problem, runs)
    _, test_X, test_y = designed(problem, 1024, seed=1)
    model = gprisk.fit(X, y, device=device)
    predicted = {"gprisk": model.predict(test_X).mean.cpu().numpy()}
    scale = 1 if runs <= 100 else 2 if runs <= 500 else 4
    points = {"gprisk": 2**22 if problem == "borehole" else 2**20 // scale**2}
    spec = gprisk.Spec(lower=0)
    works = {"gprisk": partial(gprisk.failure_risk, model, inputs, spec, samples=points["gprisk"])}
    for name, peer in PEERS.items():
        predict = peer(X, y, device)
        predicted[name] = predict(test_X)[0]
        trial = {
            block: seconds(partial(predict, np.resize(test_X, (block, X.shape[1])))) / block
            for block in BLOCKS[: 4 if runs <= 500 else 3]
        }
        points[name] = BLOCKS[-1] * max(1, round(0.5 / min(trial.values()) / BLOCKS[-1]))
        works[name] = partial(peer_risk, predict, inputs, points[name], min(trial, key=trial.get))
    timings = interleaved(works, repeats)
    rates = {name: points[name] / timing.median for name, timing in timings.items()}
    errors = {name: np.std(values - test_y) / np.std(test_y) for name, values in predicted.items()}
    cells = (f"{rates[n] / 1e3:,.1f} ± {timings[n].spread:.0%} ({errors[n]:.0e})" for n in rates)
    row(problem, runs, *cells, f"{rates['gprisk'] / max(rates[name] for name in PEERS):.1f}×")


def main() -> None:
    given = options(__doc__, problems=["borehole", "rough"], runs=[100, 500, 2000], repeats=3)
    print("Thousands of points a second, and each model's test error over the output's std.")
    header("problem", "runs", "gprisk", *PEERS, "against the fastest")
    for problem in given.problems:
        for runs in given.runs:
            compare(problem, runs, given.device, given.repeats)


if __name__ == "__main__":
    main()
