"""A simulator that is a command, run without a shell in a folder of its own."""

import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.active.journal import Entry, Outcome
from gprisk.study.config.schema import OutputEntry
from gprisk.study.simulator.outputs import assignments, extra_outputs, read_output

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]+?)\s*\}\}")
MAX_OUTPUT = 64 * 2**20

ABORTED = "simulation(s) aborted"
"""ngspice says this, may print a plausible value from half a run, and exits with 0."""

NOTHING_TO_PRINT = "lines; no simulations run"
"""ngspice says this after a good `.control` block without `quit`, and exits with 1."""


class Interrupted(Exception):
    """The run was ended from outside, so it has no outcome and stays pending."""


@dataclass
class Command:
    """A user's simulator, with all that a run of it needs.

    `templates` holds the bytes of each file to fill, as Latin-1, which leaves them unchanged.
    """

    arguments: list[str]
    templates: dict[str, str]
    files: dict[str, Path]
    inputs: list[str]
    outputs: dict[str, OutputEntry]
    folder: Path
    timeout: float | None
    failure_pattern: str | None
    lists_outputs: bool = False  # whether a name that is printed without a number is kept, as NaN
    stopping: bool = field(default=False, init=False)

    @contextmanager
    def threads(self, jobs: int) -> Iterator[Executor]:
        """Yield threads for so many runs at once. Leaving ends the runs that are still going."""
        with ThreadPoolExecutor(jobs) as executor:
            try:
                yield executor
            finally:
                self.stopping = True
                executor.shutdown(cancel_futures=True)

    def outcomes(self, entries: Sequence[Entry]) -> list[Outcome]:
        return [self.run(entry.inputs, f"run-{entry.id:04d}") for entry in entries]

    def run(self, point: Sequence[float], label: str) -> Outcome:
        """Make one run. Its folder is removed if it succeeds, and kept if it fails."""
        values = {name: repr(float(x)) for name, x in zip(self.inputs, point, strict=True)}
        try:
            folder = self._prepared(label, values)
            arguments = [PLACEHOLDER.sub(lambda m: values[m[1]], text) for text in self.arguments]
            fault = self._execute(arguments, folder)
            outputs, faults = ({}, [fault]) if fault else self._read(folder)
            if not faults:
                shutil.rmtree(folder, ignore_errors=True)
                return Outcome(outputs)
            if shutil.disk_usage(folder).free < 2**16:
                raise OSError(28, "No space left on device")
        except OSError as error:
            raise InputError(
                f"{error.filename or self.folder}: the run cannot be made ({error.strerror}). "
                "Check the command, make room on the disk or make the folder writable, and resume."
            ) from None
        said = (_text(folder / "stderr.txt") or _text(folder / "stdout.txt")).split("\n")
        last = " | ".join([line.strip()[:200] for line in said if line.strip()][-4:])
        message = f"{'; '.join(faults)}. Its files are in {folder}." + (
            f" Last lines: {last}" if last else ""
        )
        return Outcome(dict.fromkeys(self.outputs, math.nan) | outputs, message)

    def _prepared(self, label: str, values: dict[str, str]) -> Path:
        """Return a new folder for one run, with its files copied and its templates filled."""
        self.folder.mkdir(exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix=f"{label}-", dir=self.folder))
        for name, source in self.files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / name)
        for name, text in self.templates.items():
            filled = PLACEHOLDER.sub(lambda m: values[placeholder_name(m)], text)
            (folder / name).write_bytes(filled.encode("latin-1"))
        return folder

    def _execute(self, arguments: list[str], folder: Path) -> str:
        """Run the command to its end, and return what went wrong, if anything."""
        logs = folder / "stdout.txt", folder / "stderr.txt"
        with logs[0].open("wb") as out, logs[1].open("wb") as err:
            process = subprocess.Popen(
                arguments,
                cwd=folder,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
            )
        deadline, pause = time.monotonic() + (self.timeout or math.inf), 0.001
        try:
            while True:
                status = process.poll()
                if sum(log.stat().st_size for log in logs if log.exists()) > MAX_OUTPUT:
                    return f"it printed more than {MAX_OUTPUT // 2**20} MB"
                if status is not None:
                    break
                if self.stopping:
                    raise Interrupted
                if time.monotonic() > deadline:
                    return f"it ran past its timeout of {self.timeout:g} s"
                time.sleep(pause)
                pause = min(1.3 * pause, 0.05)
        finally:
            _end_group(process)
        said = "\n".join(map(_text, logs))
        if ABORTED in said:
            return f'it said "{ABORTED}"'
        if self.failure_pattern and (match := re.search(self.failure_pattern, said, re.MULTILINE)):
            return f'it said "{match[0][:200]}"'
        good = status == 0 or (status == 1 and NOTHING_TO_PRINT in said)
        return "" if good else f"it ended with status {status}"

    def _read(self, folder: Path) -> tuple[dict[str, float], list[str]]:
        """Return the outputs of a run that ended well, and a fault for each that cannot be read."""
        wanted = {name.casefold() for name in self.outputs}
        printed = _text(folder / "stdout.txt")
        extra = extra_outputs(printed)
        if self.lists_outputs:
            extra = dict.fromkeys(assignments(printed), math.nan) | extra
        values, faults = {k: y for k, y in extra.items() if k.casefold() not in wanted}, []
        for name, entry in self.outputs.items():
            source = folder / (entry.file or "stdout.txt")
            try:
                if not source.is_file() or source.stat().st_size > MAX_OUTPUT:
                    raise ValueError(
                        f"has no file {entry.file} of at most {MAX_OUTPUT // 2**20} MB"
                    )
                values[name] = read_output(
                    name, _text(source), entry.pattern, own_file=bool(entry.file)
                )
            except ValueError as error:
                faults.append(f'output "{name}" {error}')
        return values, faults


def placeholder_name(match: re.Match[str]) -> str:
    """Return the input that a template's placeholder names; the template was read as Latin-1."""
    try:
        return match[1].encode("latin-1").decode()
    except UnicodeError:
        return match[1]


def _text(path: Path) -> str:
    with suppress(FileNotFoundError), path.open("rb") as file:
        return file.read(MAX_OUTPUT).decode(errors="replace").replace("\r", "\n")
    return ""


def _end_group(process: subprocess.Popen[bytes]) -> None:
    """End the process and everything that it started."""
    with suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        else:
            process.kill()
    process.wait()
