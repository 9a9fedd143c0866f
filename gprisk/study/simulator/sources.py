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
    OUTPUT,
    Fingerprint,
    digest_of,
    digest_of_path,
)
from gprisk.study.config.schema import OutputEntry, SimulatorSection
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.written import LOGS, named_logs
from gprisk.study.tables.cells import Suffixes

# fmt: off
SOURCE_CODE = {
    ".py", ".sh", ".bash", ".csh", ".pl", ".rb", ".tcl", ".m", ".jl", ".r", ".js", ".lua", ".jar",
    ".bat", ".ps1", ".cir", ".sp", ".spi", ".spice", ".scs", ".net", ".ckt", ".lib", ".mod",
    ".inc", ".va", ".inp", ".i", ".k", ".bdf", ".mac", ".toml", ".yaml", ".yml", ".ini", ".cfg",
}
"""A file that an argument names, and that is not copied, is part of the simulator only if it has
one of these endings or is executable. Any other may be one that the runs write to."""
# fmt: on

DEBRIS = ("~", ".swp", ".pyc", "__pycache__", ".git", ".DS_Store", ".ipynb_checkpoints", ".raw")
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
        for at, argument in enumerate(arguments):
            path, steps = file.beside(argument).absolute(), Path(argument).parts
            if os.path.normpath(argument) in {*templates, *results} or not os.path.isfile(path):
                continue
            if os.path.isabs(argument) or ".." in steps:
                arguments[at] = str(path)
                if path.suffix.lower() in SOURCE_CODE or os.access(path, os.X_OK):
                    in_place[argument] = path
            elif steps[0] not in files:
                files[argument] = path
        written = [Path(x).parts for x in {*results, *named_logs(section.command)} if Path(x).parts]
        products = (files[first].joinpath(*rest) for first, *rest in written if first in files)
        outputs = {name: OutputEntry() for name in file.output_names} | section.outputs
        parts = program, arguments, templates, files, in_place
        return cls(section, *parts, outputs, file.table_options.suffixes, frozenset(products))

    def fingerprint(self, templates: dict[str, bytes]) -> Fingerprint:
        """Return that of the parts which can be read now, with these contents of the templates."""
        found = {COMMAND: shlex.join(self.section.command)}
        found |= {f"the template of {name}": digest_of(text) for name, text in templates.items()}
        for name, path in (self.files | self.in_place).items():
            with suppress(OSError):
                if not self._is_left_out(path):
                    found[f"the file {name}"] = digest_of_path(path, self._is_left_out)
        for name, entry in self.outputs.items():
            reading = repr((entry.pattern, entry.file, self.suffixes))
            found[f'{OUTPUT}"{name}"'] = digest_of(reading.encode())
        return found

    def _is_left_out(self, path: Path) -> bool:
        if path.is_file() and os.access(path, os.X_OK) and path.suffix == ".out":  # such as a.out
            return False
        return path in self.products or path.name.endswith((*DEBRIS, *LOGS))


def _is_script(program: Path) -> bool:
    with suppress(OSError), program.open("rb") as file:
        return file.read(2) == b"#!"
    return False
