"""One run in a folder of its own. The folder holds all that is needed to collect its result."""

import json
import math
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self

from gprisk.study.campaign.entries import Outcome, RunLost
from gprisk.study.simulator import supervisor
from gprisk.study.simulator.outputs import assignments, extra_outputs, read_output
from gprisk.study.simulator.supervisor import MARK, MAX_OUTPUT, RECEIPT, STOP, STREAMS, TICKET
from gprisk.study.simulator.written import Stamp, Written, logs_in, written_to
from gprisk.study.tables.cells import Suffixes

ABORTED = "simulation(s) aborted"
"""ngspice says this, may print a plausible value from half a run, and exits with 0."""

NOTHING_TO_PRINT = "lines; no simulations run"
"""ngspice says this after a good `.control` block without `quit`, and exits with 1."""


@dataclass(frozen=True)
class Ticket:
    """What a run is, and how it is read. A later change of the study does not alter that."""

    arguments: list[str]
    timeout: float | None
    failure_pattern: str | None
    outputs: dict[str, dict[str, Any]]  # the keys of each one's `OutputEntry`
    suffixes: Suffixes | None
    lists_outputs: bool  # whether a name that is printed without a number is kept, as NaN
    stamps: dict[str, Stamp]
    journal: str = ""  # its token, if the run is for one
    entry: int = 0
    simulator: int | None = None


@dataclass(frozen=True)
class RunFolder:
    """A folder with its ticket, which stays there until the run's result is recorded."""

    path: Path
    ticket: Ticket

    @classmethod
    def at(cls, path: Path) -> Self | None:
        """Return the run in this folder, if it has a ticket that can be read."""
        with suppress(OSError, ValueError, TypeError, KeyError):
            held = json.loads((path / TICKET).read_text(encoding="utf-8"))
            stamps = {name: Stamp(*stamp) for name, stamp in held["stamps"].items()}
            return cls(path, Ticket(**held | {"stamps": stamps}))
        return None

    @property
    def has_ended(self) -> bool:
        return (self.path / RECEIPT).exists()

    def run(self, must_stop: Callable[[], bool]) -> None:
        """Start the run, and wait until it has ended or has been stopped."""
        (self.path / TICKET).write_text(json.dumps(asdict(self.ticket)), encoding="utf-8")
        process = subprocess.Popen(
            [sys.executable, "-S", supervisor.__file__],
            env=os.environ | {MARK: self._mark},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self._wait(lambda: process.poll() is None, must_stop)

    def supervisors(self) -> list[Any]:
        """Return the supervisor of this run in a list, if it is still going on this machine."""
        import psutil

        found = []
        for process in supervisor.processes_of(self._mark):
            with suppress(psutil.Error):
                if process.cmdline()[-1:] == [supervisor.__file__]:
                    found.append(process)
        return found

    def join(self, must_stop: Callable[[], bool]) -> None:
        """Wait for a run that another gprisk has started."""
        going = [] if self.has_ended else self.supervisors()
        self._wait(lambda: any(map(supervisor.is_alive, going)), must_stop)

    def stop(self) -> None:
        """Ask the supervisor to end the run. That works from another machine too."""
        with suppress(OSError):
            (self.path / STOP).touch()

    def outcome(self) -> Outcome:
        """Return what the run gave. Raise `RunLost` if it was stopped, and `OSError` for a disk."""
        receipt = None
        with suppress(FileNotFoundError, ValueError):  # a power cut may leave it empty
            receipt = json.loads((self.path / RECEIPT).read_text(encoding="utf-8"))
        if receipt is not None and "error" in receipt:
            raise OSError(*receipt["error"])
        fault = "" if receipt is None else receipt.get("fault") or self._fault(receipt["status"])
        outputs, faults = ({}, [fault]) if fault or receipt is None else self._outputs()
        if not faults:
            return Outcome(outputs, "", self.ticket.simulator)
        if shutil.disk_usage(self.path.parent).free < 2**16:
            raise OSError(28, "No space left on device")
        if receipt is None:
            raise RunLost
        message = f"{'; '.join(faults)}. Its files are in {self.path}.{self._last_lines()}"
        missing = dict.fromkeys(self.ticket.outputs, math.nan)
        return Outcome(missing | outputs, message, self.ticket.simulator)

    def release(self, *, keep: bool) -> None:
        """Remove the folder; or to `keep` it, just what marks it as a run to collect."""
        for name in (TICKET, RECEIPT, STOP):
            with suppress(OSError):
                (self.path / name).unlink()
        if not keep:
            shutil.rmtree(self.path, ignore_errors=True)

    @property
    def _mark(self) -> str:
        return os.path.realpath(self.path)

    def _wait(self, is_going: Callable[[], bool], must_stop: Callable[[], bool]) -> None:
        pause = 0.001
        try:
            while is_going() and not must_stop():
                time.sleep(pause)
                pause = min(1.1 * pause, 0.05)
        finally:
            if not self.has_ended:
                self.stop()
            while is_going():
                time.sleep(0.005)
            if not self.has_ended:  # its supervisor may have been killed, and left it running
                supervisor.end_processes(self._mark)

    def _written(self, name: str) -> Written | None:
        return written_to(self.path, name, self.ticket.stamps)

    @property
    def _output_files(self) -> list[str]:
        return list(dict.fromkeys(x["file"] for x in self.ticket.outputs.values() if x["file"]))

    def _said(self, *others: str) -> list[str]:
        """Return what the run wrote to its streams, its logs and these `others`."""
        names = dict.fromkeys([*STREAMS[::-1], *logs_in(self.path, self.ticket.arguments), *others])
        return [text.new for text in map(self._written, names) if text and text.new.strip()]

    def _fault(self, status: int) -> str:
        """Return what went wrong in a run that ended by itself, if anything."""
        said, pattern = "\n".join(self._said(*self._output_files)), self.ticket.failure_pattern
        if ABORTED in said:
            return f'it said "{ABORTED}"'
        if pattern and (match := re.search(pattern, "\n".join(self._said()), re.MULTILINE)):
            return f'it said "{match[0][:200]}"'
        good = status == 0 or (status == 1 and NOTHING_TO_PRINT in said)
        return "" if good else f"it ended with status {status}"

    def _last_lines(self) -> str:
        lines = [line.strip()[:200] for text in self._said()[:1] for line in text.split("\n")]
        last = " | ".join(list(filter(None, lines))[-4:])
        return f" Last lines: {last}" if last else ""

    def _outputs(self) -> tuple[dict[str, float], list[str]]:
        """Return the outputs of a run that ended well, and a fault for each that cannot be read."""
        declared, suffixes = self.ticket.outputs, self.ticket.suffixes
        texts = {name: self._written(name) for name in [STREAMS[0], *self._output_files]}
        extra: dict[str, float] = {}
        for text in filter(None, texts.values()):
            extra = extra_outputs(text.new, suffixes) | extra
        if self.ticket.lists_outputs and (printed := texts[STREAMS[0]]):
            extra = dict.fromkeys(assignments(printed.new), math.nan) | extra
        wanted = {name.casefold() for name in declared}
        values, faults = {k: y for k, y in extra.items() if k.casefold() not in wanted}, []
        for name, entry in declared.items():
            try:
                values[name] = self._value(name, texts[entry["file"] or STREAMS[0]])
            except ValueError as error:
                faults.append(f'output "{name}" {error}')
        return values, faults

    def _value(self, name: str, written: Written | None) -> float:
        """Return an output's value, or raise a `ValueError` that says why there is none."""
        entry = self.ticket.outputs[name]
        source = entry["file"] or STREAMS[0]
        if written is None:
            raise ValueError(f"is to be in {source}, which the run did not write")
        if (self.path / source).stat().st_size > MAX_OUTPUT:
            raise ValueError(f"is in {source}, which is above {MAX_OUTPUT // 2**20} MB")

        def read(text: str) -> float:
            own, suffixes = bool(entry["file"]), self.ticket.suffixes
            return read_output(name, text, entry["pattern"], own_file=own, suffixes=suffixes)

        with suppress(ValueError):
            return read(written.new)
        try:
            read(written.old)
        except ValueError:  # the old lines hold no result, and may be a header that is needed
            return read(written.old + written.new)
        return read(written.new)
