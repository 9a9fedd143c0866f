"""A simulator that is a command, run without a shell in a folder of its own."""

import re
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from gprisk.errors import InputError
from gprisk.study.campaign.entries import Outcome, RunLost
from gprisk.study.campaign.fingerprints import Fingerprint, after_runs, changes
from gprisk.study.config.columns import StudyColumns
from gprisk.study.config.keys.schema import OutputEntry
from gprisk.study.simulator.folder import RunFolder, Ticket
from gprisk.study.simulator.sources import Sources
from gprisk.study.simulator.written import logs_in, stamps_of

PLACEHOLDER = re.compile(r"\{\{\s*([^{}\n]+?)\s*\}\}")


@dataclass
class Command:
    """A user's simulator, with all that a run of it needs.

    The `templates` and the `fingerprint` are those of the moment when the study was opened.
    """

    sources: Sources
    templates: dict[str, bytes]
    fingerprint: Fingerprint
    columns: StudyColumns
    outputs: dict[str, OutputEntry]
    folder: Path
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

    def placeholders(self) -> set[str]:
        """Return the names that its templates and its arguments take."""
        texts = (content.decode("latin-1") for content in self.templates.values())
        found = (PLACEHOLDER.finditer(text) for text in [*texts, *self.sources.arguments])
        return {placeholder_name(match) for matches in found for match in matches}

    def run(self, point: Sequence[float], label: str) -> Outcome:
        """Make one run that no journal keeps. Its folder is removed, unless it fails."""
        folder = self.prepared(point, label)
        try:
            outcome = self.outcome_in(folder, is_new=True)
        except RunLost:
            return Outcome(dict.fromkeys(self.outputs, float("nan")), "it was ended from outside.")
        folder.release(keep=bool(outcome.message))
        return outcome

    def prepared(self, point: Sequence[float], label: str, **owner: Any) -> RunFolder:
        """Return a new folder for one run, with its files copied and its templates filled."""
        values = {name: str(x) for name, x in self.columns.written([*map(float, point)]).items()}
        words = [str(self.sources.program), *self.sources.arguments]
        arguments = [PLACEHOLDER.sub(lambda m: values[m[1]], text) for text in words]
        with self._explaining():
            self.folder.mkdir(exist_ok=True)
            path = Path(tempfile.mkdtemp(prefix=f"{label}-", dir=self.folder))
            try:
                self._fill(path, values)
                self._check_unchanged()
                results = [entry.file for entry in self.outputs.values() if entry.file]
                stamps = stamps_of(path, [*results, *logs_in(path, arguments)])
            except BaseException:
                shutil.rmtree(path, ignore_errors=True)
                raise
        section = self.sources.section
        outputs = {name: entry.model_dump() for name, entry in self.outputs.items()}
        reading = section.failure_pattern, outputs, self.sources.suffixes, self.lists_outputs
        return RunFolder(path, Ticket(arguments, section.timeout, *reading, stamps, **owner))

    def outcome_in(self, folder: RunFolder, *, is_new: bool) -> Outcome:
        """See a run to its end, and read it. The folder of one that gives no outcome is removed."""
        with self._explaining():
            try:
                (folder.run if is_new else folder.join)(lambda: self.stopping)
                return folder.outcome()
            except BaseException as error:
                if not folder.has_ended or isinstance(error, OSError | RunLost):
                    folder.release(keep=False)
                raise

    def _fill(self, path: Path, values: dict[str, str]) -> None:
        for name, source in self.sources.files.items():
            (path / name).parent.mkdir(parents=True, exist_ok=True)
            if source.is_dir():
                shutil.copytree(source, path / name, ignore=self._debris)
            else:
                shutil.copy(source, path / name)
        encoded = {name: value.encode().decode("latin-1") for name, value in values.items()}
        for name, content in self.templates.items():
            text = content.decode("latin-1")  # which leaves any bytes as they are
            filled = PLACEHOLDER.sub(lambda m: encoded[placeholder_name(m)], text)
            (path / name).write_bytes(filled.encode("latin-1"))

    def _debris(self, folder: str, names: list[str]) -> list[str]:
        return [name for name in names if self.sources.is_debris(Path(folder, name))]

    def _check_unchanged(self) -> None:
        now = self.sources.fingerprint(self.templates)
        if changed := changes(after_runs(self.fingerprint, now), now):
            raise InputError(
                f"The simulator has changed while it was in use: {'; '.join(changed)}. No run was "
                "made with the change, and those before it are kept. Run again."
            )

    @contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(
                f"{error.filename or self.folder}: the run cannot be made "
                f"({error.strerror or str(error)[:200]}). "
                "Check the command, make room on the disk or make the folder writable, and resume."
            ) from None


def placeholder_name(match: re.Match[str]) -> str:
    """Return the input that a template's placeholder names; the template was read as Latin-1."""
    try:
        return match[1].encode("latin-1").decode()
    except UnicodeError:
        return match[1]
