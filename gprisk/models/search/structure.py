"""The search for a form in which the response is simpler: with a warp, or with directions.

`simpler_forms` builds starts from the best plain candidates and optimises them. The first guesses
at directions come from `smoothest_direction`, which needs no model, and from `active_directions`,
which takes the gradients of the plain fit.
"""

from functools import reduce
from operator import add

import torch
from torch import Tensor

from gprisk.models.core.parameters import FAMILY, RANK, SIDE
from gprisk.models.core.profiles import KERNELS
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.choices import Choices
from gprisk.models.search.descent import descend
from gprisk.models.search.objective import Objective
from gprisk.numerics.devices import tile_size
from gprisk.numerics.random_stream import RandomStream

RBF, MATERN = KERNELS.index("rbf"), KERNELS.index("matern52")
NEAR = 6.0
"""A form is pursued if its score is less than this above the best plain candidate's."""

MOST_RUNS, SUBSET = 160, 128
"""With more runs than the first, forms are looked for on a random subset of the second size."""

LEAST_RUNS_TO_TRANSFORM = 10

TRIALS, SPREADS = 256, (1e3, 1e3, 0.5, 0.25, 0.1)
"""`smoothest_direction` tries this many directions in each round, at these spreads about the best
so far."""


def simpler_forms(
    objective: Objective, plain: Candidates, choices: Choices, random: RandomStream
) -> Candidates | None:
    """Return candidates with a warp or directions, or None if the fit allows neither."""
    rank = objective.layout.rank
    may_warp = objective.layout.transform == "auto" and objective.runs >= LEAST_RUNS_TO_TRANSFORM
    if not rank and not may_warp:
        return None
    bar = plain.best().score + (torch.inf if choices.directions == "learned" else NEAR)
    if objective.runs > MOST_RUNS:
        part = objective.part(runs=random.uniform(objective.runs).argsort()[:SUBSET])
        plain = descend(part, plain.best_of_each(list(choices.families)))
        found = simpler_forms(part, plain, choices, random)
        assert found is not None
        if choices.directions == "learned" and rank:
            return descend(objective, found.where(found.forms[..., RANK] > 0).best(2))
        return descend(objective, found.where(found.score < plain.best().score + NEAR).best(2))

    smooth, usual = usual_families(choices)
    starts = []
    if may_warp:
        bases = plain.best() + plain.best_of_each([smooth])
        starts += [
            bases.altered(SIDE, side).where(has_few_ties(objective, side)) for side in (1, -1)
        ]
    if rank:
        ridge = smoothest_direction(objective.points, objective.targets, random)[:, None]
        starts += [
            _along(objective, plain.best(), ridge, *x) for x in ((smooth, 0.7), (usual, 2.0))
        ]
        starts += directed(objective, plain.best(), usual)
    found = descend(objective, reduce(add, starts))

    best = found.best()
    starts = [
        with_family(objective, best, code).where(best.forms[..., FAMILY] != code)
        for code in choices.families
    ]
    if rank and may_warp:
        starts.append(_combined(objective, found))
    return found + descend(objective, reduce(add, starts).where(best.score < bar))


def usual_families(choices: Choices) -> tuple[int, int]:
    """Return the families that new forms start from: a very smooth one, and the usual one."""
    first = choices.families[0]
    return (
        RBF if RBF in choices.families else first,
        MATERN if MATERN in choices.families else first,
    )


def has_few_ties(objective: Objective, side: int) -> Tensor:
    """Whether few runs tie at this end, `problems x 1`.

    With many ties, a warp whose origin nears them could raise the likelihood without limit.
    """
    ties = (objective.heights[..., int(side < 0)] < 1e-13).sum(-1, keepdim=True)
    return ties <= max(2, objective.runs // 20)


def directed(objective: Objective, best: Candidates, family: int) -> list[Candidates]:
    """Return a start for each number of directions, from the gradients of the `best` candidate."""
    at, rank = torch.arange(len(best.raw), device=best.raw.device), objective.layout.rank
    active = active_directions(objective.slopes_at_runs(at, best.forms[:, 0], best.raw[:, 0]), rank)
    return [_along(objective, best, active[:, : count + 1], family, 2.0) for count in range(rank)]


def _along(
    objective: Objective, best: Candidates, directions: Tensor, family: int, length: float
) -> Candidates:
    """Return a start like `best`, with the length scale `length`, in stds, along the directions."""
    candidate = best.altered(RANK, directions.shape[1]).altered(FAMILY, family)
    values = objective.layout.values(candidate.raw[:, 0])
    scaled = directions * 2 * objective.layout.inputs**0.5 / length
    values["directions"][:, : directions.shape[1]] = scaled
    values["log_length"].fill_(0.5)
    values["raw_shape"].fill_(1.0)
    if objective.layout.noise == "fitted":
        values["log_noise"].fill_(-7.0)
    return candidate


def with_family(objective: Objective, best: Candidates, family: int) -> Candidates:
    """Return a start that is the `best` candidate, but for its kernel's family."""
    candidate = best.altered(FAMILY, family)
    objective.layout.values(candidate.raw)["raw_shape"].fill_(2.0)
    return candidate


def _combined(objective: Objective, found: Candidates) -> Candidates:
    """Return the best candidate with directions, under the best warp."""
    directed = found.where(found.forms[..., RANK] > 0).best()
    warped = found.where(found.forms[..., SIDE] != 0).best()
    both = directed.altered(SIDE, warped.forms[..., SIDE]).where(warped.score.isfinite())
    objective.layout.values(both.raw)["warp"].copy_(objective.layout.values(warped.raw)["warp"])
    return both


def smoothest_direction(points: Tensor, targets: Tensor, random: RandomStream) -> Tensor:
    """Return the unit direction, `problems x D`, along which the sorted targets jump least.

    It needs no model, so it finds an oscillation that a fit along the axes takes for noise. The
    search starts from the slope of a plane. `points` is `problems x n x D`.
    """
    runs, dimension = points.shape[-2:]
    noise = random.normal(len(SPREADS), TRIALS, dimension) / dimension**0.5
    noise[:, 0] = 0
    chunk, found = max(4 * tile_size(points.device) // (TRIALS * runs), 1), []
    for x, y in zip(points.split(chunk), targets.split(chunk), strict=True):
        gram = x.mT @ x + 1e-3 * torch.eye(dimension).to(x)
        best = _unit(torch.linalg.solve(gram, x.mT @ y[..., None]).mT)
        for spread, offsets in zip(SPREADS, noise, strict=True):
            trials = _unit(best + spread * offsets)
            in_order = y[:, None].take_along_dim((trials @ x.mT).argsort(-1), -1)
            jumps = in_order.diff(dim=-1).square().sum(-1)
            best = trials.take_along_dim(jumps.argmin(-1)[:, None, None], 1)
        found.append(best[:, 0])
    return torch.cat(found)


def active_directions(slopes: Tensor, count: int) -> Tensor:
    """Return the unit directions, `problems x count x D`, that hold most of the gradients.

    They are the leading eigenvectors of the Gram matrix of `slopes`, `problems x n x D`: the active
    subspace.
    """
    slopes = slopes.nan_to_num(0, 0, 0)
    directions = torch.linalg.eigh(slopes.mT @ slopes).eigenvectors.mT.flip(-2)[:, :count]
    return directions * directions.take_along_dim(directions.abs().argmax(-1, True), -1).sign()


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(1e-300)
