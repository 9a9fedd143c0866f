"""How often the 90% interval holds the truth, and how wide it is, beside BoTorch's path intervals.

Every reference problem with a risk above 1e-4 gets designs of max(20, 10·D) runs and of three
times that. Errors, widths and interval scores are relative to the true risk. The score is the
width plus 20 times the distance by which the truth is missed (Gneiting and Raftery).
"""

from functools import partial

import numpy as np
import torch
from botorch.sampling.pathwise import draw_matheron_paths

import gprisk
from benchmarks.accuracy import noise_std, noisy_risk
from benchmarks.harness import COMMON, SINGLE_FIT, designed, header, options, row, workers
from benchmarks.peers import botorch_model
from gprisk.problems import PROBLEMS

PEER_PATHS, PEER_POINTS = 128, 2**14


def ours(inputs, X, y, device, samples, **keywords):
    model = gprisk.fit(X, y, device=device, **keywords)
    risk = gprisk.failure_risk(model, inputs, gprisk.Spec(lower=0), samples=samples or None)
    return risk.mean, *risk.interval(0.9)


def botorch(inputs, X, y, device, samples):
    """Each path's count of failures gives a Beta draw, so the sampling error is counted too."""
    model, points = botorch_model(X, y, device), inputs.sample(PEER_POINTS, device=device)
    with torch.no_grad():
        paths = draw_matheron_paths(model, torch.Size([PEER_PATHS]))
        counts = sum((paths(part) < 0).sum(-1) for part in points.split(512)).cpu().numpy()
    risks = np.random.default_rng(0).beta(counts + 1, PEER_POINTS - counts + 1, (16, PEER_PATHS))
    return risks.mean(), *np.quantile(risks, [0.05, 0.95])


METHODS = {"default": ours, "single": partial(ours, **SINGLE_FIT), "BoTorch": botorch}


def case(method, name, std, device, samples, size):
    runs, seed = size
    torch.manual_seed(seed)
    inputs, X, y = designed(name, runs, seed)
    y = y + np.random.default_rng(seed).normal(0, std, runs)
    return METHODS[method](inputs, X, y, device, samples)


def figures(results: np.ndarray) -> list[str]:
    """Take rows of a mean and two ends, over the truth."""
    mean, low, high = results.T
    missed = np.maximum(low - 1, 0) + np.maximum(1 - high, 0)
    return [
        f"{np.mean(missed == 0):.0%}",
        f"{np.median(np.abs(mean - 1)):.1%}",
        f"{np.median(high - low):.3g}",
        f"{np.mean(high - low + 20 * missed):.3g}",
    ]


def main() -> None:
    given = options(
        __doc__, problems=COMMON, methods=list(METHODS), noise=0.0, seeds=20, samples=0, jobs=2
    )
    names = ("held", "error", "width", "score")
    header("problem", *(f"{method}: {name}" for method in given.methods for name in names))
    pooled = {method: [] for method in given.methods}
    with workers(given.jobs) as pool:
        for name in given.problems:
            least, std = max(20, 10 * len(PROBLEMS[name].laws)), noise_std(name, given.noise)
            sizes = [(runs, seed) for runs in (least, 3 * least) for seed in range(given.seeds)]
            for method, results in pooled.items():
                work = partial(case, method, name, std, given.device, given.samples)
                results.append(np.array(list(pool.map(work, sizes))) / noisy_risk(name, std))
            row(name, *(cell for results in pooled.values() for cell in figures(results[-1])))
    row("all", *(cell for results in pooled.values() for cell in figures(np.vstack(results))))


if __name__ == "__main__":
    main()
