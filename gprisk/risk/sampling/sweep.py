"""The sweep: blocks of points are reduced to summaries, which are added up."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from gprisk.numerics.devices import tile_size
from gprisk.numerics.memory import keeping_allowance, present_allowance, within_memory
from gprisk.numerics.progress import Progress
from gprisk.numerics.remote import Workers, mapped

STRETCHES = 32
"""With workers, a sweep is cut into at most this many tasks."""


class Summary(Protocol):
    """What a block of points is reduced to. The summaries of two blocks add up."""

    def __add__(self, other: Self, /) -> Self: ...


S = TypeVar("S", bound=Summary)


class Sums(dict[str, Tensor]):
    """A summary of named tensors, which add up name by name."""

    def __add__(self, other: "Sums") -> "Sums":
        return Sums({name: total + other[name] for name, total in self.items()})


def block_size(device: torch.device, width: int) -> int:
    """Return the points in a block, a power of two, if each carries `width` numbers."""
    return 1 << max((4 * tile_size(device) // width).bit_length() - 1, 6)


def sweep(
    summarise: Callable[[int, int], S],
    points: range,
    block: int,
    progress: Progress | None = None,
    workers: Workers | None = None,
) -> S:
    """Return the sum of `summarise(start, count)` over blocks of `points`, in constant memory.

    A block depends on its range alone, so the sum does not depend on how it is cut. Within a
    block, torch spreads each operation over its threads. `workers` each sweep a stretch of blocks.
    When memory runs out, the sum so far is kept, and the sweep goes on in smaller blocks.
    """
    if workers is None:
        parts = _in_blocks(summarise, points, block)
    else:
        step = block * -(-len(points) // (block * STRETCHES))
        spans = [range(start, min(start + step, points.stop)) for start in points[::step]]
        sums = mapped(partial(sweep, summarise, block=block), spans, workers)
        parts = zip((span.stop for span in spans), sums, strict=True)
    total: S | None = None
    with torch.no_grad(), keeping_allowance():
        for end, part in parts:
            total = part if total is None else total + part
            if progress is not None:
                progress(end, points.stop)
    assert total is not None
    return total


def _in_blocks(
    summarise: Callable[[int, int], S], points: range, block: int
) -> Iterator[tuple[int, S]]:
    """Yield the end and the summary of each block. The blocks shrink when the tiles do."""
    allowance, start = present_allowance(), points.start
    unshrunk = block * allowance.shrinkage

    def next_block() -> tuple[int, S]:
        count = min(max(unshrunk // allowance.shrinkage, 1), points.stop - start)
        return start + count, summarise(start, count)

    while start < points.stop:
        start, summary = within_memory(next_block)
        yield start, summary
