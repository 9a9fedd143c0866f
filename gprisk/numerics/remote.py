"""Running work through an executor: the work goes to each worker once, and its tasks follow."""

import os
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar

import torch

from gprisk.errors import InputError
from gprisk.numerics.depots import DaskDepot, Depot, FolderDepot, collect
from gprisk.numerics.devices import check_worker_device
from gprisk.numerics.forks import call_in_worker, guard_later_forks
from gprisk.numerics.memory import within_memory
from gprisk.numerics.packing import pack, unpack

T = TypeVar("T")
IN_FLIGHT = 64
"""The most tasks that are submitted and not yet collected."""

_HELD = threading.local()
"""The latest work of each thread of a worker. Work fills its caches as it runs, so threads do not
share it."""


class GuardedExecutor(Executor):
    """A user's executor or Dask client, in whose workers torch does not hang.

    Its futures are the executor's own, with their errors. Only the user shuts the executor down.
    """

    def __init__(self, given: Any) -> None:
        self.client = given if hasattr(given, "get_executor") else None
        self._executor = given if self.client is None else given.get_executor(pure=False)

    def submit(self, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        if self.client is None:  # Dask runs its tasks in new threads, which a fork does no harm
            function = partial(call_in_worker, os.getpid(), function)
        return self._executor.submit(function, *args, **kwargs)


def as_executor(executor: Any) -> GuardedExecutor | None:
    """Return the executor of a user's argument: None, an executor, or a Dask client.

    Every fit and sweep starts here, and may start torch's threads. So later forks are guarded even
    when there is no executor: a pool that is made next may start before gprisk is given it.
    """
    guard_later_forks()
    if executor is None or isinstance(executor, GuardedExecutor):
        return executor
    if not hasattr(executor, "get_executor") and not hasattr(executor, "submit"):
        raise InputError(
            f"executor is a {type(executor).__name__}. Give a concurrent.futures executor, or a "
            "Dask client."
        )
    return GuardedExecutor(executor)


@dataclass
class Workers:
    """An executor for the length of one fit or analysis, and the depot that its workers draw on."""

    executor: Executor
    device: torch.device  # the model's, which every worker must have
    depot: Depot | None  # None once a worker has failed to reach it


@contextmanager
def workers_of(executor: Any, device: torch.device) -> Iterator[Workers | None]:
    """Yield the workers of a user's argument, if any. Leaving empties their depot."""
    guarded = as_executor(executor)
    if guarded is None:
        yield None
        return
    with closing(FolderDepot() if guarded.client is None else DaskDepot(guarded.client)) as depot:
        yield Workers(guarded, device, depot)


def mapped(work: Callable[[Any], T], tasks: Iterable[Any], workers: Workers | None) -> Iterator[T]:
    """Yield `work(task)` for each task, in order. What the tasks share belongs in `work`.

    If a worker is lost, Dask gives its tasks to another. A process pool breaks instead, and the
    remaining tasks are then done in this process.
    """
    if workers is None:
        yield from map(work, tasks)
        return
    with closing(_Queue(work, workers)) as queue:
        for task in tasks:
            queue.add(task)
            if len(queue.going) >= IN_FLIGHT:
                yield queue.next_result()
        while queue.going:
            yield queue.next_result()


class _Queue(Generic[T]):
    """The tasks of one work that have been submitted and not yet collected, the oldest first."""

    def __init__(self, work: Callable[[Any], T], workers: Workers) -> None:
        self.work, self.workers, self.name = work, workers, uuid.uuid4().hex
        self.pieces, depot = pack(work), workers.depot
        self.receipts = self.pieces if depot is None else list(map(depot.receipt, self.pieces))
        self.going: deque[tuple[Any, Future[list[bytes] | None] | None]] = deque()

    def add(self, task: Any) -> None:
        arguments = self.name, self.workers.device, self.receipts, pack(task)
        try:
            self.going.append((task, self.workers.executor.submit(_run, *arguments)))
        except BrokenExecutor:
            self.going.append((task, None))

    def next_result(self) -> T:
        task, future = self.going[0]
        if future is None or isinstance(future.exception(), BrokenExecutor):
            self.going.popleft()
            return self.work(task)
        if (result := future.result()) is None:
            self._do_without_the_depot()
            return self.next_result()
        self.going.popleft()
        return unpack(result)

    def close(self) -> None:
        """Cancel the tasks that have not started."""
        while self.going:
            if (future := self.going.pop()[1]) is not None:
                future.cancel()

    def _do_without_the_depot(self) -> None:
        """Submit the tasks again with the work in each, for workers on another machine."""
        tasks = [task for task, _ in self.going]
        self.close()
        self.workers.depot, self.receipts = None, self.pieces
        for task in tasks:
            self.add(task)


def _run(
    name: str, device: torch.device, receipts: list[Any], task: list[bytes]
) -> list[bytes] | None:
    """Do a task in a worker. Return its packed result, or None if the depot is out of reach."""
    if getattr(_HELD, "name", None) != name:
        _HELD.name = _HELD.work = None  # so that two models are never held at once
        check_worker_device(device)
        pieces = [piece for piece in map(collect, receipts) if piece is not None]
        if len(pieces) < len(receipts):
            return None
        _HELD.work, _HELD.name = unpack(pieces), name
    return pack(within_memory(lambda: _HELD.work(unpack(task))))
