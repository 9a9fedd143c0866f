"""Finding a device, and the size of a tile: the part of a large tensor that is computed at once."""

from functools import cache

import torch

from gprisk.errors import InputError

CPU_TILE = 2**17
"""Numbers in one tile on a CPU: a tile and its temporaries stay in the cores' caches."""

TILES_IN_MEMORY = 128
"""On an accelerator, the memory holds this many tiles, which leaves room for temporaries."""


def find_device(device: torch.device | str | None) -> torch.device | None:
    """Return the device that is named, if this machine has it."""
    if device is None:
        return None
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f'device: {device!r} is not a device. Write "cpu" or "cuda".') from None
    try:
        return torch.zeros(1, dtype=torch.float64, device=found).cpu().new_empty(0).to(found).device
    except (RuntimeError, AssertionError, ImportError, TypeError):
        raise InputError(
            f'device: "{found}" is absent here, or has no float64 (torch {torch.__version__}). '
            'Use "cpu", or install a build of torch for that device.'
        ) from None


def tile_size(device: torch.device) -> int:
    """Return how many float64 numbers one temporary tensor should hold on `device`."""
    if device.type == "cpu":
        _keep_freed_memory()
        return CPU_TILE
    memory = torch.get_device_module(device).get_device_properties(device).total_memory
    return int(memory) // (8 * TILES_IN_MEMORY)


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, which is never touched.

    glibc then keeps freed blocks up to that size for reuse. Until it has seen one, it hands each
    tile back to the system, and the page faults cost more than the arithmetic.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8)
