"""The pilot of a large table: the few runs to which the exact solver is fitted."""

import torch
from torch import Tensor

from gprisk.models.discovery.screening import MOST_SCANNED
from gprisk.models.discovery.values import beyond_a_gap, tied
from gprisk.numerics.random_stream import RandomStream

PILOT = MOST_SCANNED
"""The pilot has as many runs as can be scanned for jumps. Nearly all are drawn at random."""

MOST_EXACT = 2000
"""With more runs, "auto" is local. The pilot's kernel is improved on so many."""

OF_EACH_KIND = 8
MOST_CHOSEN = 0.25
"""At most this share of the pilot are extremes and runs of rare kinds."""


def pilot_rows(Y: Tensor, count: int, seed: int, codes: Tensor) -> Tensor:
    """Return the rising rows of a pilot of `count`, given `n x outputs` values, with NaN for none.

    It has each output's extremes, within which a warp must hold. It also has a few runs of any
    rare kind: beyond a gap, off a common tie, or at a level of the `n x categories` codes.
    """
    if len(Y) <= count:
        return torch.arange(len(Y), device=Y.device)
    order = RandomStream(seed, "pilot", Y.device).uniform(len(Y)).argsort()
    ends, rare = [], []
    for y in Y.unbind(-1):
        rows = order[~y[order].isnan()]
        if not len(rows):
            continue
        own = y[rows]
        is_far, is_tied = beyond_a_gap(own[None])[0], tied(own[None])[0]
        for is_among in (is_far | True, ~is_far):
            ends += [rows[is_among][at(own[is_among])][None] for at in (torch.argmin, torch.argmax)]
        is_low = own < own.median()
        kinds = is_far & is_low, is_far & ~is_low, is_tied, ~is_tied
        rare += [rows[kind][:OF_EACH_KIND] for kind in kinds]
    for column in codes[order].unbind(-1):
        rare += [order[column == level][:OF_EACH_KIND] for level in column.unique()]
    chosen = torch.cat([*ends, *rare, order[:0]])
    chosen = chosen[~torch.isin(chosen, order[: count // 2])][: int(MOST_CHOSEN * count)].unique()
    drawn = order[: 2 * count][~torch.isin(order[: 2 * count], chosen)]
    return torch.cat([chosen, drawn])[:count].sort().values
