"""When a refit of a long study may skip the closer look for jumps, strays and scatter.

A look that finds nothing can cost ten times the smooth fit, and a few more runs seldom change what
it finds. So a warm start ends in a mark of the runs in which the last look found nothing.
"""

import math
from typing import Any, NamedTuple, Self

import torch

from gprisk.models.discovery.screening import Misfit
from gprisk.models.process.model import StudentProcess
from gprisk.models.search.modes import FEW_RUNS

GROWTH = 1.2
"""The look is repeated once the runs have grown by this factor."""

GROSS = 5.0
"""It is repeated at once if a new run surprises the smooth fit, and is missed by so many times the
root mean square of the earlier runs' leave-one-out errors."""

KEY = "plain"


class Look(NamedTuple):
    """The runs in which a look found nothing."""

    runs: int
    total: float  # of their values. A run that ends late takes a place among them, and changes it.

    @classmethod
    def at(cls, smooth: StudentProcess, runs: int | None = None) -> Self:
        """Return the look at the model's first `runs`, or at all of them."""
        Y = smooth.train_Y[:runs]
        return cls(len(Y), math.fsum(Y.flatten().tolist()))

    @torch.no_grad()
    def stands_for(self, smooth: StudentProcess) -> bool:
        """Whether it need not be repeated for this fit, of the same runs and a few more."""
        runs = self.runs
        if not runs < len(smooth.train_X) < GROWTH * runs or self.at(smooth, runs) != self:
            return False
        field = smooth.field()
        squares = (field.weights[..., None] * (field.targets - field.left_out()[1]) ** 2).sum(-2)
        is_gross = squares > GROSS**2 * squares[..., :runs].mean(-1, keepdim=True)
        return not (is_gross & Misfit.of(field).is_surprise)[..., runs:].any()


def unmarked(warm_start: Any) -> tuple[Any, Look | None]:
    """Return the warm start of the smooth fit, and the last look if it found nothing."""
    last = warm_start[-1] if isinstance(warm_start, list) and warm_start else None
    if isinstance(last, dict) and KEY in last:
        return warm_start[:-1], Look(*last[KEY])
    return warm_start, None


def marked(warm_start: Any, look: Look) -> Any:
    """Return the warm start that says that this look found nothing."""
    is_long = look.runs > FEW_RUNS and isinstance(warm_start, list)
    return [*warm_start, {KEY: list(look)}] if is_long else warm_start
