"""The search for the built-in kernels' best hyperparameters: all starts as one batch."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from gprisk.models.core.blocks import FIRST_BLOCKS, KINK, MINOR
from gprisk.models.core.parameters import FAMILY, FORM, KINKED, RANK, SIDE
from gprisk.models.core.profiles import KERNELS
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.choices import Choices
from gprisk.models.search.descent import descend
from gprisk.models.search.kinks import kinked_forms
from gprisk.models.search.objective import Objective
from gprisk.models.search.structure import simpler_forms
from gprisk.numerics.random_stream import RandomStream

STARTS = ((-0.7, -16.0), (-2.0, -12.0), (-0.7, -4.0))
"""Log length scale and log nugget of a smooth, a wavy and a noisy response."""

SENSITIVE = tuple(map(KERNELS.index, ("matern52", "rbf")))
"""When several families compete, these take all the `STARTS`, and the others only the first."""

FIRST_RUNG = 128
"""Many runs are fitted on nested subsets, the rungs, each three times the last. The first has about
this many runs or more."""

RESTART_UP_TO = 400
"""Up to this many runs, a rung also restarts at short length scales, which a smaller subset may
have been too sparse to show."""

FEW_RUNS = 100
"""Up to this many runs a refit is cheap, and one more run may change which mode is the best."""

KEPT_FORMS = 2
"""So many candidates with a warp or directions go on to the next rung, or to the next fit."""


class WarmStart(NamedTuple):
    """Where the search ended in a fit of fewer runs."""

    candidates: Candidates  # the best of each family, and then those with a warp or directions
    runs: int
    turn: int  # rises by one at each restart, so that they go through all the `STARTS`

    def is_due(self, runs: int, period: int) -> bool:
        """Whether the number of runs has passed a multiple of `period` since that fit."""
        return runs // period > self.runs // period

    def restarts_at(self, runs: int) -> bool:
        """Whether fresh starts join in: at every refit of few runs, and then at every tenth run."""
        return runs <= FEW_RUNS or self.is_due(runs, 10)

    def tries_forms_at(self, runs: int) -> bool:
        """Whether warps and directions are looked for afresh, which costs more than a restart."""
        return runs <= 20 or self.is_due(runs, 3 if runs <= FEW_RUNS else 10)


def search(
    objective: Objective, choices: Choices, seed: int, warm_start: Any = None
) -> tuple[Candidates, Any]:
    """Return the candidates at the end of the search, and the `warm_start` for the next one.

    A warm start is made of plain lists and numbers, so that a journal can keep it as JSON.
    """
    random, runs = RandomStream(seed, "search", objective.points.device), objective.runs
    earlier = _remembered(warm_start, objective, choices)
    if earlier is None:
        turn, (plain, found) = runs, _climb(objective, choices, random)
    else:
        turn = earlier.turn + earlier.restarts_at(runs)
        plain, found = _go_on(objective, choices, earlier._replace(turn=turn), random)
    kept = plain.best_of_each(list(choices.families))
    if found is not None:
        kept += found.best(KEPT_FORMS)
    found = plain if found is None else plain + found
    if (kinked := kinked_forms(objective, found, choices)) is not None:
        found += kinked
        if choices.response == "piecewise":
            has_none = kinked.best().score.isinf().cpu().numpy()
            found = found.where((found.forms[..., SIDE] == KINKED) | has_none)
    if choices.directions == "learned" and found.forms[..., RANK].any():
        found = found.where(found.forms[..., RANK] > 0)
    return found, {
        "forms": kept.forms.tolist(),
        "raw": kept.raw.tolist(),
        "runs": runs,
        "turn": turn,
        "blocks": _block_names(objective),
    }


def _climb(
    objective: Objective, choices: Choices, random: RandomStream
) -> tuple[Candidates, Candidates | None]:
    """Search from fresh starts, on growing subsets of the runs.

    Returns the plain candidates, which have no optional features, and those of `simpler_forms`.
    """
    order, families = random.uniform(objective.runs).argsort(), list(choices.families)
    first, *sizes = _rungs(objective.runs)
    part = objective.part(runs=order[:first]) if sizes else objective
    plain = descend(
        part, starts_at(objective, choices, STARTS[:1]) + _restarts(objective, choices, STARTS[1:])
    )
    found = simpler_forms(part, plain, choices, random)
    for size in sizes:
        part = objective if size == objective.runs else objective.part(runs=order[:size])
        if found is not None:
            bar = torch.inf if choices.directions == "learned" else plain.best().score
            found = descend(part, found.where(found.score < bar).best(KEPT_FORMS))
        plain = plain.best_of_each(families)
        if size <= RESTART_UP_TO:
            plain = descend(part, plain + _restarts(objective, choices, STARTS[1:2]))
        else:
            plain = plain.where(plain.score < plain.best().score + size / 100)
            plain = descend(part, plain.best(3 if size <= 2 * RESTART_UP_TO else 2))
    return plain, found


def _go_on(
    objective: Objective, choices: Choices, earlier: WarmStart, random: RandomStream
) -> tuple[Candidates, Candidates | None]:
    """Return what `_climb` does, from where a fit of fewer runs ended."""
    runs, count, kept = objective.runs, len(choices.families), earlier.candidates
    places = torch.arange(kept.score.shape[1], device=random.device)[None]
    plain = kept.pick(places[:, :count])
    if earlier.restarts_at(runs):
        plain += _restarts(objective, choices, (STARTS[earlier.turn % len(STARTS)],))
    plain = descend(objective, plain)
    if places.shape[1] == count:
        return plain, simpler_forms(objective, plain, choices, random)
    found = descend(objective, kept.pick(places[:, count:]))
    if earlier.tries_forms_at(runs):
        more = simpler_forms(objective, plain, choices, random)
        found = found if more is None else found + more
    return plain, found


def _rungs(runs: int) -> list[int]:
    """Return the rising sizes of the subsets on which to fit. The last is `runs`."""
    return [*_rungs(runs // 3), runs] if runs >= 2.5 * FIRST_RUNG else [runs]


def starts_at(
    objective: Objective, choices: Choices, starts: tuple[tuple[float, float], ...]
) -> Candidates:
    """Return a candidate for each family at each of `starts`, for every problem."""
    layout, shape = objective.layout, (len(objective.points), len(choices.families))
    raw = objective.points.new_tensor(layout.priors[0]).repeat(*shape, len(starts), 1)
    for at, (log_length, log_nugget) in enumerate(starts):
        values = layout.values(raw[:, :, at])
        values["log_length"].fill_(log_length)
        if layout.noise == "fitted":
            values["log_noise"].fill_(log_nugget)
    forms = np.zeros((shape[0], shape[1] * len(starts), len(FORM)), int)
    forms[..., FAMILY] = np.repeat(choices.families, len(starts))
    forms[..., SIDE] = objective.layout.transform in ("log", "boxcox")
    return Candidates(forms, raw.flatten(1, 2), raw.new_zeros(forms.shape[:2]))


def _restarts(
    objective: Objective, choices: Choices, starts: tuple[tuple[float, float], ...]
) -> Candidates:
    """Return `starts_at` for the `SENSITIVE` families alone, or for all if there are none."""
    few = tuple(code for code in choices.families if code in SENSITIVE) or choices.families
    return starts_at(objective, replace(choices, families=few), starts)


def _block_names(objective: Objective) -> list[str]:
    return [block.name for block, _ in objective.layout.places if block is not MINOR]


def _remembered(warm_start: Any, objective: Objective, choices: Choices) -> WarmStart | None:
    """Return the warm start from an earlier `search`, or None if it does not suit this one."""
    if not isinstance(warm_start, dict):
        return None
    # A journal of version 1 may hold only "forms" and "raw".
    runs, fresh = objective.runs, starts_at(objective, choices, STARTS[:1])
    warm_start = {"runs": runs - 1, "turn": runs - 1, "blocks": FIRST_BLOCKS} | warm_start
    forms, raw = np.array(warm_start["forms"]), fresh.raw.new_tensor(warm_start["raw"])
    if warm_start["blocks"] == FIRST_BLOCKS:  # it has no kink, whose place is before the directions
        place = next(place for block, place in objective.layout.places if block is KINK)
        kink = fresh.raw[:1, :1, place].expand(*raw.shape[:2], -1)
        raw = torch.cat([raw[..., : place.start], kink, raw[..., place.start :]], -1)
    elif warm_start["blocks"] != _block_names(objective):
        return None
    missing = fresh.raw.shape[-1] - raw.shape[-1]  # more runs may allow more directions
    if missing < 0 or not np.array_equal(forms[:, : fresh.forms.shape[1]], fresh.forms):
        return None
    raw = torch.nn.functional.pad(raw, (0, missing))
    candidates = Candidates(forms, raw, raw.new_zeros(forms.shape[:2]))
    return WarmStart(candidates, warm_start["runs"], warm_start["turn"])
