"""Surveys of one setting at several values of its held inputs, all on the same points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError, check_choice
from gprisk.numerics.arguments import as_tensor
from gprisk.risk.events.responses import Surrogate
from gprisk.risk.sampling.integrator import FEW, PILOT, SAMPLERS, TOLERANCE, Integrator
from gprisk.risk.sampling.problem import RiskProblem

MAX_GRID = 10_000


def as_grid(grid: Any, device: torch.device) -> Tensor:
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
    return [problem.holding(value) for value in grid.tolist()]


def scan(
    problems: Sequence[RiskProblem], sampler: str, samples: int, seed: int, least: float = FEW
) -> Iterator[Integrator]:
    """Yield a survey of each setting. They share their plain points and their screening."""
    check_choice("sampler", sampler, SAMPLERS)
    first = Integrator.plain(problems[0], seed, screened=False)
    judge = first.judge
    if samples * len(problems) > 2 * PILOT:
        values = first.source.block(0, -(-PILOT // len(problems))).values
        judge = judge.screened(TOLERANCE, torch.cat([each.arranged(values) for each in problems]))
    for problem in problems:
        yield Integrator(problem, first.source, judge, seed).suited(sampler, samples, least)


def beyond_the_runs(problem: RiskProblem, grids: Mapping[str, Tensor]) -> Iterator[str]:
    """Warn of each input whose grid reaches far past its runs."""
    if not isinstance(problem.response, Surrogate):
        return
    for name, grid in grids.items():
        least, most = problem.runs_of(name).aminmax()
        if grid.min() < least - (most - least) / 4 or grid.max() > most + (most - least) / 4:
            yield (
                f'The grid of "{name}" spans {grid.min():.4g} to {grid.max():.4g}, and its runs '
                f"only {least:.4g} to {most:.4g}. The result is an extrapolation beyond them."
            )
