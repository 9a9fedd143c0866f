"""How much of a device's memory some work may plan on, and trying again with less."""

import gc
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor

T = TypeVar("T")

SHRINKAGE, MOST_SHRINKAGE = 4, 256
"""Each new try has tiles that are smaller by the first factor, and in all by at most the second."""

SIGNS = ("out of memory", "_ALLOC_FAILED", "can't allocate memory")
"""CUDA's libraries and the CPU's allocator raise a plain `RuntimeError` with one of these."""


@dataclass
class Allowance:
    """The memory for one piece of work. Each device is asked once, so its tiles keep their size."""

    shrinkage: int = 1
    free: dict[torch.device, int] = field(default_factory=dict)

    def free_bytes(self, device: torch.device) -> int:
        """Return an accelerator's free memory, rounded down to a power of two."""
        if device not in self.free:
            module = torch.get_device_module(device)
            cached = module.memory_reserved(device) - module.memory_allocated(device)
            free = int(module.mem_get_info(device)[0] + cached)  # torch reuses what it has cached
            self.free[device] = 1 << max(free.bit_length() - 1, 0)
        return self.free[device]


_ALLOWANCE: ContextVar[Allowance | None] = ContextVar("allowance", default=None)


def present_allowance() -> Allowance:
    """Return the allowance of the work that is going on, or else a new one."""
    return _ALLOWANCE.get() or Allowance()


@contextmanager
def keeping_allowance() -> Iterator[Allowance]:
    """Yield the present allowance. All the work inside shares it, and so keeps what it learns."""
    token = _ALLOWANCE.set(allowance := present_allowance())
    try:
        yield allowance
    finally:
        _ALLOWANCE.reset(token)


def within_memory(work: Callable[[], T]) -> T:
    """Return `work()`, and do it again with smaller tiles as often as the memory runs out."""
    with keeping_allowance() as allowance:
        while True:
            try:
                return work()
            except RuntimeError as error:
                if not _is_out_of_memory(error):
                    raise
                if allowance.shrinkage >= MOST_SHRINKAGE:
                    _advise(error)
                    raise
            # The error's frames held the failed try's tensors, so only now can those be freed.
            gc.collect()
            for device in allowance.free:
                torch.get_device_module(device).empty_cache()
            allowance.shrinkage *= SHRINKAGE


def joined_tiles(tiles: Iterable[Sequence[Tensor]], count: int) -> list[Tensor]:
    """Join each of the results of some tiles along the last axis, which has `count` entries in all.

    Each tile is copied out and freed before the next is made. A small result that stayed amid a
    tile's large temporaries would keep the CPU's allocator from using their memory again.
    """
    tiles = iter(tiles)
    first = next(tiles)
    if first[0].shape[-1] == count:
        return list(first)
    if any(part.requires_grad for part in first):
        return [torch.cat(parts, -1) for parts in zip(first, *tiles, strict=True)]
    wholes, start = [part.new_empty(*part.shape[:-1], count) for part in first], 0
    for tile in chain([first], tiles):
        for whole, part in zip(wholes, tile, strict=True):
            whole.narrow(-1, start, part.shape[-1]).copy_(part)
        start += tile[0].shape[-1]
    return wholes


def _is_out_of_memory(error: RuntimeError) -> bool:
    return isinstance(error, torch.cuda.OutOfMemoryError) or any(x in str(error) for x in SIGNS)


def _advise(error: RuntimeError) -> None:
    """Add the way out to torch's own error, once. Programs may be catching its type."""
    advice = (
        f"gprisk has tried blocks down to 1/{MOST_SHRINKAGE} of their size. Free some memory, fit "
        "fewer runs or studies at once, or use another device."
    )
    if advice not in str(error):
        error.args = (f"{error} {advice}",)
