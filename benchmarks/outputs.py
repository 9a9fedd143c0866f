"""Outputs that move together, and scatter in physical tests. Two parts need `../shared/data`."""

from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harder_problems import CASES
from benchmarks.harness import header, interleaved, options, row, workers

DATA = Path(__file__).parents[2] / "shared" / "data"

VELOCITIES = {3: 0.02012, 5: 0.02093, 7: 0.02033, 9: 0.02076}
"""The columns of al5083 that lie on one curve, with their upper limits."""


def hydrocode_runs() -> tuple[np.ndarray, np.ndarray]:
    X = np.loadtxt(DATA / "al5083" / "Al.trial5.design.txt", skiprows=1)
    Y = np.loadtxt(DATA / "al5083" / "features_cdf104S.csv", delimiter=",", skiprows=1)
    return X, Y[:, list(VELOCITIES)]


def hydrocode_risk(coupling: str, seed: int) -> tuple[float, float, float, float]:
    """Return the mean and the median risk from 60 of the runs, and its 90% interval."""
    X, Y = hydrocode_runs()
    chosen = np.random.default_rng(seed).choice(len(X), 60, replace=False)
    laws = {f"x{at}": stats.uniform(x.min(), np.ptp(x)) for at, x in enumerate(X.T)}
    specs = [gprisk.Spec(upper=limit, output=at) for at, limit in enumerate(VELOCITIES.values())]
    model = gprisk.fit(X[chosen], Y[chosen], coupling=coupling)
    risk = gprisk.failure_risk(model, gprisk.Inputs(laws), specs, samples=32768)
    return risk.mean, risk.median, *risk.interval(0.9)


def al5083(seeds: range, jobs: int) -> None:
    errors = (f"error of the {name}{end}" for name in ("mean", "median") for end in ("", ": worst"))
    header("coupling", "holds the count", "meets its 90% interval", *errors, "width")
    fails = (hydrocode_runs()[1] > list(VELOCITIES.values())).any(1)
    share = fails.mean()
    least, most = gprisk.RiskDistribution.from_count(int(fails.sum()), len(fails)).interval(0.9)
    with workers(jobs) as pool:
        for coupling in ("auto", "independent"):
            *estimates, low, high = np.array(
                list(pool.map(partial(hydrocode_risk, coupling), seeds))
            ).T
            held = (low <= share) & (share <= high), (low <= most) & (least <= high)
            sizes = (np.abs(estimate / share - 1) for estimate in estimates)
            figures = [x for size in sizes for x in (np.median(size), size.max())]
            figures.append(np.median(high - low) / share)
            row(
                coupling,
                *(f"{x.sum()} of {len(seeds)}" for x in held),
                *(f"{x:.0%}" for x in figures),
            )


def barrel_coverage(noise: str, seed: int) -> list[float]:
    """Return the share of new rows within their 90% bands: all, and of the outer thirds.

    Thirds are taken by the band's width, by the range of a row's two other repeats, and by the std
    of all three. The last ranks a row by its own error, so even a true model fails it.
    """
    table = np.loadtxt(DATA / "crossed_barrel" / "crossed_barrel.csv", delimiter=",", skiprows=1)
    X, y = table[:, :-1], table[:, -1]
    designs = np.unique(X, axis=0, return_inverse=True)[1].ravel()
    is_new = np.random.default_rng(seed).permutation(designs.max() + 1)[designs] % 2 == 1
    model = gprisk.fit(X[~is_new], y[~is_new], noise=noise)
    low, high = (end.numpy() for end in model.predict(X[is_new], noise=True).interval(0.9))
    held = (low <= y[is_new]) & (y[is_new] <= high)
    rows = np.arange(len(y))
    others = np.array([np.ptp(y[(designs == designs[at]) & (rows != at)]) for at in rows[is_new]])
    seen = np.array([y[designs == design].std() for design in designs[is_new]])
    thirds = (
        np.array_split(held[np.argsort(x, kind="stable")], 3) for x in (high - low, others, seen)
    )
    return [held.mean(), *(third.mean() for each in thirds for third in each[::2])]


def crossed_barrel(seeds: range, jobs: int) -> None:
    ways = "band", "other repeats", "all repeats"
    header("noise", "all", *(f"{end} by {way}" for way in ways for end in ("quiet", "noisy")))
    with workers(jobs) as pool:
        for noise in ("auto", "constant"):
            found = np.array(list(pool.map(partial(barrel_coverage, noise), seeds))).T
            row(noise, *(f"{x.mean():.1%} ({x.min():.0%} to {x.max():.0%})" for x in found))


def first_passage(seeds: range, jobs: int) -> None:
    """A curve of 200 steps, which dips below 0 with the probability 0.1845. It is timed."""
    case = CASES["first_passage"]
    inputs = gprisk.Inputs(case.laws)
    errors, ratios = [], []
    for seed in seeds:
        X = inputs.design(20, seed=seed).numpy()
        Y = case.simulate(X)

        def job(Y: np.ndarray, X: np.ndarray = X) -> float:
            spec = gprisk.Spec(lower=0, output=range(Y.shape[1]))
            return gprisk.failure_risk(gprisk.fit(X, Y), inputs, spec).mean

        errors.append(abs(job(Y) / case.risk - 1))
        lowest = Y[:, [Y.mean(0).argmin()]]
        timings = interleaved({"one": partial(job, lowest), "all": partial(job, Y)}, 3)
        ratios.append(timings["all"].median / timings["one"].median)
    header("worst error", "time over that of one output: median", "worst")
    row(f"{max(errors):.2%}", f"{np.median(ratios):.1f}×", f"{max(ratios):.1f}×")


PARTS = {
    part.__name__: (part, draws)
    for part, draws in ((al5083, 20), (crossed_barrel, 12), (first_passage, 5))
}


def main() -> None:
    given = options(__doc__, parts=list(PARTS), first=1000, draws=0, jobs=2)
    for part, draws in map(PARTS.__getitem__, given.parts):
        part(range(given.first, given.first + (given.draws or draws)), given.jobs)


if __name__ == "__main__":
    main()
