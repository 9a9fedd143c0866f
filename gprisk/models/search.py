"""The search for the built-in kernels' best hyperparameters: all starts as one batch."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.models.objective import Objective
from gprisk.numerics.draws import Draws
from gprisk.numerics.newton import minimise

STARTS = ((-0.7, -16.0), (-2.0, -12.0), (-0.7, -4.0))
"""Log length scale and log nugget of a smooth, a wavy and a noisy response."""

FIRST_RUNG = 128
"""Many runs are fitted on a ladder of subsets, which starts with at least this many."""

RESTART_UP_TO = 400
"""Up to this many runs, a rung tries fresh starts too: a smaller subset may have missed a wave."""

LEAD = 4.0
"""A candidate that cannot come this near to the best criterion is given up."""


@dataclass(frozen=True)
class Candidates:
    """Hyperparameters and their penalised criterion, `problems x candidates`."""

    families: np.ndarray
    raw: Tensor  # with a last axis for the parameters
    value: Tensor

    def pick(self, chosen: Tensor) -> "Candidates":
        families = np.take_along_axis(self.families, chosen.cpu().numpy(), 1)
        raw = self.raw.take_along_dim(chosen[..., None], 1)
        return Candidates(families, raw, self.value.take_along_dim(chosen, 1))

    def best(self, count: int = 1) -> "Candidates":
        return self.pick(self.value.argsort(dim=1, stable=True)[:, :count])

    def best_of_each_family(self) -> "Candidates":
        """Return one candidate for each family; every problem must hold the same families."""
        codes = torch.from_numpy(self.families).to(self.value.device)
        each = [
            self.value.masked_fill(codes != code, torch.inf)
            for code in np.unique(self.families).tolist()
        ]
        return self.pick(torch.stack(each, 1).argmin(-1))


def search(
    objective: Objective, families: list[int], seed: int, warm_start: Any = None
) -> Candidates:
    """Return the candidates at the end of the search over `families`.

    `warm_start` holds earlier parameters, `problems x families x P`. One fresh start joins it.
    """
    runs, device = objective.targets.shape[-1], objective.targets.device
    codes, raw = _starts(objective, families, (STARTS[runs % len(STARTS)],))
    if np.shape(warm_start) == raw.shape:
        if runs > RESTART_UP_TO // 4 and runs % 10:
            return descend(objective, codes, raw.new_tensor(warm_start))
        return descend(
            objective, np.hstack([codes, codes]), torch.cat([raw.new_tensor(warm_start), raw], 1)
        )
    draws = Draws(seed, "search", device)
    order = draws.uniform(runs).argsort()
    found = None
    for size in _rungs(runs):
        if found is None:
            codes, raw = _starts(objective, families, STARTS)
        elif size <= RESTART_UP_TO:
            found = found.best_of_each_family()
            codes, raw = _starts(objective, families, STARTS[1:2])
            codes, raw = np.hstack([found.families, codes]), torch.cat([found.raw, raw], 1)
        else:
            found = found.best_of_each_family().best(3 if size <= 2 * RESTART_UP_TO else 2)
            codes, raw = found.families, found.raw
        found = descend(objective if size == runs else objective.on_runs(order[:size]), codes, raw)
    assert found is not None
    return found


def descend(objective: Objective, families: np.ndarray, raw: Tensor) -> Candidates:
    """Improve each start, `problems x candidates x P`, while it has a chance to be the best."""
    problems, count = families.shape
    _, _, lower, upper = objective.prior()
    rivals = replace(objective, families=families)
    minima = minimise(rivals, raw.flatten(0, 1), (lower, upper), rivals=count, lead=LEAD)
    return Candidates(families, minima.point.view_as(raw), minima.value.view(problems, count))


def _rungs(runs: int) -> list[int]:
    return [*_rungs(runs // 3), runs] if runs >= 2.5 * FIRST_RUNG else [runs]


def _starts(
    objective: Objective, families: list[int], starts: tuple[tuple[float, float], ...]
) -> tuple[np.ndarray, Tensor]:
    problems = len(objective.targets)
    raw = objective.prior()[0].repeat(problems, len(families), len(starts), 1)
    for at, (log_length, log_nugget) in enumerate(starts):
        raw[:, :, at, :-2] = log_length
        if objective.noise == "fitted":
            raw[:, :, at, -1] = log_nugget
    return np.tile(np.repeat(families, len(starts)), (problems, 1)), raw.flatten(1, 2)
