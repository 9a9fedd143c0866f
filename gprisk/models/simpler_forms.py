"""Looking for a form in which the response is simpler: transformed, or along other directions."""

from functools import reduce
from operator import add

import torch
from torch import Tensor

from gprisk.models.candidates import FAMILY, RANK, SIDE, Candidates, Parameters
from gprisk.models.choices import Choices
from gprisk.models.descent import descend
from gprisk.models.objective import Objective
from gprisk.models.profiles import KERNELS
from gprisk.models.ridges import active_directions, smoothest_direction
from gprisk.numerics.draws import Draws

RBF, MATERN = KERNELS.index("rbf"), KERNELS.index("matern52")
NEAR = 6.0
"""A form whose score comes this near to the plain one's is pursued."""

MOST_RUNS, SUBSET = 160, 128
"""Forms are looked for among a subset of many runs."""

LEAST_RUNS_TO_TRANSFORM = 10


def simpler_forms(
    objective: Objective, plain: Candidates, choices: Choices, draws: Draws
) -> Candidates | None:
    """Return candidates with a transform or directions, given the best `plain` ones."""
    rank = (plain.raw.shape[-1] - 4) // objective.dimension - 1
    curved = objective.transform == "auto" and objective.runs >= LEAST_RUNS_TO_TRANSFORM
    if not rank and not curved:
        return None
    bar = plain.best().score + (torch.inf if choices.directions == "learned" else NEAR)
    if objective.runs > MOST_RUNS:
        part = objective.part(runs=draws.uniform(objective.runs).argsort()[:SUBSET])
        plain = descend(part, plain.best_of_each(list(choices.families)))
        found = simpler_forms(part, plain, choices, draws)
        assert found is not None
        if choices.directions == "learned":
            return descend(objective, found.where(found.forms[..., RANK] > 0).best(2))
        return descend(objective, found.where(found.score < plain.best().score + NEAR).best(2))

    smooth, usual = (
        code if code in choices.families else choices.families[0] for code in (RBF, MATERN)
    )
    starts = []
    if curved:
        bases = plain.best() + plain.best_of_each([smooth])
        starts += [bases.altered(SIDE, side).where(_is_sharp(objective, side)) for side in (1, -1)]
    if rank:
        starts += _directed(objective, plain.best(), rank, (smooth, usual), draws)
    found = descend(objective, reduce(add, starts))

    best = found.best()
    starts = [
        _with_family(objective, best, code).where(best.forms[..., FAMILY] != code)
        for code in choices.families
    ]
    if rank and curved:
        starts.append(_combined(objective, found))
    return found + descend(objective, reduce(add, starts).where(best.score < bar))


def _is_sharp(objective: Objective, side: int) -> Tensor:
    """Whether few runs tie at this end. A transform could gain without limit by pulling ties."""
    ties = (objective.heights[..., int(side < 0)] < 1e-13).sum(-1, keepdim=True)
    return ties <= max(2, objective.runs // 20)


def _directed(
    objective: Objective, best: Candidates, rank: int, families: tuple[int, int], draws: Draws
) -> list[Candidates]:
    at = torch.arange(len(best.raw), device=best.raw.device)
    active = active_directions(objective.slopes_at_runs(at, best.forms[:, 0], best.raw[:, 0]), rank)
    ridge = smoothest_direction(objective.points, objective.targets, draws)[:, None]

    def start(directions: Tensor, family: int, length: float) -> Candidates:
        """`length` is the length scale along the directions, in stds of the runs."""
        candidate = best.altered(RANK, directions.shape[1]).altered(FAMILY, family)
        p = Parameters.of(candidate.raw[:, 0], objective.dimension)
        p.directions[:, : directions.shape[1]] = directions * 2 * objective.dimension**0.5 / length
        p.log_length.fill_(0.5)
        p.shape.fill_(1.0)
        if objective.noise == "fitted":
            p.nugget.fill_(-7.0)
        return candidate

    smooth, usual = families
    starts = [start(ridge, smooth, 0.7), start(ridge, usual, 2.0), start(active[:, :1], usual, 2.0)]
    return [*starts, start(active, usual, 2.0)] if rank > 1 else starts


def _with_family(objective: Objective, best: Candidates, family: int) -> Candidates:
    candidate = best.altered(FAMILY, family)
    Parameters.of(candidate.raw, objective.dimension).shape.fill_(2.0)
    return candidate


def _combined(objective: Objective, found: Candidates) -> Candidates:
    """Return the best candidate with directions, under the best transform."""
    directed = found.where(found.forms[..., RANK] > 0).best()
    curved = found.where(found.forms[..., SIDE] != 0).best()
    both = directed.altered(SIDE, curved.forms[..., SIDE]).where(curved.score.isfinite())
    curve = Parameters.of(curved.raw, objective.dimension).curve
    Parameters.of(both.raw, objective.dimension).curve.copy_(curve)
    return both
