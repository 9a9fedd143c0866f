"""The progress of long work, which deep code reports without being handed anything.

A public function opens `reported` with its `progress` argument. Any code below it may then open a
`stage`, which costs nothing where nobody watches:

    with stage("Solving") as report:
        for done, block in enumerate(blocks, 1):
            ...
            report(done, len(blocks))
"""

import os
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import wraps
from typing import Any, TypeVar, cast

from gprisk.errors import InputError
from gprisk.numerics.bars import Bar, drawing

Progress = Callable[[int, int], None]
"""A callback that is given the work done so far, and the work now aimed at."""

T = TypeVar("T")
Function = TypeVar("Function", bound=Callable[..., Any])


@dataclass
class _Watcher:
    """The open stages of one call, from the outermost in, and any callback that follows them."""

    callback: Progress | None = None
    bars: list[Bar] = field(default_factory=list)
    process: int = field(default_factory=os.getpid)  # a forked worker inherits this object


_WATCHER: ContextVar[_Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def reported(label: str, progress: Progress | bool | None = None) -> Iterator[Progress]:
    """Open the outermost stage of a call, as its user's `progress` asks, and yield its callback.

    None or True draws the stages on a terminal or in a notebook once they have taken a while. In
    another such call, they follow that one's choice. False shows nothing. A function is called in
    place of any drawing, with the counts of the outermost stage that has given some.
    """
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise InputError(
            f"progress is {progress!r}. Give False for silence, or a function of (done, total)."
        )
    is_drawn, outer = progress is None or progress is True, _watcher()
    watcher = outer if is_drawn and outer else _Watcher(progress if callable(progress) else None)
    token = _WATCHER.set(watcher)
    try:
        display = drawing(watcher.bars) if is_drawn and not outer else nullcontext()
        with display, stage(label) as report:
            yield report
    finally:
        _WATCHER.reset(token)


@contextmanager
def stage(label: str) -> Iterator[Progress]:
    """Open a stage of the work, and yield the callback to which it reports `(done, total)`."""
    watcher, bar = _watcher() or _Watcher(), Bar(label, time.monotonic())
    outer = list(watcher.bars)

    def report(done: int, total: int) -> None:
        bar.counts = done, total
        if watcher.callback is not None and not any(each.counts for each in outer):
            watcher.callback(done, total)

    watcher.bars.append(bar)
    try:
        yield report
    finally:
        watcher.bars.remove(bar)


def counted(label: str, results: Iterable[T], total: int) -> list[T]:
    """Collect `total` results as a stage. A single one is not worth a report."""
    if total < 2:
        return list(results)
    found = []
    with stage(label) as report:
        report(0, total)
        for result in results:
            found.append(result)
            report(len(found), total)
    return found


def with_progress(label: str) -> Callable[[Function], Function]:
    """Run a function under `reported`. Its keyword `progress` then always holds a callback."""

    def decorate(function: Function) -> Function:
        @wraps(function)
        def call(*args: Any, progress: Progress | bool | None = None, **keywords: Any) -> Any:
            # A callback hears the function's own counts alone, and none from a fit within it.
            inner = reported(label, False) if callable(progress) else nullcontext()
            with reported(label, progress) as report, inner:
                return function(*args, progress=report, **keywords)

        return cast(Function, call)

    return decorate


def _watcher() -> _Watcher | None:
    watcher = _WATCHER.get()
    return watcher if watcher is None or watcher.process == os.getpid() else _Watcher()
