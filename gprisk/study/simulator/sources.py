"""The files that a study's simulator is made of, and their fingerprint."""

import os
import shlex
import shutil
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from gprisk.study.campaign.fingerprints import (
    COMMAND,
    DATA,
    OUTPUT,
    Fingerprint,
    after_runs,
    changes,
    digest_of,
    digest_of_path,
)
from gprisk.study.campaign.journal import Journal
from gprisk.study.config.keys.schema import OutputEntry, SimulatorSection
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.written import LOGS, named_logs
from gprisk.study.tables.cells import Suffixes

# fmt: off
SOURCE_CODE = {
    ".py", ".sh", ".bash", ".csh", ".pl", ".rb", ".tcl", ".m", ".jl", ".r", ".js", ".lua", ".jar",
    ".bat", ".ps1", ".cir", ".sp", ".spi", ".spice", ".scs", ".net", ".ckt", ".lib", ".mod",
    ".inc", ".va", ".inp", ".i", ".k", ".bdf", ".mac",
}
"""A file that an argument names, and that is not copied, is code if it has one of these endings or
is a script. Any other is data, which the runs may write to."""
# fmt: on

RAW = ".raw"
DEBRIS = ("~", ".swp", ".pyc", "__pycache__", ".git", ".DS_Store", ".ipynb_checkpoints", "#")
"""The endings of what editors and tools leave beside the files that matter."""


@dataclass(frozen=True)
class Sources:
    """Where a simulator's parts are. Some may be absent, as on a colleague's machine."""

    section: SimulatorSection
    program: Path | None  # None if it is not found
    arguments: list[str]
    templates: dict[str, Path]  # by their names in a run's folder
    files: dict[str, Path]  # those that are copied, likewise
    in_place: dict[str, Path]  # scripts and the like that are used where they are
    data: dict[str, Path]  # other files that are used where they are
    outputs: dict[str, OutputEntry]
    suffixes: Suffixes | None  # by which the outputs are read
    products: frozenset[Path]  # where a run by hand would have left its results

    @classmethod
    def of(cls, file: StudyFile, section: SimulatorSection) -> Self:
        name, *arguments = section.command
        found = shutil.which(file.beside(name).absolute() if os.path.dirname(name) else name)
        program = None if found is None else Path(os.path.abspath(found))
        templates = {Path(x).name.removesuffix(".in"): file.beside(x) for x in section.templates}
        files = {Path(x).name: file.beside(x).absolute() for x in section.files}
        results = {os.path.normpath(x.file) for x in section.outputs.values() if x.file}
        # A program that is installed on the PATH differs from one machine to the next.
        is_own = program is not None and (bool(os.path.dirname(name)) or _is_script(program))
        in_place = {name: program} if program is not None and is_own else {}
        # The runs may have yet to create these.
        data = {x: Path(x) for x in arguments if os.path.isabs(x) and not os.path.lexists(x)}
        for at, argument in enumerate(arguments):
            path, steps = file.beside(argument).absolute(), Path(argument).parts
            if os.path.normpath(argument) in {*templates, *results} or not os.path.isfile(path):
                continue
            if os.path.isabs(argument) or ".." in steps:
                arguments[at] = str(path)
                is_code = path.suffix.lower() in SOURCE_CODE or _is_script(path)
                (in_place if is_code else data)[argument] = path
            elif steps[0] not in files:
                files[argument] = path
        logs = {*named_logs(section.command), *(x for x in section.command[1:] if x.endswith(RAW))}
        data = {name: path for name, path in data.items() if name not in {*results, *logs}}
        written = [Path(x).parts for x in {*results, *logs} if Path(x).parts]
        products = (files[first].joinpath(*rest) for first, *rest in written if first in files)
        outputs = {name: OutputEntry() for name in file.measured_names} | section.outputs
        parts = program, arguments, templates, files, in_place, data
        return cls(section, *parts, outputs, file.table_options.suffixes, frozenset(products))

    def fingerprint(self, templates: dict[str, bytes]) -> Fingerprint:
        """Return that of the parts which can be read now, with these contents of the templates."""
        found = {COMMAND: shlex.join(self.section.command)}
        found |= {f"the template of {name}": digest_of(text) for name, text in templates.items()}
        for kind, paths in (("the file ", self.files | self.in_place), (DATA, self.data)):
            for name, path in paths.items():
                with suppress(OSError):
                    if path not in self.products:
                        found[f"{kind}{name}"] = digest_of_path(path, self._is_left_out)
        readings = self.outputs.items()
        return found | {f'{OUTPUT}"{name}"': self._reading(entry) for name, entry in readings}

    def changes_since(self, journal: Journal, now: Fingerprint, *, is_whole: bool) -> list[str]:
        """Say how the fingerprint `now` differs from that of a journal's newest simulator."""
        if not journal.simulators:
            return []
        old, entries = journal.simulators[-1], [x for x in journal.entries if x.counts]
        if any(entry.starts for entry in entries):  # runs have been going since it was taken
            old = after_runs(old, now)
        # A result without a spec was kept by its name. A spec may now seek it somewhere else.
        kept = {name.casefold() for x in entries if x.outcome for name in x.outcome.outputs}
        usual = {self._reading(OutputEntry()), *old.values()}
        for name, entry in self.outputs.items():
            if name.casefold() in kept and self._reading(entry) not in usual:
                old = {f'{OUTPUT}"{name}"': "by its name"} | old
        return changes(old, now, is_whole=is_whole)

    def is_debris(self, path: Path) -> bool:
        """Whether a file in a copied folder is an old result, or an editor's lock."""
        return path in self.products or path.name.startswith(".#")

    def _reading(self, entry: OutputEntry) -> str:
        return digest_of(repr((entry.pattern, entry.file, self.suffixes)).encode())

    def _is_left_out(self, path: Path) -> bool:
        """Whether a file in a copied folder says nothing about the simulator."""
        if path.is_file() and os.access(path, os.X_OK) and path.suffix == ".out":  # such as a.out
            return False
        return self.is_debris(path) or path.name.endswith((*DEBRIS, *LOGS, RAW))


def _is_script(program: Path) -> bool:
    with suppress(OSError), program.open("rb") as file:
        return file.read(2) == b"#!"
    return False
