"""Problems of design under a limit on the risk, each with the means to judge a design.

An output below 0 fails. The three fixed ones are Youn and Choi's three curves, the short column and
the side impact of a car. Their best designs were worked out for the true risk, and not by FORM.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

import gprisk
from gprisk.problems import lognormal

N = stats.norm


@dataclass(frozen=True)
class DesignProblem:
    """`g` maps runs to `m x specs` values. Their columns are the laws', then the held variables."""

    laws: dict[str, Any]
    g: Callable[[np.ndarray], np.ndarray]
    goal: gprisk.Goal
    best_cost: float | None = None
    correlation: Any = None

    @property
    def inputs(self) -> gprisk.Inputs:
        return gprisk.Inputs(self.laws, correlation=self.correlation)

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.laws, *self.goal.variables]))

    @property
    def specs(self) -> list[gprisk.Spec]:
        count = self.g(np.ones((1, len(self.names)))).shape[1]
        return [gprisk.Spec(lower=0, output=at) for at in range(count)]

    def parts(self, point: dict[str, float], count: int, seed: int = 0) -> np.ndarray:
        """Return Sobol points of one design, by SciPy alone."""
        z = N.ppf(stats.qmc.Sobol(len(self.laws), seed=seed).random(count).clip(1e-12))
        if self.correlation is not None:
            z = z @ np.linalg.cholesky(self.correlation).T
        columns = {name: np.full(count, value) for name, value in point.items()}
        for (name, law), scores in zip(self.laws.items(), z.T, strict=True):
            shift = point[name] - law.mean() if name in point else 0
            columns[name] = law.ppf(N.cdf(scores)) + shift
        return np.column_stack([columns[name] for name in self.names])

    def true_risk(self, point: dict[str, float]) -> float:
        fails = self.g(self.parts(point, 2**21)) < 0
        return float(fails.mean(0).max() if self.goal.per_spec else fails.any(1).mean())

    def least_cost(self) -> float:
        """Return the best cost; if none is known, that which the exact function leads to."""
        if self.best_cost is not None:
            return self.best_cost
        best = gprisk.optimize_design(self.g, self.inputs, self.specs, self.goal)
        return best.cost if best.feasible and best.cost is not None else np.nan


def three_curves(x: np.ndarray) -> np.ndarray:
    a, b = x.T
    bowl = (a + b - 5) ** 2 / 30 + (a - b - 12) ** 2 / 120
    return np.column_stack([a**2 * b / 20, bowl, 80 / (a**2 + 8 * b + 5)]) - 1


def short_column(x: np.ndarray) -> np.ndarray:
    load, moment, strength, b, h = x.T
    return (1 - 4 * moment / (b * h**2 * strength) - (load / (b * h * strength)) ** 2)[:, None]


def side_impact(x: np.ndarray) -> np.ndarray:
    a, b, c, d, e, f, g, p, q, u, v = x.T
    return np.column_stack([
        1 - (1.16 - .3717*b*d - .00931*b*u - .484*c*q + .01343*f*u),
        32 - (28.98 + 3.818*c - 4.2*a*b + .0207*e*u + 6.63*f*q - 7.7*g*p + .32*q*u),
        32 - (33.86 + 2.95*c + .1792*u - 5.057*a*b - 11*b*p - .0215*e*u - 9.98*g*p + 22*p*q),
        32 - (46.36 - 9.9*b - 12.9*a*p + .1107*c*u),
        .32 - (.261 - .0159*a*b - .188*a*p - .019*b*g + .0144*c*e + .0008757*e*u + .08045*f*q
               + .00139*p*v + .00001575*u*v),
        .32 - (.214 + .00817*e - .131*a*p - .0704*a*q + .03099*b*f - .018*b*g + .0208*c*p + .121*c*q
               - .00364*e*f + .0007715*e*u - .0005354*f*u + .00121*p*v),
        .32 - (.74 - .61*b - .163*c*p + .001232*c*u - .166*g*q + .227*b**2),
        4.01 - (4.72 - .5*d - .19*b*c - .0122*d*u + .009325*f*u + .000191*v**2),
        9.9 - (10.58 - .674*a*b - 1.95*b*p + .02054*c*u - .0198*d*u + .028*f*u),
        15.69 - (16.45 - .489*c*g - .843*e*f + .0432*q*u - .0556*q*v - .000786*v**2),
    ])  # fmt: skip


def weight(sizes: dict[str, float]) -> float:
    return 1.98 + float(np.dot(list(sizes.values()), [4.9, 6.67, 6.98, 4.01, 1.78, 0, 2.73]))


def total(sizes: dict[str, float]) -> float:
    return sum(sizes.values())


def area(sizes: dict[str, float]) -> float:
    return sizes["b"] * sizes["h"]


PANELS = {"a": (0.5, 1.5), "b": (1.1, 1.35), "c": (0.5, 1.5), "d": (1, 1.5)}
PANELS |= {"e": (0.875, 2.625), "f": (0.9, 1.2), "g": (0.4, 1.2)}

DESIGNS = {
    "youn_choi": DesignProblem(
        {"a": N(5, 0.3), "b": N(5, 0.3)},
        three_curves,
        gprisk.Goal({"a": (1, 10), "b": (1, 10)}, total, max_risk=N.sf(3), per_spec=True),
        3.4539 + 3.2750,
    ),
    "short_column": DesignProblem(
        {"load": N(500, 100), "moment": N(2000, 400), "strength": lognormal(5, 0.5)},
        short_column,
        gprisk.Goal({"b": (5, 15), "h": (15, 25)}, area, max_risk=N.sf(2.5)),
        8.648 * 25,
        [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]],
    ),
    "side_impact": DesignProblem(
        dict.fromkeys(PANELS, N(1, 0.03))
        | {"p": N(0.345, 0.006), "q": N(0.192, 0.006), "u": N(0, 10), "v": N(0, 10)},
        side_impact,
        gprisk.Goal(PANELS, weight, max_risk=0.1),
        weight(dict(zip(PANELS, [0.5, 1.35, 0.5, 1.402, 0.875, 1.2, 0.4], strict=True))),
    ),
}

KINDS = {"smooth": 0.0, "wavy": 0.25, "jump": 0.0}
"""The kinds of drawn problem, with the height of the ripples on each one's capacities."""


def drawn(kind: str, seed: int) -> DesignProblem:
    """Return a random problem: one to three capacities that grow with the sizes, under loads.

    "wavy" has ripples that make several local optima. In "jump", a capacity drops by a third
    beyond a plane that passes near the middle of the designs.
    """
    random = np.random.default_rng([seed, list(KINDS).index(kind)])
    sizes, loads, specs = random.integers([2, 1, 1], [4, 4, 4])
    moved = int(random.integers(0, sizes + 1))
    laws = {f"z{at}": N() for at in range(loads)} | {f"s{at}": N(2, 0.06) for at in range(moved)}
    powers = random.dirichlet(np.ones(sizes), specs) * random.uniform(1, 2, (specs, 1))
    slopes = random.normal(size=(specs, loads)) * 0.12 / loads**0.5
    bends, levels = random.normal(size=specs) * 0.01, random.uniform(0.45, 0.7, specs)
    waves, phases = random.normal(size=(specs, sizes)) * 2, random.uniform(0, 6.3, specs)
    plane, prices = random.normal(size=sizes + loads), random.uniform(0.5, 2, sizes)

    def g(x: np.ndarray) -> np.ndarray:
        z, s = x[:, :loads], x[:, loads:].clip(0.05) / 2
        capacity = np.exp(np.log(s) @ powers.T + KINDS[kind] * np.sin(2 * s @ waves.T + phases))
        if kind == "jump":
            capacity[:, 0] *= np.where(np.hstack([0.3 * z, 3 * (s - 1)]) @ plane > 0.5, 2 / 3, 1)
        return capacity - levels * np.exp(z @ slopes.T + bends * z[:, :1] ** 2)

    goal = gprisk.Goal(
        {f"s{at}": (1, 4) for at in range(sizes)},
        lambda point: float(prices @ list(point.values())),
        max_risk=float(10 ** random.uniform(-3.5, -1.5)),
        per_spec=bool(random.integers(2)),
    )
    return DesignProblem(laws, g, goal)
