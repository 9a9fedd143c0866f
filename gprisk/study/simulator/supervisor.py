"""The small program that sees one run to its end, whatever becomes of gprisk meanwhile.

It starts the command of the ticket in a run's folder, enforces its limits, and writes a receipt of
how it ended. It starts anew for each run, so it imports nothing of gprisk, and psutil only when
processes must be found.
"""

import json
import os
import signal
import subprocess
import time
from contextlib import suppress
from typing import Any

TICKET, RECEIPT, STOP = ".gprisk-ticket", ".gprisk-receipt", ".gprisk-stop"
"""The files through which gprisk and the supervisor speak, in the run's folder."""

STREAMS = "stdout.txt", "stderr.txt"

MARK = "GPRISK_RUN"
"""The environment variable that holds the run's folder. Every process of the run inherits it."""

MAX_OUTPUT = 64 * 2**20

GRACE = 5.0
"""The seconds between SIGTERM and SIGKILL, in which a simulator can hand back its licence."""


def supervise(folder: str) -> None:
    """Make the run in `folder`. A run that is stopped from outside gets no receipt."""
    signals: list[int] = []
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    with open(os.path.join(folder, TICKET), encoding="utf-8") as file:
        ticket = json.load(file)
    try:
        process = _started(ticket["arguments"], folder)
    except OSError as error:
        return _write_receipt(folder, {"error": [error.errno, error.strerror, error.filename]})
    receipt = _watched(process, folder, ticket["timeout"], signals)
    if process.poll() is None:
        _signal_group(process, "SIGSTOP")  # which holds the run still while its processes are found
        import site

        site.main()  # Python was started without its packages, and psutil is among them
        if process.pid not in end_processes(folder, process.pid):
            receipt = None if signals else {"status": process.wait()}  # it was done just in time
    _signal_group(process, "SIGKILL")  # for what it has left in the background
    process.wait()
    if receipt is not None:
        _write_receipt(folder, receipt)
    return None


def processes_of(folder: str) -> list[Any]:
    """Return the other live processes on this machine that bear the mark of this run."""
    import psutil

    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error, OSError):
            if process.pid != os.getpid() and process.environ().get(MARK) == folder:
                found.append(process)
    return found


def is_alive(process: Any) -> bool:
    import psutil

    with suppress(psutil.Error):
        return bool(process.is_running() and process.status() != psutil.STATUS_ZOMBIE)
    return False


def end_processes(folder: str, first: int | None = None) -> list[int]:
    """End a run's processes and their descendants, in any group or session. Return their ids."""
    import psutil

    def family(known: list[Any]) -> list[Any]:
        found = {*known, *processes_of(folder)}
        for process in list(found):
            with suppress(psutil.Error):
                found.update(process.children(recursive=True))
        return list(filter(is_alive, found))

    doomed = family([] if first is None else [psutil.Process(first)])
    ids = [process.pid for process in doomed]
    for way in ("terminate", "kill", "kill"):
        for process in doomed:
            with suppress(psutil.Error):
                getattr(process, way)()
                process.resume()
        deadline = time.monotonic() + GRACE
        while doomed and time.monotonic() < deadline:
            time.sleep(0.01)
            doomed = list(filter(is_alive, doomed))
        doomed = family(doomed)
    return ids


def _signal_group(process: subprocess.Popen[bytes], name: str) -> None:
    with suppress(OSError, AttributeError):  # Windows has no process groups
        os.killpg(process.pid, getattr(signal, name))


def _started(arguments: list[str], folder: str) -> subprocess.Popen[bytes]:
    out, err = (os.path.join(folder, name) for name in STREAMS)
    with open(out, "wb") as stdout, open(err, "wb") as stderr:
        return subprocess.Popen(
            arguments,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=stdout,
            stderr=stderr,
            start_new_session=True,
        )


def _watched(
    process: subprocess.Popen[bytes], folder: str, timeout: float | None, signals: list[int]
) -> dict[str, Any] | None:
    """Wait until the command ends or must be ended. Return its receipt, or None to stop it."""
    began, pause = time.monotonic(), 0.001
    streams = [os.path.join(folder, name) for name in STREAMS]
    while True:
        status = process.poll()
        if sum(os.path.getsize(path) for path in streams if os.path.exists(path)) > MAX_OUTPUT:
            return {"fault": f"it printed more than {MAX_OUTPUT // 2**20} MB"}
        if status:
            # A batch system signals every process of a job, and may have come to the command first.
            time.sleep(0.02)
        if status is not None:
            return None if signals else {"status": status}
        if signals or os.path.exists(os.path.join(folder, STOP)):
            return None
        if timeout is not None and time.monotonic() - began > timeout:
            return {"fault": f"it ran past its timeout of {timeout:g} s"}
        time.sleep(pause)
        pause = min(1.1 * pause, 0.05)


def _write_receipt(folder: str, receipt: dict[str, Any]) -> None:
    draft = os.path.join(folder, f"{RECEIPT}.tmp")
    with open(draft, "w", encoding="utf-8") as file:
        json.dump(receipt, file)
    os.replace(draft, os.path.join(folder, RECEIPT))


if __name__ == "__main__":
    supervise(os.environ[MARK])
