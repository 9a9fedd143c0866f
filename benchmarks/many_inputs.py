"""Hundreds of inputs, of which few matter, or all, or a few and then a long tail.

The part "column" needs ngspice, and the circuit and the device models in `../shared`.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harder_problems import CASES
from benchmarks.harness import options, workers
from benchmarks.scores import Outcome, outcome_from, outcome_of, table_of
from benchmarks.simulators import Recipe
from gprisk.problems import PROBLEMS

SHARED = Path(__file__).parents[2] / "shared"
COLUMN = """\
[inputs]
pd = { distribution = "normal", mean = 0, std = 0.018, unit = "V", count = 192 }
pu = { distribution = "normal", mean = 0, std = 0.023, unit = "V", count = 192 }
ax = { distribution = "normal", mean = 0, std = 0.022, unit = "V", count = 192 }
process = "typical"
temp = 27
vdd = 3.3

[specs]
td = { upper = 438e-12, unit = "s" }

[simulator]
command = ["ngspice", "-b", "column.cir"]
templates = ["column.cir.in"]
files = ["design.ngspice", "sm141064.ngspice"]
"""


def judged(
    laws: list[Any],
    simulate: Callable[..., np.ndarray],
    limit: float,
    truth: float,
    runs: int,
    seed: int,
    is_random: bool = False,
) -> Outcome:
    """Fit a design, or random runs, and judge the risk that the output exceeds the limit."""
    inputs = gprisk.Inputs({f"x{at}": law for at, law in enumerate(laws)})
    X = inputs.design(runs, seed=seed)
    if is_random:
        X = inputs.from_normal(X.new_tensor(np.random.default_rng(seed).standard_normal(X.shape)))
    model = gprisk.fit(X, simulate(X.numpy()), seed=seed)
    risk = gprisk.failure_risk(model, inputs, gprisk.Spec(upper=limit), seed=seed)
    return outcome_of(risk, truth, runs)


def published(name: str, runs: int, seed: int, is_random: bool = False) -> Outcome:
    laws, simulate, truth, _ = CASES[name]
    return judged([*laws.values()], lambda x: -simulate(x), 0, truth, runs, seed, is_random)


def drawn(kind: str, seed: int) -> Outcome:
    """A curved response of 2 to 6 inputs among 50 to 500, from 100 to 200 runs.

    The others do nothing ("few"), or add slight linear effects that fall off as a power ("tail"),
    or that are all alike and together as large as the few ("all"). With "noisy" they do nothing,
    and the runs have noise. Each of the last three adds a normal term, which gives the true risk.
    """
    recipe = Recipe(seed)
    random, f, few = recipe.rng, recipe.smooth(), recipe.dimension
    count, runs = int(50 * 10 ** random.uniform()), int(random.integers(100, 201))
    order, slopes = random.permutation(count), random.standard_normal(count - few)
    slopes /= np.arange(1, len(slopes) + 1) ** (kind == "tail")
    size = {"few": 0, "tail": 0.3, "all": 1, "noisy": 0.3}[kind]
    slopes *= size / np.linalg.norm(slopes)

    def simulate(x: np.ndarray) -> np.ndarray:
        rest = (
            size * random.standard_normal(len(x)) if kind == "noisy" else x[:, order[few:]] @ slopes
        )
        return f(x[:, order[:few]]) + rest

    values = f(recipe.sample)
    limit = np.quantile(values + size * random.standard_normal(len(values)), 1 - recipe.risk)
    truth = stats.norm.sf(limit, values, size + 1e-12).mean()
    return judged([stats.norm()] * count, simulate, float(limit), truth, runs, seed)


def hidden(name: str, seed: int) -> Outcome:
    """Run a study of a reference problem whose inputs are among 200, until it stops."""
    problem = PROBLEMS[name]
    own = len(problem.inputs)
    idle = dict.fromkeys((f"idle{at}" for at in range(200 - own)), stats.norm())
    study = gprisk.Study(gprisk.Inputs(problem.inputs | idle), gprisk.Spec(0), seed=seed)
    risk = study.run(lambda x: problem.g(x[:, :own]), max_runs=200, relative_width=0.2, batch=4)
    return outcome_of(risk, problem.pf, study.history[-1].runs)


def column(seed: int) -> Outcome:
    """Run the study of an SRAM read column, which has 576 inputs."""
    with tempfile.TemporaryDirectory() as folder:
        for path in [SHARED / "circuits/column.cir.in", *(SHARED / "data/gf180").glob("*.ngspice")]:
            shutil.copy(path, folder)
        (study := Path(folder, "column.toml")).write_text(COLUMN)
        command = sys.executable, "-m", "gprisk", "run", study, f"--seed={seed}", "--json"
        record = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    risk, runs = record["risk"], sum(record["runs"].values())
    return outcome_from(risk["mean"], risk["interval"], 1.98e-5, runs)


PARTS = {
    "rp63": partial(published, "rp63", 400),
    "rp63-150": partial(published, "rp63", 150),
    "rp63-150-random": partial(published, "rp63", 150, is_random=True),
    "rp63-80": partial(published, "rp63", 80),
    "long_sum": partial(published, "long_sum", 1300),
    **{kind: partial(drawn, kind) for kind in ("few", "tail", "all", "noisy")},
    **{name: partial(hidden, name) for name in ("four_branch", "oscillator")},
    "column": column,
}


def main() -> None:
    given = options(__doc__, first=1000, seeds=10, jobs=2, parts=[*PARTS])
    seeds = range(given.first, given.first + given.seeds)
    with workers(given.jobs) as pool:
        table_of((part, list(pool.map(PARTS[part], seeds))) for part in given.parts)


if __name__ == "__main__":
    main()
