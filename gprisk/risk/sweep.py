"""The one sweep: blocks of points are streamed into summaries, which add up."""

from collections.abc import Callable
from typing import Protocol, Self, TypeVar

import torch

from gprisk.numerics.devices import tile_size

Progress = Callable[[int, int], None]
"""Told the points done so far, and the points now aimed at."""


class Summary(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


S = TypeVar("S", bound=Summary)


def block_size(device: torch.device, width: int) -> int:
    """Return the points in a block, a power of two, if each carries `width` numbers."""
    return 1 << max((4 * tile_size(device) // width).bit_length() - 1, 6)


def sweep(
    summarise: Callable[[int, int], S],
    points: range,
    block: int,
    progress: Progress | None = None,
) -> S:
    """Return the sum of `summarise(start, count)` over blocks of `points`, in constant memory.

    A block depends on its range alone, so the sum does not depend on how it is cut. Within a
    block, torch spreads each operation over its threads.
    """
    total: S | None = None
    with torch.no_grad():
        for start in points[::block]:
            count = min(block, points.stop - start)
            part = summarise(start, count)
            total = part if total is None else total + part
            if progress is not None:
                progress(start + count, points.stop)
    assert total is not None
    return total
