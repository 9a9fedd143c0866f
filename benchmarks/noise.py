"""Noisy simulators: the price of looking for scatter, POD curves, hetGPy's density, and studies.

The coverage on the noisy families is in `families`.
"""

from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial

import numpy as np
from scipy import optimize, stats

import gprisk
from benchmarks.families import runs_of
from benchmarks.harness import header, options, row, workers
from benchmarks.simulators import Recipe, draw, log_score

Z90 = stats.norm.ppf(0.9)


def plain_noise(seed: int) -> list[tuple[bool, float, float]]:
    """Return whether the interval holds, its width and its score: by default, and if told."""
    recipe = Recipe(seed)
    f = recipe.smooth()
    case = recipe.case(lambda x, g: f(x) + 0.3 * g.standard_normal(len(x)), 200)
    (inputs, X, y), found = runs_of(case, seed), []
    for noise in ("auto", "constant"):
        model = gprisk.fit(X, y, noise=noise)
        risk = gprisk.failure_risk(model, inputs, gprisk.Spec(upper=case.limit), samples=32768)
        low, high = risk.interval(0.9)
        found.append((low <= case.risk <= high, high - low, log_score(low, high, case.risk)))
    return found


def plain(pool: Executor, seeds: range) -> None:
    header("noise", "held", "mean score", "width over that of constant: mean", "worst")
    found = np.array(list(pool.map(plain_noise, seeds)))
    for at, name in enumerate(("auto", "constant")):
        held, ratios = found[:, at, 0].sum(), found[:, at, 1] / found[:, 1, 1]
        figures = found[:, at, 2].mean(), ratios.mean(), ratios.max()
        row(name, f"{held:.0f} of {len(seeds)}", *(f"{x:.2f}" for x in figures))


def growing(size: np.ndarray | float) -> np.ndarray | float:
    return 0.2 + 0.08 * size


Inspect = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Maps flaw sizes and standard normal numbers to the results. Those above 1 are detections."""

INSPECTIONS: dict[str, tuple[int, float, Inspect]] = {
    "hit/miss": (120, np.exp(0.4 * Z90), lambda a, z: 2.0 * (np.log(a) > 0.4 * z)),
    "censored": (100, np.exp(0.4 * Z90), lambda a, z: (a * np.exp(0.4 * z)).clip(0.5, 2)),
    "growing dispersion": (
        120,
        optimize.brentq(lambda a: np.log(a) - Z90 * growing(a), 1, 3),
        lambda a, z: a * np.exp(growing(a) * z),
    ),
}
"""The number of runs, the true a90, and the inspection."""


def a90_95(name: str, seed: int) -> tuple[float, float]:
    """Return ours and the classic fit's. One that is not reached is infinite."""
    (runs, _, inspect), random = INSPECTIONS[name], np.random.default_rng(seed)
    sizes = np.exp(random.uniform(np.log(0.2), np.log(5), runs))
    model = gprisk.fit(sizes, inspect(sizes, random.standard_normal(runs)))
    grid = np.geomspace(0.2, 5, 21)
    curve = gprisk.risk_curve(model, None, gprisk.Spec(upper=1), along=0, grid=grid)
    ours, classic = (x and x.crossing(0.9, 0.95) for x in (curve, curve.classic))
    return ours or np.inf, classic or np.inf


def pod(pool: Executor, seeds: range) -> None:
    header(
        "data", "true a90", "unsafe", "not reached", "median a90/95", "classic: unsafe", "median"
    )
    for name, (_, truth, _) in INSPECTIONS.items():
        ours, classic = np.array(list(pool.map(partial(a90_95, name), seeds))).T
        unsafe = [f"{(each < truth).sum()} of {len(seeds)}" for each in (ours, classic)]
        medians = [f"{np.median(each):.3f}" for each in (ours, classic)]
        row(
            name, f"{truth:.3f}", unsafe[0], np.isinf(ours).sum(), medians[0], unsafe[1], medians[1]
        )


def log_densities(seed: int) -> list[float]:
    """Return the mean log density of new runs: ours, with constant noise, and hetGPy's two."""
    from hetgpy import hetGP

    case, random = draw("uneven_noise", seed), np.random.default_rng(seed + 2)
    (_, X, y), new = runs_of(case, seed), random.standard_normal((2000, case.dimension))
    values, step, found = case.simulate(new, random), 1e-4, []
    for noise in ("auto", "constant"):
        predicted = gprisk.fit(X, y, noise=noise).predict(new, noise=True)
        masses = predicted.cdf(values + step) - predicted.cdf(values - step)
        found.append(float((masses / (2 * step)).clamp_min(1e-12).log().mean()))
    for kernel in ("Gaussian", "Matern5_2"):
        peer = hetGP()
        peer.mleHetGP(X, y, covtype=kernel, maxit=200, settings={"trace": -1})
        told = peer.predict(new)
        stds = np.sqrt(told["sd2"] + told["nugs"])
        found.append(stats.norm.logpdf(values, told["mean"], stds).mean())
    return found


def density(pool: Executor, seeds: range) -> None:
    header("model", "mean log density", "behind ours by", "draws on which it is ahead")
    found = np.array(list(pool.map(log_densities, seeds))).T
    for name, each in zip(
        ("gprisk", "constant noise", "hetGPy, RBF", "hetGPy, Matérn 5/2"), found, strict=True
    ):
        gaps = found[0] - each
        behind = f"{gaps.mean():.3f} ± {stats.sem(gaps):.3f}"
        row(name, f"{each.mean():.3f}", behind, f"{(gaps < 0).sum()} of {len(seeds)}")


def noisy_study(seed: int) -> tuple[bool, bool, int, int, float]:
    """Return whether it stopped and held, its runs and its distinct points, and its score."""
    recipe, random = Recipe(seed, (2, 3)), np.random.default_rng(seed + 1)
    f, along = recipe.smooth(), recipe.direction()
    case = recipe.case(
        lambda x, g: f(x) + 0.25 * np.exp(0.3 * x @ along) * g.standard_normal(len(x)), 0
    )
    inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(case.dimension)})
    study = gprisk.Study(inputs, gprisk.Spec(upper=case.limit), seed=seed)
    risk = study.run(partial(case.simulate, g=random), max_runs=200, relative_width=0.5, batch=10)
    low, high = risk.interval(0.9)
    counts = len(study.X), len(study.X.unique(dim=0))
    stopped = risk.stop_reason == "relative_width"
    return stopped, low <= case.risk <= high, *counts, log_score(low, high, case.risk)


def studies(pool: Executor, seeds: range) -> None:
    header("stopped", "held", "median runs", "distinct points", "mean score")
    stopped, held, runs, distinct, scores = np.array(list(pool.map(noisy_study, seeds))).T
    counts = (f"{each.sum():.0f} of {len(seeds)}" for each in (stopped, held))
    row(*counts, np.median(runs), np.median(distinct), f"{scores.mean():.2f}")


PARTS = {
    "plain": (plain, 40),
    "pod": (pod, 200),
    "density": (density, 10),
    "studies": (studies, 12),
}


def main() -> None:
    given = options(__doc__, parts=list(PARTS), first=1000, draws=0, jobs=2)
    with workers(given.jobs) as pool:
        for part, draws in map(PARTS.__getitem__, given.parts):
            part(pool, range(given.first, given.first + (given.draws or draws)))


if __name__ == "__main__":
    main()
