"""Weighted draws of the hyperparameters from their posterior.

Each mode that the search found gets its share by Laplace's approximation. Each draw is then the
end of its own Markov chain, which starts at a mode. Its steps leave that approximation unchanged
(preconditioned Crank-Nicolson), and Metropolis's rule corrects them to the true posterior.
Every problem sees the same random numbers, so it gets the same answer in a batch as alone.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.core.blocks import FIRST_BLOCKS
from gprisk.models.core.parameters import FORM, Layout
from gprisk.models.search.candidates import Candidates
from gprisk.models.search.descent import occam_prices
from gprisk.models.search.objective import Objective
from gprisk.numerics.devices import without_bookkeeping
from gprisk.numerics.linalg import unwhiten
from gprisk.numerics.random_stream import RandomStream

MOST_MODES = 12
STEPS, MOST_ROUNDS = 12, 8
WIDER = 1.2
"""The stds of Laplace's approximation are multiplied by this, since its tails are too light."""

LEAST_MOVES = 4
"""For convergence, three quarters of the chains must have accepted this many steps."""
MOST_DRIFT = 3.0
"""For convergence, the chains' mean criterion may move this many standard errors in a round."""


class Average(NamedTuple):
    """Weighted draws of the hyperparameters, and whether their chains converged."""

    draws: Candidates
    weights: Tensor  # problems x draws
    converged: Tensor  # problems
    score: Tensor  # problems: that of the best mode


def draws_from(objective: Objective, found: Candidates, count: int, seed: int) -> Average:
    """Return `count` draws for each problem. A single one is the best mode."""
    if count > 1:
        return average(objective, found, count, seed)
    ones = torch.ones_like(found.score[:, :1])
    return Average(found.best(), ones, ones[:, 0] > 0, found.score.amin(1))


def average(objective: Objective, found: Candidates, count: int, seed: int) -> Average:
    """Return `count` weighted draws for each problem, from chains begun at the modes `found`."""
    modes = found.best(MOST_MODES)
    problems, size = len(modes.raw), objective.layout.size(modes.forms)
    at = torch.arange(problems, device=modes.raw.device)[:, None].expand_as(modes.score)
    raw = modes.raw[..., :size]
    curvature = objective(at.flatten(), modes.forms.reshape(-1, len(FORM)), raw.flatten(0, 1))[2]
    prices, factor = occam_prices(curvature, objective.priors(size)[1])
    factor = factor.view(*raw.shape, size)
    deviance = modes.score + prices[:, : objective.layout.plain_size].sum(-1).view_as(modes.score)
    deviance = deviance.masked_fill(_repeats(modes, factor), torch.inf).nan_to_num(1e300, 1e300)
    shares = (-deviance / 2).softmax(-1)

    # Lesser modes get more than their share of the draws, and so keep their place in the tails.
    evened = (-deviance / 3).softmax(-1).cumsum(-1)[:, :-1].contiguous()
    marks = (torch.arange(count).to(raw) + 0.5) / count
    chosen = torch.searchsorted(evened, marks.repeat(problems, 1))
    weights = shares.gather(1, chosen) / (chosen[..., None] == chosen[:, None]).sum(-1)

    draws = modes.pick(chosen)
    factor = factor.take_along_dim(chosen[..., None, None], 1).nan_to_num(1.0) / WIDER
    with without_bookkeeping(factor.device):
        converged = _run_chains(objective, draws, factor, seed)
    weights = weights / weights.sum(-1, keepdim=True)
    return Average(draws, weights, converged.clone(), modes.score[:, 0])


def _repeats(modes: Candidates, factor: Tensor) -> Tensor:
    """Return which modes duplicate a better one, `problems x modes`."""
    raw = modes.raw[..., : factor.shape[-1]]
    distances = ((raw[:, None] - raw[:, :, None]) @ factor).square().sum(-1)
    level = (modes.score[:, None] - modes.score[:, :, None]).abs() < 0.1
    alike = torch.from_numpy((modes.forms[:, None] == modes.forms[:, :, None]).all(-1))
    return (alike.to(raw.device) & ((distances < 6) | level)).triu(1).any(1)


def _random_numbers(
    layout: Layout, count: int, seed: int, device: torch.device
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield each round's normals, `STEPS x count x size`, and uniforms, `STEPS x count`."""
    sizes = {block.name: place.stop - place.start for block, place in layout.places}
    first = {name: size for name, size in sizes.items() if name in FIRST_BLOCKS}
    shared = RandomStream(seed, "chains", device)
    own = {name: RandomStream(seed, f"chains of {name}", device) for name in sizes.keys() - first}
    for _ in range(MOST_ROUNDS):
        parts = shared.normal(sum(first.values()), STEPS, count).split(list(first.values()))
        normals = dict(zip(first, parts, strict=True))
        normals |= {name: random.normal(sizes[name], STEPS, count) for name, random in own.items()}
        in_order = torch.cat([normals[name] for name in sizes])
        yield in_order.movedim(0, -1), shared.uniform(STEPS, count)


def _run_chains(objective: Objective, chains: Candidates, factor: Tensor, seed: int) -> Tensor:
    """Move `chains.raw` to the ends of the chains, and return which problems converged.

    A problem has converged once its chains have moved several times, and drift no more.
    """
    size, count = factor.shape[-1], chains.score.shape[1]
    lower, upper = objective.priors(size)[2:]
    free, mode = objective.free(chains.forms, size), chains.raw[..., :size].clone()

    def criterion(rows: Tensor, raw: Tensor) -> Tensor:
        forms = chains.forms[rows.cpu().numpy()].reshape(-1, len(FORM))
        inside = raw.clamp(lower, upper)
        value = objective.value(rows.repeat_interleave(count), forms, inside.flatten(0, 1))
        return torch.where((inside == raw).all(-1), value.view(-1, count), torch.inf)

    rows = torch.arange(len(mode), device=mode.device)
    state, value = torch.zeros_like(mode), criterion(rows, mode)
    stride, moves = torch.full_like(value, 0.6), torch.zeros_like(value)
    converged = torch.zeros_like(rows, dtype=torch.bool)
    rounds = _random_numbers(objective.layout, count, seed, mode.device)
    for lap, (normals, uniforms) in enumerate(rounds):
        before = value[rows]
        for normal, uniform in zip(normals[..., :size], uniforms, strict=True):
            here, step = state[rows], stride[rows, :, None]
            trial = ((1 - step.square()).sqrt() * here + step * normal) * free[rows]
            raw = mode[rows] + unwhiten(factor[rows], trial[..., None, :])[..., 0, :]
            new = criterion(rows, raw)
            gain = value[rows] - new + (trial.square() - here.square()).sum(-1)
            taken = 2 * uniform.log() < gain
            state[rows] = torch.where(taken[..., None], trial, here)
            value[rows] = torch.where(taken, new, value[rows])
            chains.raw[rows, :, :size] = torch.where(
                taken[..., None], raw, chains.raw[rows, :, :size]
            )
            moves[rows] += taken
            if not lap % 2:  # strides are tuned in every other round, and held in the rest
                stride[rows] = (step[..., 0] * torch.where(taken, 1.25, 0.85)).clamp_max(0.95)
        if lap % 2:
            drift = (value[rows] - before).nan_to_num(0)
            steady = drift.mean(-1).abs() <= MOST_DRIFT * drift.std(-1) / count**0.5
            converged[rows] = steady & (moves[rows].quantile(0.25, -1) >= LEAST_MOVES)
            rows = (~converged).nonzero()[:, 0]
            if not len(rows):
                break
    return converged
