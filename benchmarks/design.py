"""Design for yield: studies for a goal, designs from too few runs, ngspice, and a BoTorch loop.

Every design is judged by its true risk. The part "sizing" needs ngspice.
"""

import json
import re
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import gprisk
from benchmarks.design_in_botorch import botorch_design
from benchmarks.design_problems import DESIGNS, KINDS, DesignProblem, drawn
from benchmarks.harness import header, options, row, workers
from gprisk.study.commands.example import write_example

MOST_RUNS, SLACK = 150, 1.05
TOO_FEW = {"youn_choi": (8, 12), "short_column": (15, 25), "side_impact": (20, 35)}
SIZING_AREA, SIZING_TARGET, SIZING_RUNS = 11.44, 1e-3, 1024


class Outcome(NamedTuple):
    runs: int
    is_feasible: bool  # as the method says
    excess: float  # of the cost over the best, as a share
    risk: float  # the true one, over the target
    seconds: float


def problem_of(name: str, seed: int) -> DesignProblem:
    return DESIGNS[name] if name in DESIGNS else drawn(name, seed)


def judged(
    problem: DesignProblem, point: dict[str, float], is_feasible: bool, runs: int, start: float
) -> Outcome:
    seconds, goal = time.perf_counter() - start, problem.goal
    excess = goal.cost(point) / problem.least_cost() - 1
    return Outcome(runs, is_feasible, excess, problem.true_risk(point) / goal.max_risk, seconds)


def studied(name: str, batch: int, seed: int) -> Outcome:
    problem, start = problem_of(name, seed), time.perf_counter()
    study = gprisk.Study(problem.inputs, problem.specs, goal=problem.goal, seed=seed)
    study.run(problem.g, max_runs=MOST_RUNS if name in DESIGNS else 100, batch=batch)
    return judged(problem, study.optimum.point, study.optimum.feasible, len(study.X), start)


def from_a_table(name: str, runs: int, seed: int) -> Outcome:
    """Optimise on a fixed design over the bounds and the laws."""
    problem, start = problem_of(name, seed), time.perf_counter()
    bounds = {
        k: stats.uniform(low, high - low) for k, (low, high) in problem.goal.variables.items()
    }
    X = problem.inputs.with_laws(bounds).design(runs, seed=seed).numpy()
    model = gprisk.fit(X, problem.g(X), seed=seed)
    best = gprisk.optimize_design(model, problem.inputs, problem.specs, problem.goal, seed=seed)
    return judged(problem, best.point, best.feasible, runs, start)


def in_botorch(each: tuple[int, int]) -> Outcome:
    (runs, seed), problem, start = each, DESIGNS["youn_choi"], time.perf_counter()
    return judged(problem, *botorch_design(problem, runs, seed), runs, start)


def sizing(seed: int) -> Outcome:
    """Run the example's study, and then simulate its design's parts directly."""
    with tempfile.TemporaryDirectory() as folder:
        study, start = write_example("sizing", Path(folder)), time.perf_counter()
        command = [sys.executable, "-m", "gprisk", "run", str(study), "--json", "--seed", str(seed)]
        found = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
        design, seconds = found["design"], time.perf_counter() - start
        risk = simulated_risk(Path(folder), design["point"]) / SIZING_TARGET
    excess = design["cost"] / SIZING_AREA - 1
    return Outcome(found["runs"]["used"], design["feasible"], excess, risk, seconds)


def simulated_risk(folder: Path, point: dict[str, float]) -> float:
    """Return the mirror's risk by directional sampling in ngspice, with no surrogate.

    Along each direction both outputs are simulated at three radii. A parabola through those and
    the nominal run gives the radius of failure, and beyond it lies a known share of the parts.
    """
    template = (folder / "sizing.cir.in").read_text()

    def simulate(z: np.ndarray) -> list[float]:
        values = point | {f"z{at}": x for at, x in enumerate(z.tolist(), 1)}
        (folder / "part.cir").write_text(
            re.sub(r"{{(\w+)}}", lambda x: repr(values[x[1]]), template)
        )
        done = subprocess.run(["ngspice", "-b", "part.cir"], cwd=folder, capture_output=True)
        return [float(x) for x in re.findall(rb"(?m)^(?:err|vgs) = (\S+)", done.stdout)]

    directions = stats.norm.ppf(stats.qmc.Sobol(4, seed=0).random(SIZING_RUNS))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    radii, grid, nominal = np.array([0, 3, 4, 5.5]), np.linspace(0, 8, 16001), simulate(np.zeros(4))
    shares = []
    for direction in directions:
        values = np.array([nominal, *(simulate(radius * direction) for radius in radii[1:])])
        err, vgs = (np.vander(grid, 3) @ np.polyfit(radii, values, 2)).T
        fails = (np.abs(err) > 2) | (vgs > 0.95)
        shares.append(stats.chi(4).sf(grid[fails.argmax()]) * fails.any())
    return float(np.mean(shares))


def summarise(label: str, outcomes: list[Outcome], is_verbose: bool) -> None:
    """Print a row. Costs and risks are those of the designs that were called feasible."""
    for each in outcomes if is_verbose else ():
        print(each)
    runs, is_feasible, excess, risk, seconds = np.array(outcomes).T
    kept = is_feasible > 0
    cells = ["none", "", ""]
    if kept.any():
        cells = [
            f"{(risk[kept] <= SLACK).sum()} of {kept.sum()}",
            f"{np.median(risk[kept]):.2f}, {risk[kept].max():.2f}",
            f"{np.nanmedian(excess[kept]):.2%}, {np.nanmax(excess[kept]):.2%}",
        ]
    counts = f"{np.median(runs):g}, {runs.max():g}", f"{kept.sum()} of {len(kept)}"
    row(label, *counts, *cells, f"{np.median(seconds):.0f}")


def main() -> None:
    parts = ["studies", "botorch", "batches", "drawn", "tables", "sizing"]
    asked = options(__doc__, parts=parts, only=[""], first=1000, seeds=10, jobs=2, verbose=0)
    seeds = range(asked.first, asked.first + asked.seeds)
    fixed, kinds = ([x for x in each if asked.only in ([""], [x])] for each in (DESIGNS, KINDS))
    ends = "median, worst"
    header(
        *("problem", f"runs: {ends}", "called feasible", f"true risk within {SLACK} of the target"),
        *(f"true risk over the target: {ends}", f"cost above the best: {ends}", "seconds"),
    )
    with workers(asked.jobs) as pool:

        def measured(label: str, work: object, over: object = seeds) -> list[Outcome]:
            summarise(label, outcomes := list(pool.map(work, over)), asked.verbose)
            return outcomes

        for name in fixed if "studies" in asked.parts else ():
            ours = measured(f"`{name}`", partial(studied, name, 1))
            if name == "youn_choi" and "botorch" in asked.parts:
                for factor, label in ((1, "the same runs"), (3, "three times the runs")):
                    counts = [factor * each.runs for each in ours]
                    measured(f"BoTorch, {label}", in_botorch, zip(counts, seeds, strict=True))
        for name in fixed if "batches" in asked.parts else ():
            measured(f"`{name}`, in batches of 4", partial(studied, name, 4))
        for kind in kinds if "drawn" in asked.parts else ():
            measured(f"drawn, {kind}", partial(studied, kind, 1))
        for name in [*fixed, *kinds] if "tables" in asked.parts else ():
            for runs in TOO_FEW.get(name, (25,)):
                measured(f"`{name}`, a fixed design", partial(from_a_table, name, runs))
        if "sizing" in asked.parts:
            measured("the mirror, in ngspice", sizing)


if __name__ == "__main__":
    main()
