"""`Spec`: the limits on one output within which a part is good."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError, check_choice
from gprisk.numerics.arguments import as_tensor

MISSING = ("unknown", "fail", "pass", "ignore")


@dataclass(frozen=True, repr=False)
class Spec:
    """A part is good when `lower` ≤ y ≤ `upper`. Either limit may be left out.

    `output` is an index or a name, and may be left out when the model has one output. A list
    of them puts the same limits on each, as on the points of a curve.

    `missing` says what becomes of the parts for which the output has no value, if some runs have
    none. "fail" counts them as bad, as when a dead circuit has no delay, and "pass" as good.
    "ignore" predicts a value for them, as suits a crash that has nothing to do with the part.
    "unknown" does the same, with a warning.
    """

    lower: Any = None
    upper: Any = None
    output: Any = field(default=None, kw_only=True)
    missing: str = field(default="unknown", kw_only=True)
    _inverted: bool = field(default=False, kw_only=True)  # an argument, so that `replace` keeps it

    def __post_init__(self) -> None:
        for side, unbounded in (("lower", -math.inf), ("upper", math.inf)):
            object.__setattr__(self, side, _limit(side, getattr(self, side), unbounded))
        check_choice("Spec: missing", self.missing, MISSING)
        if not isinstance(self.output, str) and np.iterable(self.output):
            outputs = tuple(x.item() if hasattr(x, "item") else x for x in self.output)
            if not outputs:
                raise InputError("Spec: output is an empty list. Name at least one output.")
            object.__setattr__(self, "output", outputs)
        if self._inverted and len(self.limits()) < 2:
            raise InputError(
                "Spec.outside: it needs two finite ends. For one, use Spec(lower=...)."
            )
        if not self.limits():
            raise InputError("Spec: it has no limit. Give lower, upper or both.")
        if len(self.limits()) == 2 and torch.as_tensor(self.lower >= self.upper).any():
            raise InputError(
                f"Spec: lower ({self.lower}) is not below upper ({self.upper}). Swap them; "
                "for a part that is good outside an interval, use Spec.outside(a, b)."
            )

    @classmethod
    def outside(cls, a: Any, b: Any, *, output: Any = None, missing: str = "unknown") -> "Spec":
        """Return the spec of a part that is good when y ≤ a or y ≥ b."""
        return cls(a, b, output=output, missing=missing, _inverted=True)

    @property
    def is_outside(self) -> bool:
        """Whether it was made by `outside`."""
        return self._inverted

    def on(self, output: int | str) -> "Spec":
        """Return the same limits on another output."""
        return replace(self, output=output)

    def limits(self) -> list[float | Tensor]:
        """Return the values of y at which a part changes between good and bad."""
        return [limit for limit in (self.lower, self.upper) if limit is not None]

    def fails(self, y: Any) -> Tensor:
        """Return, for each value of the output, whether the part is bad. NaN is no value."""
        y = as_tensor(y, "y")
        lower, upper = (
            torch.as_tensor(unbounded if limit is None else limit, dtype=y.dtype, device=y.device)
            for limit, unbounded in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        fails = (y > lower) & (y < upper) if self._inverted else (y < lower) | (y > upper)
        return fails | y.isnan() if self.missing == "fail" else fails

    def __repr__(self) -> str:
        names = ("", "") if self._inverted else ("lower=", "upper=")
        given = zip((*names, "output="), (self.lower, self.upper, self.output), strict=True)
        arguments = ", ".join(f"{name}{value!r}" for name, value in given if value is not None)
        arguments += "" if self.missing == "unknown" else f", missing={self.missing!r}"
        return f"Spec{'.outside' if self._inverted else ''}({arguments})"


def any_spec(output: int | str | None) -> Spec:
    """Return a spec that no part breaks, to name an output for an analysis that has no limit."""
    return Spec(upper=1e300, output=output, missing="ignore")


def _limit(side: str, value: Any, unbounded: float) -> float | Tensor | None:
    if value is None:
        return None
    limit = as_tensor(value, f"Spec: {side}").detach()
    if not limit.dim() and limit.item() == unbounded:
        return None
    if not limit.isfinite().all():
        raise InputError(f"Spec: {side} is {value}. Give a finite number, or leave it out.")
    return limit if limit.dim() else limit.item()
