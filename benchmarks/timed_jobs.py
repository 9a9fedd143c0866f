"""One timed job, in a process of its own. It prints its figures as JSON.

It uses only what the first release has too, so `benchmarks.waits` can run it under either.
"""

import io
import json
import re
import subprocess
import sys
import tempfile
import tomllib
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harness import designed, seconds
from gprisk.cli import main as command_line

CASES = Path(__file__).parent / "cases"
OPAMP = Path(__file__).parents[1] / "examples/opamp/opamp.toml"
STEPS = 4

Figures = dict[str, float]


def command(*arguments: object) -> float:
    def run() -> None:
        try:
            command_line(list(map(str, arguments)))
        except SystemExit as end:
            if end.code:  # the time of a command that failed means nothing
                raise

    with redirect_stdout(io.StringIO()):
        return seconds(run)


def fit_and_risk(seed: int) -> Figures:
    inputs, X, y = designed("oscillator", 50, seed)
    spec = gprisk.Spec(lower=0)
    return {"seconds": seconds(lambda: gprisk.failure_risk(gprisk.fit(X, y), inputs, spec))}


def large_fit(seed: int, name: str) -> Figures:
    (_, X, y), (_, test_X, test_y), models = designed(name, 5000, seed), designed(name, 2000, 1), []
    taken = seconds(lambda: models.append(gprisk.fit(X, y)))
    error = np.std(models[0].predict(test_X).median.numpy() - test_y) / np.std(test_y)
    return {"seconds": taken, "error": float(error)}


def bandgap_step(seed: int) -> Figures:
    """Time single steps of a study, once batches have brought it to about 80 runs."""
    file = tomllib.loads((CASES / "bandgap.toml").read_text())
    template = (CASES / "bandgap.cir.in").read_text()
    laws = {name: stats.norm(x["mean"], x["std"]) for name, x in file["inputs"].items()}
    specs = [gprisk.Spec(**x, output=at) for at, x in enumerate(file["specs"].values())]

    def simulate(point: list[float]) -> list[float]:
        values = dict(zip(laws, point, strict=True))
        netlist = re.sub(r"{{(\w+)}}", lambda x: repr(values[x[1]]), template)
        done = subprocess.run(["ngspice", "-b"], input=netlist, capture_output=True, text=True)
        printed = dict(re.findall(r"(?m)^(\w+) = (\S+)", done.stdout))
        return [float(printed.get(name, "nan")) for name in file["specs"]]

    study = gprisk.Study(gprisk.Inputs(laws), specs, seed=seed)

    def step(count: int = 1) -> None:
        X = study.ask(count)
        study.tell(X, np.array([simulate(point) for point in X.tolist()]))

    for count in (47, 15, 16):
        step(count)
    return {"seconds": float(np.mean([seconds(step) for _ in range(STEPS)]))}


def many_specs(seed: int, count: str) -> Figures:
    lines = [f"runs = {json.dumps(str(CASES / 'many_specs.csv'))}", "[inputs]"]
    lines += [f'{name} = {{ distribution = "normal", mean = 0, std = 1 }}' for name in "abcde"]
    lines += ["[specs]", *(f"y{at} = {{ upper = 3.5 }}" for at in range(int(count)))]
    with tempfile.TemporaryDirectory() as folder:
        (study := Path(folder) / "study.toml").write_text("\n".join(lines))
        return {"seconds": command("assess", study, "--seed", seed)}


def suggest(seed: int, count: str) -> Figures:
    return {"seconds": command("suggest", OPAMP, "-n", count, "--seed", seed)}


def prediction(seed: int, wanted: str) -> Figures:
    """Time `predict` at 500,000 points, and its "mean", "median" or "interval"."""
    inputs, X, y = designed("oscillator", 50, seed)
    model, points = gprisk.fit(X, y), inputs.sample(500_000)

    def work() -> object:
        found = getattr(model.predict(points), wanted)
        return found() if callable(found) else found

    return {"seconds": seconds(work)}


JOBS = fit_and_risk, large_fit, bandgap_step, many_specs, suggest, prediction


def main(job: str, seed: str, *arguments: str) -> None:
    warnings.simplefilter("ignore")
    inputs, X, y = designed("oscillator", 12, 0)  # the first calls load much of torch
    gprisk.failure_risk(gprisk.fit(X, y), inputs, gprisk.Spec(lower=0), samples=1024)
    work: Callable[..., Figures] = {each.__name__: each for each in JOBS}[job]
    print(json.dumps(work(int(seed), *arguments)))


if __name__ == "__main__":
    main(*sys.argv[1:])
