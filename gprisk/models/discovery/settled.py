"""When a refit of a long study may skip the closer look for jumps, strays and scatter.

A look that finds nothing can cost ten times the smooth fit, and a few more runs seldom change what
it finds. So a warm start ends in the number of runs at which the last look found nothing.
"""

from typing import Any

import torch

from gprisk.models.discovery.screening import Misfit
from gprisk.models.process.model import StudentProcess
from gprisk.models.search.modes import FEW_RUNS

GROWTH = 1.2
"""The look is repeated once the runs have grown by this factor."""

GROSS = 5.0
"""It is repeated at once if a new run surprises the smooth fit, and is missed by so many times the
root mean square of the earlier runs' leave-one-out errors."""

KEY = "plain_at"


def unmarked(warm_start: Any) -> tuple[Any, int | None]:
    """Return the warm start of the smooth fit, and the runs of a last look that found nothing."""
    last = warm_start[-1] if isinstance(warm_start, list) and warm_start else None
    if isinstance(last, dict) and KEY in last:
        return warm_start[:-1], last[KEY]
    return warm_start, None


def marked(warm_start: Any, runs: int) -> Any:
    """Return the warm start that says that a look at so many runs found nothing."""
    is_long = runs > FEW_RUNS and isinstance(warm_start, list)
    return [*warm_start, {KEY: runs}] if is_long else warm_start


@torch.no_grad()
def is_settled(smooth: StudentProcess, plain_at: int) -> bool:
    """Whether a look that found nothing in the first `plain_at` runs still stands."""
    if not plain_at < len(smooth.train_X) < GROWTH * plain_at:
        return False
    field = smooth.field()
    squares = (field.weights[..., None] * (field.targets - field.left_out()[1]).square()).sum(-2)
    is_gross = squares > GROSS**2 * squares[..., :plain_at].mean(-1, keepdim=True)
    return not (is_gross & Misfit.of(field).is_surprise)[..., plain_at:].any()
