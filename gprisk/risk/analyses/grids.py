"""A grid of values at which one input is held."""

from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.numerics.arguments import as_tensor
from gprisk.risk.events.problem import RiskProblem

MAX_GRID = 10_000


def as_grid(grid: Any, device: torch.device) -> Tensor:
    """Return a user's grid as a vector, if its values are finite and strictly rise or fall."""
    values = torch.atleast_1d(as_tensor(grid, "grid", device=device)).detach()
    steps = values.diff().sign() if values.dim() == 1 else values
    in_order = values.dim() == 1 and bool((steps > 0).all() or (steps < 0).all())
    if not (in_order and 0 < len(values) <= MAX_GRID and values.isfinite().all()):
        raise InputError(
            f"grid is not a list of up to {MAX_GRID:,} different finite values in order. "
            "Give one such as np.linspace(1, 5, 20)."
        )
    return values


def along_grid(problem: RiskProblem, grid: Tensor) -> list[RiskProblem]:
    """Return the problem with its one held input at each value of the grid."""
    (name,) = problem.held
    if (
        name in problem.labels
        or problem.columns.index(len(problem.inputs.names)) in problem.model.categories
    ):
        raise InputError(
            f'along: "{name}" is a category, so there is no curve along it. For the risk at each '
            "of its levels, see `given_level` of gprisk.pli."
        )
    return [problem.holding(value) for value in grid.tolist()]
