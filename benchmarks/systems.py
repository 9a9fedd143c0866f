"""Systems and corners: studies of two published systems, of a current mirror, and of drawn corners.

The part "mirror" needs ngspice.
"""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harder_problems import CASES
from benchmarks.harness import options, workers
from benchmarks.scores import Outcome, outcome_from, outcome_of, table_of
from benchmarks.simulators import Recipe
from gprisk import Spec
from gprisk.study.commands.example import write_example

MIRROR = {"any corner": 0.0296, "ff_hot": 0.0171, "ss_cold": 0.0125, "ff_cold": 0.00455}


def published(name: str, runs: int, is_study: bool, seed: int) -> Outcome:
    laws, simulate, truth, system = CASES[name]
    inputs = gprisk.Inputs(laws)
    if is_study:
        risk = gprisk.Study(inputs, system, seed=seed).run(simulate, max_runs=runs)
    else:
        X = inputs.design(runs, seed=seed).numpy()
        risk = gprisk.failure_risk(gprisk.fit(X, simulate(X), seed=seed), inputs, system, seed=seed)
    return outcome_of(risk, truth, runs)


def drawn(seed: int) -> Outcome:
    """A study of a random response at 3 to 12 corners, each a process and two numbers."""
    recipe = Recipe(seed, (2, 5))
    random, f, dimension = recipe.rng, recipe.smooth(), recipe.dimension
    count, moves = random.integers(3, 13), 0.4 * random.normal(size=(5, dimension))
    settings = np.column_stack([np.arange(count) % 3, random.choice([-1, 0, 1], (count, 2))])

    def simulate(X: np.ndarray) -> np.ndarray:
        x, process, numbers = X[:, :dimension], X[:, dimension].astype(int), X[:, -2:]
        return f(x + moves[process] + numbers @ moves[3:]) * (1 + 0.1 * numbers[:, 0])

    parts = recipe.sample
    each = [simulate(np.hstack([parts, np.tile(row, (len(parts), 1))])) for row in settings]
    limit = np.quantile(np.max(each, 0), 1 - recipe.risk)
    corners = {
        f"corner {at}": {"process": f"p{process}", "supply": supply, "heat": heat}
        for at, (process, supply, heat) in enumerate(settings.tolist())
    }
    inputs = {f"x{at}": stats.norm() for at in range(dimension)}
    study = gprisk.Study(inputs, Spec(upper=limit), corners=corners, seed=seed)
    risk = study.run(simulate, max_runs=150, relative_width=0.2)
    return outcome_of(risk, recipe.risk, len(study.X))


def mirror(seed: int) -> list[Outcome]:
    """Run the example, and judge its joint risk and those of the corners that matter."""
    with tempfile.TemporaryDirectory() as folder:
        command = "-m", "gprisk", "run", write_example("mirror", Path(folder)), f"--seed={seed}"
        done = subprocess.run([sys.executable, *command, "--json"], capture_output=True, check=True)
    record = json.loads(done.stdout)
    risks = (record["corners"].get(name, record)["risk"] for name in MIRROR)
    runs = sum(record["runs"].values())
    pairs = zip(risks, MIRROR.values(), strict=True)
    return [outcome_from(risk["mean"], risk["interval"], truth, runs) for risk, truth in pairs]


PARTS = {
    "three_members": ("`three_members`, a study", partial(published, "three_members", 40, True)),
    "rp60": ("`rp60`, a study", partial(published, "rp60", 30, True)),
    "rp60-fixed": ("`rp60`, fixed runs", partial(published, "rp60", 30, False)),
    "drawn": ("drawn corners, a study", drawn),
}


def main() -> None:
    given = options(__doc__, first=1000, seeds=10, jobs=2, parts=[*PARTS, "mirror"])
    seeds = range(given.first, given.first + given.seeds)
    with workers(given.jobs) as pool:
        chosen = (PARTS[part] for part in given.parts if part in PARTS)
        table_of((name, list(pool.map(work, seeds))) for name, work in chosen)
        if "mirror" in given.parts:
            each = zip(*pool.map(mirror, seeds), strict=True)
            table_of(zip((f"mirror, {name}" for name in MIRROR), each, strict=True))


if __name__ == "__main__":
    main()
