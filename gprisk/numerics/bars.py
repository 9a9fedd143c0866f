"""Drawing the open stages of long work as bars, on a terminal or in a notebook."""

import multiprocessing
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import copy_context
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

DELAY = 2.0
"""Nothing is drawn for so many seconds. An inner stage gets its bar after a quarter of that."""

PERIOD = 0.25
"""The seconds between two drawings."""

_DISPLAY = threading.Lock()
"""Of several threads that work at once, only the one that holds this draws."""

Show = Callable[[Any], None]


@dataclass(eq=False)
class Bar:
    """One stage of the work."""

    label: str
    start: float  # by the monotonic clock
    counts: tuple[int, int] | None = None  # the work done and the work aimed at, once they are told


@contextmanager
def drawing(bars: Sequence[Bar]) -> Iterator[None]:
    """Keep drawing a list that changes, if someone watches. Nothing is left of it afterwards."""
    if not _is_interactive() or not _DISPLAY.acquire(blocking=False):
        yield
        return
    ended = threading.Event()
    # A notebook's kernel tells by the context which cell a thread's output belongs to.
    thread = threading.Thread(target=copy_context().run, args=(_draw, bars, ended), daemon=True)
    try:
        thread.start()
        yield
    finally:
        ended.set()
        _DISPLAY.release()
        if thread.is_alive():
            thread.join()


def _is_interactive() -> bool:
    if multiprocessing.parent_process() is not None:
        return False
    with suppress(AttributeError, ValueError):  # standard error may be absent, or closed
        return _is_notebook() or sys.stderr.isatty()
    return False


def _is_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _draw(bars: Sequence[Bar], ended: threading.Event) -> None:
    if ended.wait(DELAY):
        return
    # After a hang-up there is no terminal.
    with suppress(OSError), _in_notebook() if _is_notebook() else _on_terminal() as show:
        show(_picture(bars))
        while not ended.wait(PERIOD):
            show(_picture(bars))


@contextmanager
def _on_terminal() -> Iterator[Show]:
    from rich.console import Console
    from rich.live import Live

    console = Console(stderr=True)
    with Live(console=console, auto_refresh=False, transient=True, redirect_stdout=False) as live:
        yield lambda picture: live.update(picture, refresh=True)


@contextmanager
def _in_notebook() -> Iterator[Show]:
    """Update one output of the cell. rich's own live display would need ipywidgets there."""
    nothing = {"text/plain": ""}
    handle = sys.modules["IPython"].display.display(nothing, raw=True, display_id=True)
    try:
        yield handle.update
    finally:
        handle.update(nothing, raw=True)


def _picture(bars: Sequence[Bar]) -> Any:
    """Return a table with each stage's label, its bar, its share that is done, and its time."""
    from rich.progress_bar import ProgressBar
    from rich.table import Table

    table, now = Table.grid(padding=(0, 1)), time.monotonic()
    for bar in (each for each in list(bars) if now - each.start >= DELAY / 4):
        done, total = bar.counts or (0, 0)
        table.add_row(
            bar.label,
            ProgressBar(total or None, done, width=30),
            f"{done / total:4.0%}" if total else "",
            str(timedelta(seconds=int(now - bar.start))),
        )
    return table
