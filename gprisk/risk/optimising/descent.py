"""A local search under the constraints, for the cheapest design or for the safest."""

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import optimize

from gprisk.risk.optimising.constraints import STEP, Constraints, CountedConstraints
from gprisk.risk.optimising.goal import Box

MOST_STEPS = 40

FIRST_STEP = 0.3
"""The objective is scaled so that the first step crosses at most this share of the box."""

PENALTY = 30.0
"""Of the designs that were tried, one that lies a distance beyond a constraint counts as if it had
gone so many times as far up the objective's slope."""

ON_A_BOUND = 1e-6

Function = Callable[[np.ndarray], np.ndarray]


class Descent(NamedTuple):
    """A search from `start`, which ends once a step is shorter than `tolerance` of the box."""

    constraints: Constraints
    start: np.ndarray
    tolerance: float

    def cheapest(self, offsets: np.ndarray | float = 0.0) -> np.ndarray:
        """Return the cheapest design nearby at which the constraints reach their `offsets`, `C`."""
        constraints, box = self.constraints, self.constraints.designs.box
        unit = (np.linalg.norm(cost_slope(box, self.start)) or 1.0) / FIRST_STEP
        first, sizes = box.cost(self.start), self._sizes()
        return self._solved(
            _Programme(
                lambda x: np.array((box.cost(x) - first) / unit),
                lambda x: cost_slope(box, x) / unit,
                lambda x: (constraints.values(x) - offsets) / sizes,
                lambda x: constraints.slopes(x) / sizes[:, None],
            ),
            self.start,
        )

    def safest(self) -> np.ndarray:
        """Return the design nearby whose lowest constraint is the highest.

        That lowest value is a further unknown, after the design's coordinates.
        """
        constraints, values = self.constraints, self.constraints.values(self.start)
        sizes, lowest = self._sizes(), values.min()
        unit = sizes[values.argmin()]
        rise = np.append(0 * self.start, FIRST_STEP)
        by_lowest = np.full((len(sizes), 1), -unit)
        programme = _Programme(
            lambda x: -rise @ x,
            lambda x: -rise,
            lambda x: (constraints.values(x[:-1]) - lowest - unit * x[-1]) / sizes,
            lambda x: np.hstack([constraints.slopes(x[:-1]), by_lowest]) / sizes[:, None],
        )
        return self._solved(programme, np.append(self.start, 0))

    def _sizes(self) -> np.ndarray:
        """Return the lengths of the gradients, which turn constraints into distances in the box."""
        return np.linalg.norm(self.constraints.slopes(self.start), axis=-1).clip(1)

    def _solved(self, programme: "_Programme", start: np.ndarray) -> np.ndarray:
        count = len(self.start)
        upper = np.append(np.ones(count), np.full(len(start) - count, np.inf))
        lower = np.where(upper == 1, 0, -np.inf)
        has_slopes = not isinstance(self.constraints, CountedConstraints)
        design = programme.solved(start, lower, upper, self.tolerance, has_slopes)[:count]
        return np.where(np.minimum(design, 1 - design) < ON_A_BOUND, design.round(), design)


def cost_slope(box: Box, design: np.ndarray) -> np.ndarray:
    """Return the cost's gradient, `P`, by central differences that stay within the box."""
    steps = np.eye(len(design)) * STEP / 10
    ends = zip((design + steps).clip(0, 1), (design - steps).clip(0, 1), strict=True)
    return np.array([(box.cost(up) - box.cost(down)) / (up - down).sum() for up, down in ends])


class _Settled(Exception):
    """Ends SciPy's iteration, whose own test is too strict for a function with tiny kinks."""


class _Programme(NamedTuple):
    """Minimise the `objective` where all the `constraints` are at least 0."""

    objective: Function
    gradient: Function
    constraints: Function
    jacobian: Function

    def solved(
        self,
        start: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        tolerance: float,
        has_slopes: bool,
    ) -> np.ndarray:
        """Return the best point that SLSQP tries, or without slopes COBYLA."""
        tried: list[tuple[float, np.ndarray]] = []

        def inside(function: Function) -> Function:
            return lambda x: function(x.clip(lower, upper))

        def constraints(x: np.ndarray) -> np.ndarray:
            values = self.constraints(x)
            merit = float(self.objective(x)) - PENALTY * FIRST_STEP * min(values.min(), 0)
            tried.append((merit, x))
            recent = np.array([point for _, point in tried[-4:]])
            if has_slopes and len(tried) > 5 and np.ptp(recent, axis=0).max() < tolerance:
                raise _Settled
            return values

        options: dict = {"constraints": {"type": "ineq", "fun": inside(constraints)}}
        if has_slopes:
            options["constraints"]["jac"] = inside(self.jacobian)
            options |= {"method": "SLSQP", "jac": inside(self.gradient)}
            options["options"] = {"maxiter": MOST_STEPS, "ftol": tolerance / 30}
        else:
            options |= {"method": "COBYLA", "tol": tolerance}
            options["options"] = {"maxiter": 2 * MOST_STEPS * len(start), "rhobeg": 0.05}
        bounds = optimize.Bounds(lower, upper)
        with suppress(_Settled), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            optimize.minimize(inside(self.objective), start, bounds=bounds, **options)
        return min(tried, key=lambda each: each[0])[1]
