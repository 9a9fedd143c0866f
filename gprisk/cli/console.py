"""What goes to standard error, and the exit statuses."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from enum import IntEnum

from rich.console import Console
from rich.progress import Progress

from gprisk.report.terminal import printable


class Status(IntEnum):
    FAILED = 1
    BAD_INPUT = 2
    TOO_RISKY = 3


def tell(message: str) -> None:
    sys.stdout.flush()  # Keeps the order when both streams go to one log.
    print(printable(message), file=sys.stderr)


@contextmanager
def progress_bar(waiting: str, counting: str) -> Iterator[Callable[[int, int], None]]:
    """Show a bar on a terminal. It pulses until the callback gives the work done and its total."""
    if not sys.stderr.isatty():
        yield lambda done, total: None
        return
    with Progress(console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task(waiting, total=None)
        yield lambda done, total: bar.update(
            task, description=counting, completed=done, total=total
        )
