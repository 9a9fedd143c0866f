"""Rare events: the sampler on exact half spaces, and a study of the SRAM with real ngspice."""

import statistics
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from scipy import special, stats

import gprisk
from benchmarks.harness import header, options, row, workers
from benchmarks.studies import settles_at
from gprisk.study.simulator.outputs import extra_outputs

NETLIST = Path(__file__).parents[1] / "examples/sram/sram.cir.in"
SRAM_RISK = 4.51e-5


def half_space(dimension: int, risk: float, seed: int) -> tuple[float, float]:
    inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(dimension)})
    spec = gprisk.Spec(upper=-special.ndtri(risk) * dimension**0.5)
    found = gprisk.failure_risk(
        lambda x: x.sum(1), inputs, spec, sampler="rare", samples=2**15, seed=seed
    )
    return found.mean / risk - 1, found.std / risk


def noise_margin(X: np.ndarray) -> list[float]:
    margins = []
    with tempfile.TemporaryDirectory() as folder:
        for point in X.tolist():
            text = NETLIST.read_text()
            for at, value in enumerate(point, 1):
                text = text.replace(f"{{{{d{at}}}}}", repr(value))
            Path(folder, "sram.cir").write_text(text)
            run = subprocess.run(
                ["ngspice", "-b", "sram.cir"], cwd=folder, capture_output=True, text=True
            )
            found = extra_outputs(run.stdout)
            margins.append(min(found["snm_a"], found["snm_b"]))
    return margins


def sram(runs: int, device: str, seed: int) -> list:
    inputs = gprisk.Inputs({f"d{at}": stats.norm(0, 0.03) for at in range(1, 7)})
    study = gprisk.Study(inputs, gprisk.Spec(lower=0.1), fit_options={"device": device}, seed=seed)
    study.run(noise_margin, max_runs=runs)
    return study.history


def main() -> None:
    given = options(__doc__, parts=["sampler", "sram"], seeds=10, runs=150, jobs=2)
    with workers(given.jobs) as pool:
        if "sampler" in given.parts:
            header("inputs", "risk", "mean error", "scatter", "stated error")
            for dimension, risk in ((d, p) for d in (2, 10, 50) for p in (1e-3, 1e-12)):
                work = partial(half_space, dimension, risk)
                errors, stated = np.array(list(pool.map(work, range(3 * given.seeds)))).T
                bias = f"{errors.mean():+.2%} ± {stats.sem(errors):.2%}"
                row(
                    dimension,
                    f"{risk:.0e}",
                    bias,
                    f"{errors.std(ddof=1):.2%}",
                    f"{stated.mean():.2%}",
                )
        if "sram" in given.parts:
            histories = list(pool.map(partial(sram, given.runs, given.device), range(given.seeds)))
            header(
                "SRAM, min of both margins", "runs until it stays within 15%", "error at the end"
            )
            runs = statistics.median(settles_at(history, SRAM_RISK, 0.15) for history in histories)
            error = statistics.median(
                abs(history[-1].mean / SRAM_RISK - 1) for history in histories
            )
            row(f"median of {given.seeds} seeds", runs, f"{error:.1%}")


if __name__ == "__main__":
    main()
