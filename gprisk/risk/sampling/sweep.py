"""The sweep: blocks of points are reduced to summaries, which are added up."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Protocol, Self, TypeVar

import torch
from torch import Tensor

from gprisk.numerics.devices import tile_size
from gprisk.numerics.remote import Workers, mapped

Progress = Callable[[int, int], None]
"""A callback that is given the work done so far, and the work now aimed at."""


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
    """
    step = block if workers is None else block * -(-len(points) // (block * STRETCHES))
    spans = (range(start, min(start + step, points.stop)) for start in points[::step])
    if workers is None:
        parts: Iterable[S] = (summarise(span.start, len(span)) for span in spans)
    else:
        parts = mapped(partial(sweep, summarise, block=block), spans, workers)
    total: S | None = None
    with torch.no_grad():
        for start, part in zip(points[::step], parts, strict=True):
            total = part if total is None else total + part
            if progress is not None:
                progress(min(start + step, points.stop), points.stop)
    assert total is not None
    return total
