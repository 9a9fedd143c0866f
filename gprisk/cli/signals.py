"""The ways in which a long command is told to end."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def ending_as_interrupt() -> Iterator[None]:
    """Treat SIGTERM and SIGHUP like Ctrl-C, which ends the runs in good order.

    A signal that is being ignored, as SIGHUP is under `nohup`, stays so.
    """
    numbers = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]
    previous = {
        number: signal.signal(number, signal.default_int_handler)
        for number in numbers
        if signal.getsignal(number) != signal.SIG_IGN
    }
    try:
        yield
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
