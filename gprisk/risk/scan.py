"""Surveys of one setting at several values of its held inputs, all on the same points."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError, check_choice
from gprisk.numerics.arguments import as_tensor
from gprisk.risk.responses import Surrogate
from gprisk.risk.setting import Setting
from gprisk.risk.survey import FEW, PILOT, SAMPLERS, TOLERANCE, Survey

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


def along_grid(setting: Setting, grid: Tensor) -> list[Setting]:
    return [setting.holding(value) for value in grid.tolist()]


def scan(
    settings: Sequence[Setting], sampler: str, samples: int, seed: int, least: float = FEW
) -> Iterator[Survey]:
    """Yield a survey of each setting. They share their plain points and their screening."""
    check_choice("sampler", sampler, SAMPLERS)
    first = Survey.plain(settings[0], seed, screened=False)
    judge = first.judge
    if samples * len(settings) > 2 * PILOT:
        values = first.source.block(0, -(-PILOT // len(settings))).values
        judge = judge.screened(TOLERANCE, torch.cat([each.arranged(values) for each in settings]))
    for setting in settings:
        yield Survey(setting, first.source, judge, seed).suited(sampler, samples, least)


def beyond_the_runs(setting: Setting, grids: Mapping[str, Tensor]) -> Iterator[str]:
    """Warn of each input whose grid reaches far past its runs."""
    if not isinstance(setting.response, Surrogate):
        return
    for name, grid in grids.items():
        least, most = setting.runs_of(name).aminmax()
        if grid.min() < least - (most - least) / 4 or grid.max() > most + (most - least) / 4:
            yield (
                f'The grid of "{name}" spans {grid.min():.4g} to {grid.max():.4g}, and its runs '
                f"only {least:.4g} to {most:.4g}. The result is an extrapolation beyond them."
            )
