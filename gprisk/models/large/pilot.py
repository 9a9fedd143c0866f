"""The pilot of a large table: the few runs to which the exact solver is fitted."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from gprisk.models.discovery.screening import MOST_SCANNED
from gprisk.models.discovery.values import beyond_a_gap, tied
from gprisk.models.process.checks import MAX_RUNS
from gprisk.models.process.fitting import Observed
from gprisk.numerics.random_stream import RandomStream

PILOT = MOST_SCANNED
"""The pilot has as many runs as can be scanned for jumps. Nearly all are drawn at random."""

MOST_EXACT = 2000
"""With more runs, "auto" is local. The pilot's kernel is improved on so many."""

RUNS_PER_INPUT = 4
"""Slight effects of many inputs show only in several times as many runs, so both counts grow."""

OF_EACH_KIND = 8
MOST_CHOSEN = 0.25
"""At most this share of the pilot are extremes and runs of rare kinds."""


def for_inputs(count: int, inputs: int) -> int:
    """Return a number of runs for an exact fit, raised to what so many inputs need."""
    return max(count, min(RUNS_PER_INPUT * inputs, MAX_RUNS))


def pilot_rows(
    runs: Observed,
    count: int,
    seed: int,
    categories: Sequence[int] = (),
    wanted: Sequence[Tensor] = (),
) -> Tensor:
    """Return the rising rows of a pilot of `count`. `categories` are columns that hold codes.

    It has each output's extremes, within which a warp must hold, and a few runs of any rare kind.
    `wanted` has the rows of further kinds.
    """
    X, Y, _ = runs
    if len(Y) <= count:
        return torch.arange(len(Y), device=Y.device)
    order = RandomStream(seed, "pilot", Y.device).uniform(len(Y)).argsort()
    kinds = [*_kinds_of_values(Y, order), *(rows[:OF_EACH_KIND] for rows in wanted)]
    kinds += [*_kinds_of_points(X, order, categories, count // 2)]
    # If there is no room for them all, each kind gets its first run before any gets a second.
    ranks = torch.cat([torch.arange(len(x), device=Y.device) for x in kinds])
    chosen = torch.cat(kinds)[ranks.argsort(stable=True)]
    chosen = chosen[~torch.isin(chosen, order[: count // 2])][: int(MOST_CHOSEN * count)].unique()
    drawn = order[: 2 * count][~torch.isin(order[: 2 * count], chosen)]
    return torch.cat([chosen, drawn])[:count].sort().values


def _kinds_of_values(Y: Tensor, order: Tensor) -> Iterator[Tensor]:
    """Yield the rows of the extremes, and a few beyond a gap, and on and off a common tie."""
    for y in Y.unbind(-1):
        rows = order[~y[order].isnan()]
        own = y[rows]
        is_far, is_tied = beyond_a_gap(own[None])[0], tied(own[None])[0]
        for is_among in (is_far | True, ~is_far):
            for at in (torch.argmin, torch.argmax):
                yield rows[is_among][at(own[is_among])][None]
        is_low = own < own.median()
        for kind in (is_far & is_low, is_far & ~is_low, is_tied, ~is_tied):
            yield rows[kind][:OF_EACH_KIND]


def _kinds_of_points(
    X: Tensor, order: Tensor, categories: Sequence[int], sure: int
) -> Iterator[Tensor]:
    """Yield the first few rows at each level of a category, and off an input's usual value.

    The first `sure` rows of the `order` are in the pilot anyway, and show which seldom vary.
    """
    for column in categories:
        codes = X[order, column]
        yield from (order[codes == level][:OF_EACH_KIND] for level in codes.unique())
    usual = X[order[:sure]].median(0).values
    for column in ((X[order[:sure]] != usual).sum(0) < OF_EACH_KIND).nonzero()[:, 0].tolist():
        yield order[X[order, column] != usual[column]][:OF_EACH_KIND]
