"""A response as a tree: gates choose between branches, whose leaves are pieces.

A pass/fail output is one gate between two levels, and a jump is one between two surfaces. Pieces
and gates are taken to be independent, given the runs.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache
from typing import TypeAlias, TypeVar

import torch
from torch import Tensor

from gprisk.models.responses.components import Components
from gprisk.models.responses.gates import Chance, Gate
from gprisk.models.responses.pieces import Piece, Surface

Value = TypeVar("Value")
Choice = TypeVar("Choice")


@dataclass(frozen=True, eq=False)
class Switch:
    """The response that is `on` where the gate says so, and `off` elsewhere."""

    gate: Gate
    off: "Response"
    on: "Response"


Response: TypeAlias = Piece | Switch


def fold(
    response: Response,
    of_piece: Callable[[Piece], Value],
    of_gate: Callable[[Gate], Choice],
    blend: Callable[[Choice, Value, Value], Value],
) -> Value:
    """Work out a value from the leaves up. A piece or a gate that occurs twice is asked once."""
    choice = cache(of_gate)

    @cache
    def value(node: Response) -> Value:
        if isinstance(node, Switch):
            return blend(choice(node.gate), value(node.off), value(node.on))
        return of_piece(node)

    return value(response)


def parts_of(response: Response) -> list[Piece | Gate]:
    """Return the distinct pieces and gates, in an order that depends on the tree's shape alone."""

    def walk(node: Response) -> Iterator[Piece | Gate]:
        if isinstance(node, Switch):
            yield from (*walk(node.off), *walk(node.on), node.gate)
        else:
            yield node

    return list(dict.fromkeys(walk(response)))


def main_surface(response: Response) -> Surface | None:
    """Return the first surface, which is that of most runs under the likeliest explanation."""
    return next((part for part in parts_of(response) if isinstance(part, Surface)), None)


def predicted(response: Response, points: Tensor, noisy: bool) -> Components:
    """Return the components at `... x m x D` points. If `noisy`, they are those of a new run."""
    return fold(response, lambda x: x.components(points, noisy), lambda x: x.chance(points), _mixed)


def left_out(response: Response, runs: Tensor, rows: Tensor | None = None) -> Components:
    """Return the components at the study's `m x D` runs at rising `rows`, given the other runs.

    By default, the runs are all of the study's.
    """
    asked = runs, torch.arange(len(runs), device=runs.device) if rows is None else rows
    return fold(response, lambda x: x.left_out(*asked), lambda x: x.left_out(*asked), _mixed)


def _mixed(chance: Chance, off: Components, on: Components) -> Components:
    return Components.joined([off.weighted(chance.off), on.weighted(chance.on)])
