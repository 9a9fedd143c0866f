"""Running work through an executor. Its tensors go to the worker's own device, and come back."""

import io
import pickle
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from typing import Any, TypeVar

import cloudpickle
import torch

from gprisk.errors import InputError

T = TypeVar("T")
IN_FLIGHT = 64
"""The most tasks that are submitted and not yet collected."""


def as_executor(executor: Any) -> Executor | None:
    """Return the executor of a user's argument: None, an executor, or a Dask client."""
    if hasattr(executor, "get_executor"):
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures executor, or a "
            "Dask client."
        )
    return executor


def mapped(
    work: Callable[[Any], T], tasks: Iterable[Any], executor: Executor | None, device: torch.device
) -> Iterator[T]:
    """Yield `work(task)` for each task, in order, with its tensors on `device`.

    If a worker is lost, Dask gives its tasks to another. A process pool breaks instead, and the
    remaining tasks are then done in this process.
    """
    if executor is None:
        yield from map(work, tasks)
        return
    packed = _pack(work)
    going: deque[tuple[Any, Future[bytes] | None]] = deque()

    def next_result() -> T:
        task, future = going.popleft()
        try:
            return work(task) if future is None else _unpack(future.result(), device)
        except BrokenExecutor:
            return work(task)

    try:
        for task in tasks:
            try:
                going.append((task, executor.submit(_run, packed, _pack(task))))
            except BrokenExecutor:
                going.append((task, None))
            if len(going) >= IN_FLIGHT:
                yield next_result()
        while going:
            yield next_result()
    finally:
        for _, future in going:
            if future is not None:
                future.cancel()


def worker_device() -> torch.device:
    return (
        torch.device("cuda", torch.cuda.current_device())
        if torch.cuda.is_available()
        else torch.device("cpu")
    )


def _run(work: bytes, task: bytes) -> bytes:
    device = worker_device()
    return _pack(_unpack(work, device)(_unpack(task, device)))


class _Packer(cloudpickle.Pickler):
    """A pickler that stores tensors and devices so that `_unpack` can put them on any device."""

    def persistent_id(self, thing: Any) -> Any:
        if type(thing) is torch.Tensor:
            return thing.detach().cpu().numpy()
        return "device" if isinstance(thing, torch.device) else None


def _pack(thing: Any) -> bytes:
    content = io.BytesIO()
    _Packer(content).dump(thing)
    return content.getvalue()


def _unpack(content: bytes, device: torch.device) -> Any:
    class Unpacker(pickle.Unpickler):
        def persistent_load(self, held: Any) -> Any:
            return device if isinstance(held, str) else torch.tensor(held, device=device)

    return Unpacker(io.BytesIO(content)).load()
