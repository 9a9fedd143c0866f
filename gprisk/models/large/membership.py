"""To which piece of a pilot's response each run of the whole table belongs."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.discovery.explanations import Column
from gprisk.models.responses.gates import Chance, Coin
from gprisk.models.responses.pieces import Level, Piece, Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Response, Switch, fold, parts_of
from gprisk.numerics.devices import tile_size

LEAST_CHANCE = 1e-3
"""The pilot's boundaries are rough, so a run's value can overrule them."""

LEAST_WILD_MISFIT = 7.0
"""No run is wild within so many of the pilot's usual errors."""

GROSS_MISFIT, GROSS_SHARE = 15.0, 0.1
"""A run surprises the pilot if every piece misses it by so many usual errors, and by this share of
the output's std."""

SUSPECTS = 64
"""Only so many runs, with the largest errors, are judged so."""


class Membership(NamedTuple):
    pieces: list[Piece]
    places: Tensor  # n: each run's place among the pieces
    is_wild: Tensor  # n: whether it belongs to none


def likeliest(response: Response) -> Response:
    """Return the response under its likeliest explanation. Shared gates stay shared."""
    if not isinstance(response, Switch):
        return response
    if isinstance(response.gate, Coin) and not _are_levels(response):
        return likeliest(response.off)
    return Switch(response.gate, likeliest(response.off), likeliest(response.on))


def membership(response: Response, column: Column, known_wild: Tensor) -> Membership:
    """Give each run to the piece under which it is likeliest. The pilot has marked some as wild.

    Other runs are then wild if they are missed by at least half as much as one of those.
    """
    pieces = [part for part in parts_of(response) if isinstance(part, Surface | Level)]
    if len(pieces) == 1 and not known_wild.any():
        return Membership(pieces, torch.zeros_like(column.rows), known_wild)
    misfits, units = (
        torch.stack(x) for x in zip(*(_misfit(x, column) for x in pieces), strict=True)
    )
    # Student's density with 3 degrees of freedom, under which no one misfit counts for too much.
    scores = -units.log() - 2 * (misfits.square() / 3).log1p()
    if sum(not _is_exact(piece) for piece in pieces) > 1:
        scores += (_chances(response, pieces, column.X) + LEAST_CHANCE).log()
    places = scores.nan_to_num(-math.inf).argmax(0)
    is_wild = known_wild
    if known_wild.any():
        own = misfits.abs().gather(0, places[None])[0]
        is_wild = known_wild | (own > max(float(own[known_wild].min()) / 2, LEAST_WILD_MISFIT))
    return Membership(pieces, places, is_wild)


def surprises(response: Response, column: Column) -> Tensor:
    """Return the rows of the runs that no piece of a pilot's response comes near, the worst first.

    They are slips, or lie in a region that the pilot has missed. Scatter has tails for such runs.
    """
    pieces = [part for part in parts_of(response) if isinstance(part, Surface | Level)]
    surfaces = [piece for piece in pieces if isinstance(piece, Surface)]
    if not surfaces or any(isinstance(piece, ScatteredSurface) for piece in pieces):
        return column.rows[:0]
    errors = torch.stack([(column.y - _centre(x, column.X)).abs() for x in pieces]).amin(0)
    largest, places = errors.nan_to_num(0).topk(min(SUSPECTS, len(errors)))
    suspects = column.where(places[largest > GROSS_SHARE * column.y.std()])
    if not len(suspects.y):
        return suspects.rows
    misfits = torch.stack([_misfit(piece, suspects)[0].abs() for piece in pieces]).amin(0)
    return suspects.rows[misfits > GROSS_MISFIT]


def _centre(piece: Piece, points: Tensor) -> Tensor | float:
    """Return a piece's median at `n x D` points, without the cost of its variance."""
    if isinstance(piece, Level):
        return piece.value
    field = piece.field.take(0, int(piece.field.weights.argmax()))
    return piece.bounded(field.scale.from_latent(field.location(piece.placed(points))))[0, 0]


def _are_levels(response: Switch) -> bool:
    return isinstance(response.off, Level) and isinstance(response.on, Level)


def _is_exact(piece: Piece) -> bool:
    return isinstance(piece, Level) and not piece.spread


def _misfit(piece: Piece, column: Column) -> tuple[Tensor, Tensor]:
    """Return each run's error under a piece in usual errors, and those in the output's units."""
    y = column.y
    if isinstance(piece, Level):
        if piece.spread:
            return piece.score(y), (y - piece.origin).abs().clamp_min(1e-300) * piece.spread
        unit = torch.full_like(y, 1e-30 * (abs(piece.value) or 1))
        return ((y - piece.value) / unit).clamp(-1e100, 1e100), unit
    field = piece.field.take(0, int(piece.field.weights.argmax()))
    location, squared_scale = field.predicted(piece.placed(column.X), True)
    usual = (squared_scale + (field.targets - field.left_out()[1]).square().mean() + 1e-18).sqrt()
    centre, above = (piece.bounded(field.scale.from_latent(location + x))[0, 0] for x in (0, usual))
    unit = (above - centre).maximum((usual * field.scale.unit)[0, 0] / 10)
    return ((y - centre) / unit).clamp(-1e100, 1e100), unit


def _chances(response: Response, pieces: Sequence[Piece], points: Tensor) -> Tensor:
    """Return the probability that the gates give to each piece at `n x D` points, `pieces x n`."""
    marks = dict(zip(pieces, torch.eye(len(pieces)).to(points)[..., None], strict=True))

    def blend(chance: Chance, off: Tensor, on: Tensor) -> Tensor:
        return chance.off * off + chance.on * on

    def of_part(part: Tensor) -> Tensor:
        found = fold(response, marks.__getitem__, lambda gate: gate.chance(part), blend)
        return found.expand(-1, len(part))

    return torch.cat([of_part(x) for x in points.split(tile_size(points.device) // 8)], -1)
