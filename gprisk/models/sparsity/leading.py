"""The hyperparameters of one output of many inputs.

The leading inputs get a length scale each, by the usual search. If they leave next to nothing
unexplained, the other inputs are set aside, and what little they do is in the nugget. Otherwise a
rival kernel gives them all a part, and the evidence chooses.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from gprisk.models.core.blocks import MINOR, SET_ASIDE
from gprisk.models.core.kriging import Kriging
from gprisk.models.search.averaging import Average, draws_from
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.choices import Choices
from gprisk.models.search.descent import descend
from gprisk.models.search.modes import STARTS, search, starts_at
from gprisk.models.search.objective import Objective
from gprisk.models.search.pooling import pooled_if_cheaper
from gprisk.models.search.structure import usual_families
from gprisk.models.sparsity.minor import MinorObjective, search_with_minor
from gprisk.models.sparsity.selection import Residuals, likeliest_column, wanted_columns
from gprisk.numerics.random_stream import RandomStream

MOST_LEADING, LEADING_AMONG_MANY = 64, 16
"""If more inputs than the first number pay, they are not few, and only the second number lead."""

ROUNDS, ROUND_RUNS = 4, 800
"""After least squares, inputs are looked for so many times in the residuals of a quick fit, to at
most so many runs."""

LEAST_RUNS = 8
"""Some one of many inputs will explain fewer runs by chance. So none is picked, or set aside."""

UNSEEN = 1e-3
"""No more inputs are looked for once the leave-one-out error is this share of the std."""

NEGLIGIBLE = 0.02
"""Inputs may be set aside, with no rival, if the leave-one-out error is this share of the std.
That takes a fitted nugget to hold what they do. Without one, the error must be `UNSEEN`."""

AMBIGUOUS = 12.0
"""With few runs, noise and the sum of many slight effects look alike. Taking that sum for noise
makes an interval too narrow, so noise must lead by this much deviance."""


@dataclass(frozen=True)
class Leading:
    """One problem, of which the kernel sees only these `inputs`, in rising order."""

    whole: Objective
    inputs: Sequence[int]

    @cached_property
    def columns(self) -> list[int]:
        """Their columns. A category has several."""
        return [at for at, owner in enumerate(self.whole.layout.owners) if owner in self.inputs]

    @property
    def stretch(self) -> float:
        """The usual length of an input among all of them, over that among these alone."""
        return (self.whole.layout.inputs / len(self.inputs)) ** 0.5

    def objective(self, rank: int = 0) -> Objective:
        """Return the problem as if it had no other inputs, with up to `rank` directions."""
        layout = self.whole.layout
        owners = tuple(self.inputs.index(layout.owners[at]) for at in self.columns)
        layout = replace(layout, dimension=len(owners), rank=rank, owners=owners, has_minor=False)
        points = self.whole.points[..., self.columns] * self.stretch
        return replace(self.whole, layout=layout, points=points)

    def among_all(self, own: Objective, raw: Tensor) -> Tensor:
        """Map `... x size` vectors in the layout of `own` to those of the whole problem."""
        layout, values = self.whole.layout, own.layout.values(raw)
        found = raw.new_tensor(layout.priors[0]).repeat(*raw.shape[:-1], 1)
        if not own.layout.has_minor:
            values[MINOR.name] = torch.full_like(found[..., :2], SET_ASIDE)
        for name, place in layout.values(found).items():
            if name == "log_length":  # the inverse squares of two length scales add up
                shared, each = values[MINOR.name][..., :1], values[name] - math.log(self.stretch)
                place.copy_(shared)[..., self.inputs] = -(-2 * each).logaddexp(-2 * shared) / 2
            elif name == "directions":
                place[..., : own.layout.rank, self.columns] = values[name] * self.stretch
            else:
                place.copy_(values[name])
        return found


def draws_among_many(
    choices: Choices, seed: int, whole: Objective, warm_start: Any
) -> tuple[Average, Any]:
    """Return the draws of an objective that has one problem, and the next warm start."""
    leading = Leading(whole, _leading_inputs(whole, choices, seed))
    rank = choices.rank(whole.runs, len(leading.columns), len(leading.inputs))
    own = pooled_if_cheaper(leading.objective(rank))
    is_same = isinstance(warm_start, dict) and warm_start.get("leading") == leading.inputs
    found, next_start = search(own, choices, seed, warm_start if is_same else None)
    if len(leading.inputs) < whole.layout.inputs:
        error, noise = _unexplained(leading.objective(rank), found.best())
        allowed = NEGLIGIBLE if whole.layout.noise == "fitted" else UNSEEN
        if (is_blind := whole.runs < LEAST_RUNS) or error > allowed:
            rival = MinorObjective.of(leading.objective(), whole.points[0])
            modes = search_with_minor(rival, choices)
            if is_blind or modes.score.min() < found.score.min() + AMBIGUOUS * (noise > NEGLIGIBLE):
                own, found = rival, modes
    average = draws_from(own, found, choices.draws(whole.runs, whole.dimension), seed)
    draws = replace(average.draws, raw=leading.among_all(own, average.draws.raw))
    return average._replace(draws=draws), next_start | {"leading": leading.inputs}


def _leading_inputs(whole: Objective, choices: Choices, seed: int) -> list[int]:
    """Return the inputs that get a length scale of their own. Every category is one of them."""
    owners, most = whole.layout.owners, min(MOST_LEADING, max(whole.runs // 3, 1))
    categories = list(dict.fromkeys(owners[whole.layout.inputs :]))
    if whole.runs < LEAST_RUNS:
        return sorted({0, *categories})
    residuals = Residuals.of_trend(whole.basis[0], whole.targets[0])
    found = [owners[at] for at in wanted_columns(whole.points[0], residuals, 2 * most)]
    found = found or [owners[likeliest_column(whole.points[0], residuals)]]
    lots = RandomStream(seed, "leading inputs", whole.points.device).uniform(whole.runs)
    part = whole.part(runs=lots.argsort()[: max(ROUND_RUNS, 2 * whole.basis.shape[-1])])
    for _ in range(ROUNDS):
        if len(found := list(dict.fromkeys(found))) >= most:
            break
        own = Leading(part, sorted({*found, *categories})).objective()
        quick = replace(choices, families=usual_families(choices)[1:])
        kriging = own.kriging(descend(own, starts_at(own, quick, STARTS[::2])).best())
        if _error(kriging) < UNSEEN:
            break
        columns = wanted_columns(part.points[0], Residuals.of_kriging(kriging), most)
        if not (new := [owners[at] for at in columns if owners[at] not in found]):
            break
        found += new
    found = list(dict.fromkeys(found))
    kept = found if len(found) <= most else found[: min(LEADING_AMONG_MANY, most)]
    return sorted({*kept, *categories})


def _error(kriging: Kriging) -> float:
    """Return the root mean square of the leave-one-out errors, for standardised targets."""
    return float((kriging.weights[:, 0] / kriging.precision_diagonal).square().mean().sqrt())


def _unexplained(objective: Objective, best: Candidates) -> tuple[float, float]:
    """Return the leave-one-out error of one candidate, and the std of any noise that it fits."""
    kriging, noise = objective.kriging(best), 0.0
    if objective.layout.noise == "fitted":
        nugget = objective.layout.values(best.raw)["log_noise"].exp()
        noise = float((nugget * objective.kind.variance(kriging, None)).sqrt())
    return _error(kriging), noise
