"""First guesses at the oblique directions along which a response varies."""

import torch
from torch import Tensor

from gprisk.numerics.devices import tile_size
from gprisk.numerics.draws import Draws

TRIALS, SPREADS = 256, (1e3, 1e3, 0.5, 0.25, 0.1)
"""Directions that are tried in each round, and how far they stray from the best so far."""


def smoothest_direction(points: Tensor, targets: Tensor, draws: Draws) -> Tensor:
    """Return the unit direction, `problems x D`, along which the sorted targets jump least.

    It needs no model, so it finds a wave that a fit along the axes takes for noise. The search
    starts from the slope of a plane. `points` is `problems x n x D`.
    """
    runs, dimension = points.shape[-2:]
    noise = draws.normal(len(SPREADS), TRIALS, dimension) / dimension**0.5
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
    """Return the unit directions, `problems x count x D`, that hold most of `slopes`."""
    slopes = slopes.nan_to_num(0, 0, 0)
    directions = torch.linalg.eigh(slopes.mT @ slopes).eigenvectors.mT.flip(-2)[:, :count]
    return directions * directions.take_along_dim(directions.abs().argmax(-1, True), -1).sign()


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=-1, keepdim=True).clamp_min(1e-300)
