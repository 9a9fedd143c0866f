"""The problems on which the sweep is timed: their laws, their simulators and their specs."""

import re
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import stats

import gprisk
from benchmarks.harder_problems import CASES
from benchmarks.simulators import draw

OPAMP = Path(__file__).parents[1] / "examples/opamp/opamp.cir.in"
OPAMP_NORMALS = {
    "vtn": (0.6, 0.03), "vtp": (0.65, 0.03), "kpn": (120e-6, 6e-6), "kpp": (45e-6, 2.25e-6),
    "cc": (2e-12, 1e-13), "dvt_in": (0, 3e-3), "dvt_mir": (0, 3e-3), "dvt_tail": (0, 5e-3),
}  # fmt: skip
OPAMP_LAWS = {name: stats.norm(*each) for name, each in OPAMP_NORMALS.items()}
OPAMP_LAWS |= {"cl": stats.uniform(4e-12, 2e-12), "ibias": stats.lognorm(0.1, scale=20e-6)}
OPAMP_LIMITS = {"ugf": (9.8e6, np.inf), "pm": (54.5, np.inf), "vos": (-8e-3, 8e-3)}


class SweepProblem(NamedTuple):
    inputs: gprisk.Inputs
    simulate: Callable[[np.ndarray], np.ndarray]  # m x D points to m x outputs
    limits: list[tuple[float, float]]  # each output's lower and upper limit

    @property
    def specs(self) -> list[gprisk.Spec]:
        ends = ([x if np.isfinite(x) else None for x in pair] for pair in self.limits)
        return [gprisk.Spec(low, high, output=at) for at, (low, high) in enumerate(ends)]

    def runs(self, count: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
        X = self.inputs.design(count, seed=seed).numpy()
        return X, self.simulate(X)


@cache
def _opamp_run(point: tuple[float, ...]) -> list[float]:
    values = dict(zip(OPAMP_LAWS, point, strict=True))
    netlist = re.sub(r"{{(\w+)}}", lambda x: repr(values[x[1]]), OPAMP.read_text())
    done = subprocess.run(["ngspice", "-b"], input=netlist, capture_output=True, text=True)
    return [
        float(re.findall(rf"(?m)^{name}\s*=\s*(\S+)", done.stdout)[-1]) for name in OPAMP_LIMITS
    ]


def _opamp(X: np.ndarray) -> np.ndarray:
    return np.array([_opamp_run(tuple(point)) for point in X.tolist()])


def sweep_problem(name: str) -> SweepProblem:
    """Return a reference problem, "opamp", or a draw of the smooth family, as "smooth-1000"."""
    if name == "opamp":
        return SweepProblem(gprisk.Inputs(OPAMP_LAWS), _opamp, list(OPAMP_LIMITS.values()))
    if name.startswith("smooth-"):
        case, random = draw("smooth", int(name.partition("-")[2])), np.random.default_rng(0)
        inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(case.dimension)})
        return SweepProblem(
            inputs, lambda X: case.simulate(X, random)[:, None], [(-np.inf, case.limit)]
        )
    laws, simulate, *_ = CASES[name]
    return SweepProblem(gprisk.Inputs(laws), lambda X: simulate(X)[:, None], [(0, np.inf)])
