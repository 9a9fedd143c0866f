"""Oger, Lesigne and Leduc's Figures 1 to 4: the two fields, and convergence beside brute force."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import gprisk
from benchmarks.harness import SINGLE_FIT, header, options, row, workers
from gprisk.problems import PROBLEMS

RUNS = (10, 20, 30, 60, 100, 300, 1000)
NAMES = ("quadric", "sine", "bell")
SPEC = gprisk.Spec(lower=0)


def both_ways(name: str, device: str, runs: int) -> list[list[float]]:
    """Return the mean and the 90% interval, from the model and from counting its runs."""
    problem = PROBLEMS[name]
    X = problem.sample(RUNS[-1])[:runs]
    y = problem.g(X)
    model = gprisk.fit(X, y, device=device)
    risks = (
        gprisk.failure_risk(model, gprisk.Inputs(problem.inputs), SPEC, samples=2**17),
        gprisk.RiskDistribution.from_count(int((y < 0).sum()), runs),
    )
    return [[risk.mean, *risk.interval(0.9)] for risk in risks]


def chosen_runs(device: str, seed: int) -> list[float]:
    problem = PROBLEMS["bell"]
    study = gprisk.Study(
        gprisk.Inputs(problem.inputs), SPEC, fit_options={"device": device}, seed=seed
    )
    risk = study.run(problem.g, max_runs=1000, batch=33)
    return [risk.mean, *risk.interval(0.9)]


def two_fields(ax) -> None:
    x, y, grid = [-4, -3, -1, 0, 2], [-2, 0, 1, 2, -1], np.linspace(-5, 3, 400)
    for field in ("student", "gaussian"):
        law = gprisk.fit(x, y, kernel="rbf", field=field, noise=0, **SINGLE_FIT).predict(grid)
        ax.fill_between(grid, *law.interval(0.9), alpha=0.3, label=f"{field}, 90%")
    ax.plot(x, y, "ko")
    ax.set_title("Figure 1: five runs")
    ax.legend()


def cell(figures: list[float]) -> str:
    return "{:.3g} ({:.3g} to {:.3g})".format(*figures)


def main() -> None:
    given = options(__doc__, folder="docs/images", studies=4, jobs=2)
    figure = Figure((9, 6.4), layout="constrained")
    first, *others = figure.subplots(2, 2).flat
    two_fields(first)
    header("problem", "truth", "runs", "model", "brute force")
    with workers(given.jobs) as pool:
        for number, (name, ax) in enumerate(zip(NAMES, others, strict=True), 2):
            found = np.array(list(pool.map(partial(both_ways, name, given.device), RUNS)))
            for runs, ways in zip(RUNS, found, strict=True):
                row(name, PROBLEMS[name].pf, runs, *map(cell, ways))
            for label, (mean, low, high) in zip(
                ("model", "brute force"), found.transpose(1, 2, 0), strict=True
            ):
                ax.fill_between(RUNS, low, high, alpha=0.25)
                ax.plot(RUNS, mean, marker=".", label=label)
            ax.axhline(PROBLEMS[name].pf, color="black", lw=0.7, label="truth")
            ax.set(xscale="log", xlabel="runs", ylabel="risk", title=f"Figure {number}: {name}")
            ax.set(ylim=(0, 6 * PROBLEMS[name].pf if name == "bell" else 0.5))
            ax.legend()
        figure.savefig(Path(given.folder, "oger.png"), dpi=80)
        header("bell, 1,000 runs chosen by a study: seed", "risk", "error")
        for seed, risk in enumerate(
            pool.map(partial(chosen_runs, given.device), range(given.studies))
        ):
            row(seed, cell(risk), f"{risk[0] / PROBLEMS['bell'].pf - 1:+.1%}")


if __name__ == "__main__":
    main()
