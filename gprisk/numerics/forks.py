"""Keeping torch from hanging in a forked process.

A forked child inherits OpenMP's record of its parent's threads, but not the threads. Its first
parallel operation waits for them for ever. On one thread, torch never turns to them.
"""

import os
import sys
from collections.abc import Callable
from functools import cache
from multiprocessing import current_process
from typing import Any, TypeVar

T = TypeVar("T")


@cache
def guard_later_forks() -> None:
    """Give torch one thread in every process that is forked from this one from now on.

    This acts before a pool's initializer runs, and before any task is unpickled.
    """
    if hasattr(os, "register_at_fork"):  # Windows does not fork
        os.register_at_fork(after_in_child=_use_one_thread)


def call_in_worker(sender: int, function: Callable[..., T], /, *args: Any, **kwargs: Any) -> T:
    """Call a function for the process `sender`, in a worker that may be older than the guard."""
    if os.getpid() != sender and type(current_process()).__name__ == "ForkProcess":
        _use_one_thread()
    return function(*args, **kwargs)


def _use_one_thread() -> None:
    torch = sys.modules.get("torch")
    if torch is not None and torch.get_num_threads() > 1:
        torch.set_num_threads(1)
