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
from benchmarks.harness import options, workers
from benchmarks.scores import Outcome, outcome_from, outcome_of, table_of
from benchmarks.simulators import Recipe
from gprisk import AtLeast, Spec
from gprisk.study.commands.example import write_example

MIRROR = {"any corner": 0.0296, "ff_hot": 0.0171, "ss_cold": 0.0125, "ff_cold": 0.00455}


def three_members(seed: int) -> Outcome:
    """A parallel system, which fails when all three of its members do."""

    def members(x: np.ndarray) -> np.ndarray:
        a, b = x.T
        wave = 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20
        return np.column_stack([wave, b - 4 - (a + 2) ** 4, b - 2 - (a - 4) ** 3])

    inputs = {"a": stats.norm(1.5, 1), "b": stats.norm(2.5, 1)}
    study = gprisk.Study(inputs, AtLeast(1, Spec(lower=0, output=[0, 1, 2])), seed=seed)
    return outcome_of(study.run(members, max_runs=40), 3.3635e-4, 40)


def rp60(is_study: bool, seed: int) -> Outcome:
    """A member in series with three that share a load, and that carry it on when one has failed."""

    def members(x: np.ndarray) -> np.ndarray:
        strengths, load = x[:, :4], x[:, 4:]
        return np.column_stack([strengths - load, strengths[:, 1:] - load / 2])

    def varied(mean: float, share: float) -> object:
        return stats.lognorm(np.log1p(share**2) ** 0.5, scale=mean / (1 + share**2) ** 0.5)

    laws = [*(varied(mean, 0.1) for mean in (2200, 2100, 2300, 2000)), varied(1200, 0.4)]
    inputs = gprisk.Inputs(dict(zip("abcds", laws, strict=True)))
    a, b, c, d, *shared = (Spec(lower=0, output=at) for at in range(7))
    system = [a, AtLeast(1, [shared, d, [b, c]])]
    if is_study:
        risk = gprisk.Study(inputs, system, seed=seed).run(members, max_runs=30)
    else:
        X = inputs.design(30, seed=seed).numpy()
        risk = gprisk.failure_risk(gprisk.fit(X, members(X), seed=seed), inputs, system, seed=seed)
    return outcome_of(risk, 4.484e-2, 30)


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
    "three_members": ("`three_members`, a study", three_members),
    "rp60": ("`rp60`, a study", partial(rp60, True)),
    "rp60-fixed": ("`rp60`, fixed runs", partial(rp60, False)),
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
