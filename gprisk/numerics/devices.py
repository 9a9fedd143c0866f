"""Finding a device, and the size of a tile: the part of a large tensor that is computed at once."""

import warnings
from contextlib import AbstractContextManager, nullcontext
from functools import cache

import torch

from gprisk.errors import InputError
from gprisk.numerics.memory import present_allowance

HOST = torch.device("cpu")
"""What is worked out beside NumPy and SciPy names this device, whatever torch's default is."""

CPU_TILE = 2**17
"""Numbers in one tile on a CPU: a tile and its temporaries stay in the cores' caches."""

TILES_IN_MEMORY = 128
"""On an accelerator, the free memory holds this many tiles, which leaves room for temporaries."""

LEAST_TILE = 2**9

REFUSALS = (RuntimeError, AssertionError, ImportError, TypeError, torch.cuda.DeferredCudaCallError)
"""What torch raises for a device that it cannot use."""

LONGEST_REASON = 600
"""The most characters of one of torch's messages that an error repeats."""


def find_device(device: torch.device | str | None) -> torch.device | None:
    """Return the device that is named, if this machine has it."""
    if device is None:
        return None
    try:
        found = torch.device(device)
    except (RuntimeError, TypeError):
        raise InputError(f'device: {device!r} is not a device. Write "cpu" or "cuda".') from None
    if found.type == "cpu":
        return HOST
    # Some reasons, such as a card that is too old for this build, are given only as warnings.
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            found = _tried(found)
        except REFUSALS as error:
            if found.type == "cuda":
                torch.cuda.is_available()  # this is where torch warns about the driver
            reasons = _reasons(*(warning.message for warning in heard), error)
            raise InputError(
                f'device: "{found}" is absent here, or has no float64. {reasons} Use "cpu", or '
                "install a build of torch that suits the device and its driver: see "
                "https://pytorch.org/get-started/locally/."
            ) from None
    for warning in heard:
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno)
    return found


def on_the_host() -> AbstractContextManager[object]:
    """Return a context in which torch's own code makes its tensors on the CPU by default."""
    return nullcontext() if torch.get_default_device() == HOST else torch.device(HOST)


def without_bookkeeping(device: torch.device) -> AbstractContextManager[object]:
    """Return a context for a loop over small tensors, in which autograd keeps no records at all.

    Even under `no_grad` those take a fifth of such a loop's time. A tensor that is made here can
    later be neither differentiated nor changed in place, so a result must be copied out. Only the
    CPU takes this mode, since the tests' stand-in for a GPU cannot check it.
    """
    return torch.inference_mode() if device.type == "cpu" else torch.no_grad()


def check_worker_device(device: torch.device) -> None:
    """Raise an `InputError` unless this worker can compute on the device of the model."""
    try:
        _tried(device)
    except REFUSALS as error:
        raise InputError(
            f'executor: a worker cannot use the model\'s device, "{device}". {_reasons(error)} '
            'Use device="cpu", or workers that have that device. A process pool needs '
            'mp_context=multiprocessing.get_context("spawn") to use CUDA.'
        ) from None


def _tried(device: torch.device) -> torch.device:
    """Compute in float64 on a device, and return it with its index."""
    tensor = torch.zeros(1, dtype=torch.float64, device=device)
    tensor.cpu()
    return tensor.device


def _reasons(*messages: object) -> str:
    """Return a sentence that quotes torch's warnings and errors, each once and on one line."""
    lines = dict.fromkeys(" ".join(str(message).split()) for message in messages)
    cut = (line[:LONGEST_REASON] + "..." * (len(line) > LONGEST_REASON) for line in lines)
    return f"torch {torch.__version__} says: " + " and ".join(f'"{line}"' for line in cut) + "."


def tile_size(device: torch.device) -> int:
    """Return how many float64 numbers one temporary tensor should hold on `device`.

    It varies with the free memory, and shrinks when that runs out, so no result may depend on it.
    """
    allowance, size = present_allowance(), CPU_TILE
    if device.type == "cpu":
        _keep_freed_memory()
    else:
        size = allowance.free_bytes(device) // (8 * TILES_IN_MEMORY)
    return max(size // allowance.shrinkage, LEAST_TILE)


@cache
def _keep_freed_memory() -> None:
    """Allocate and free one large block, which is never touched.

    glibc then keeps freed blocks up to that size for reuse. Until it has seen one, it hands each
    tile back to the system, and the page faults cost more than the arithmetic.
    """
    torch.empty(31 * 2**20, dtype=torch.uint8, device=HOST)
