"""What goes to standard error: warnings and errors."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from gprisk.errors import ReliabilityWarning
from gprisk.report.wording import printable


def tell(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each warning about a result once, as a sentence, and no library's own warnings."""
    shown = set()

    def show(message: Any, *_: Any) -> None:
        if str(message) not in shown:
            shown.add(str(message))
            tell(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", ReliabilityWarning)
        warnings.showwarning = show  # type: ignore[assignment]
        yield
