"""`Goal`: the design variables, their cost, and the risk that a design may have."""

import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.numerics.arguments import check_count, check_level

MAX_VARIABLES = 100

LEAST_TARGET = 1e-12

DECADES = 20.0
"""A positive variable whose bounds differ by this factor is searched on a logarithmic scale."""

SCANNED, NEARBY = 24, 1e-5
"""The cost is tried at so many values of each variable, and this share of the box from each."""


@dataclass(frozen=True)
class Goal:
    """What makes one design better than another.

    Args:
        variables: The (lower, upper) bounds of each design variable, by name. An input with a law
            has its mean moved, and keeps its shape. One without a law is held at its value.
        cost: Maps a dict of the variables to a number. Without it, the risk is minimised.
        max_risk: The most that a feasible design's risk may be.
        per_spec: Whether `max_risk` holds for each spec by itself, and not for the whole part.
        confidence: How sure the model must be that the risk is at most `max_risk`.

    Example:
        Goal({"w": (1.5, 6), "l": (2, 8)}, lambda d: d["w"] * d["l"], max_risk=1e-3)
    """

    variables: Mapping[str, tuple[float, float]]
    cost: Callable[[dict[str, float]], float] | None = None
    _: KW_ONLY
    max_risk: float | None = None
    per_spec: bool = False
    confidence: float = 0.95

    def __post_init__(self) -> None:
        object.__setattr__(self, "variables", _checked_variables(self.variables))
        object.__setattr__(self, "confidence", check_level("confidence", self.confidence))
        if self.per_spec not in (True, False):
            raise InputError(f"per_spec is {self.per_spec!r}. Give True or False.")
        if self.cost is not None and not callable(self.cost):
            raise InputError(
                f"cost is {self.cost!r}. Give a function of a dict of the variables, such as "
                'lambda d: d["w"] * d["l"].'
            )
        if self.max_risk is None and self.cost is not None:
            raise InputError(
                "Goal: with a cost and no max_risk, the cheapest design wins however often it "
                "fails. Give max_risk, such as 1e-3; or leave out the cost, for the greatest yield."
            )
        if self.max_risk is not None:
            if not isinstance(self.max_risk, numbers.Real) or not LEAST_TARGET <= self.max_risk < 1:
                raise InputError(
                    f"max_risk is {self.max_risk!r}. Give a share of the parts, from "
                    f"{LEAST_TARGET:g} to below 1, such as 1e-3."
                )
            object.__setattr__(self, "max_risk", float(self.max_risk))


def _checked_variables(variables: Any) -> dict[str, tuple[float, float]]:
    is_named = isinstance(variables, Mapping) and all(isinstance(x, str) for x in variables)
    if not is_named or not variables:
        raise InputError('variables: give the bounds of each by its name, as {"w": (1.5, 6)}.')
    check_count("the number of variables", len(variables), most=MAX_VARIABLES)
    checked = {}
    for name, bounds in variables.items():
        try:
            lower, upper = (math.nan, math.nan) if isinstance(bounds, str) else map(float, bounds)
        except (TypeError, ValueError):
            lower = upper = math.nan
        if not 0 < upper - lower < math.inf:
            raise InputError(
                f'variables: "{name}" has the bounds {bounds!r}. Give two finite numbers, the '
                "lower one first. A variable that is fixed belongs among the inputs."
            )
        checked[name] = lower, upper
    return checked


class Box:
    """The designs of a goal as points of the unit cube, each an array of P coordinates."""

    def __init__(self, goal: Goal) -> None:
        self.goal, self.names = goal, list(goal.variables)
        self.lower, self.upper = np.array(list(goal.variables.values())).T
        self.is_log = (self.lower > 0) & (self.upper >= DECADES * self.lower)
        self._ends = self._scaled(self.lower), self._scaled(self.upper)

    def values(self, designs: np.ndarray) -> np.ndarray:
        """Map `... x P` designs to the variables' values. A bound is met exactly."""
        scaled = self._ends[0] + designs * (self._ends[1] - self._ends[0])
        values = np.exp(scaled, out=scaled, where=self.is_log).clip(self.lower, self.upper)
        return np.where(designs <= 0, self.lower, np.where(designs >= 1, self.upper, values))

    def nearest(self, values: np.ndarray) -> np.ndarray:
        """Map `... x P` values to the nearest designs."""
        scaled = self._scaled(values.clip(self.lower, self.upper))
        return (scaled - self._ends[0]) / (self._ends[1] - self._ends[0])

    def point(self, design: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, self.values(design).tolist(), strict=True))

    def cost(self, design: np.ndarray) -> float:
        """Return the cost of one design, which is 0 if the goal has none."""
        if self.goal.cost is None:
            return 0.0
        try:
            cost = float(self.goal.cost(self.point(design)))
        except InputError:
            raise
        except (ArithmeticError, LookupError, TypeError, ValueError, AttributeError) as error:
            cause = f"{type(error).__name__}: {error}"
        else:
            if math.isfinite(cost):
                return cost
            cause = f"it is {cost}"
        raise InputError(
            f"cost: there is none at {self.point(design)} ({cause}). It is given that dict, and "
            "must return a finite number for any design within the bounds."
        )

    def trial_costs(self) -> list[float]:
        """Return the cost of a few fixed designs. They show a faulty cost, or a changed one."""
        shares = np.arange(1, 6)[:, None] * np.sqrt(np.arange(len(self.names)) + 1.9) % 1
        return [self.cost(design) for design in (0 * shares[0], *shares, 0 * shares[0] + 1)]

    def check_cost(self) -> None:
        """Refuse a cost that changes with some variable mostly in steps, as a rounded one does."""
        self.trial_costs()
        places = (np.arange(SCANNED) + 0.382) / SCANNED
        for name, axis in zip(self.names, np.eye(len(self.names)), strict=True):
            here, near = (
                np.array([self.cost(np.where(axis, x, 0.618)) for x in places + step])
                for step in (0, NEARBY)
            )
            changes, is_flat = np.diff(here) != 0, here == near
            if 2 * (changes & is_flat[:-1] & is_flat[1:]).sum() > changes.sum():
                raise InputError(
                    f'cost: it changes with "{name}" only in steps, so the search has no slope to '
                    "follow. Leave out any rounding, and round the design afterwards; or optimise "
                    "within each step by itself."
                )

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        return np.log(values, out=values.astype(float), where=self.is_log)
