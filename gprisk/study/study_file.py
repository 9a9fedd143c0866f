"""Reading the study file, and turning it into the library's objects."""

import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from gprisk.errors import InputError, warn, way_out
from gprisk.study.files import decode, read_bytes
from gprisk.study.journal import Journal
from gprisk.study.runs import Run, journal_runs, read_runs
from gprisk.study.schema import Content
from gprisk.study.tables import TableOptions

if TYPE_CHECKING:
    from gprisk.inputs import Inputs
    from gprisk.risk import Spec

MAX_BYTES = 2**20

EXPECTED = {
    "float_type": "a number, written without quotes, such as 2e-12",
    "finite_number": "a finite number",
    "int_type": "a whole number",
    "string_type": "text in quotes",
    "bool_type": "true or false",
    "list_type": "a list in square brackets",
    "dict_type": "a [section] of keys",
    "model_type": "keys in braces, such as { lower = 0 }",
}


@dataclass(frozen=True)
class StudyFile:
    path: Path
    text: str
    content: Content

    @property
    def input_names(self) -> list[str]:
        return list(self.content.inputs)

    @property
    def output_names(self) -> list[str]:
        return list(self.content.specs)

    def error(self, keys: tuple[Any, ...], cause: str) -> InputError:
        return _error(self.path, self.text, keys, cause)

    def beside(self, name: str) -> Path:
        """Return a path that the file gives, which is relative to the file."""
        written = self.path.parent / name
        windows = self.path.parent / name.replace("\\", "/")
        try:
            return windows if windows.exists() and not written.exists() else written
        except (OSError, ValueError):
            return written

    @property
    def journal_path(self) -> Path:
        name = self.content.journal
        return self.path.with_suffix(".db") if name is None else self.beside(name)

    @property
    def jobs(self) -> int:
        return self.content.simulator.jobs if self.content.simulator else 1

    def journal(self) -> Journal:
        return Journal(self.journal_path, self.input_names)

    def all_runs(self, table: Path | None = None) -> list[Run]:
        """Return the runs of the table and of the journal."""
        listed = self.table_runs(table, may_be_absent=self.journal_path.exists())
        return listed + journal_runs(self.journal().entries, self.output_names, listed)

    def table_runs(self, table: Path | None = None, *, may_be_absent: bool = False) -> list[Run]:
        """Return the runs in the study's table, or in `table` in its place."""
        if table is None and self.content.runs is None:
            return []
        if table is None and may_be_absent and not self.beside(self.content.runs or "").exists():
            warn(
                [f"{self.content.runs} does not exist yet, so the study has no runs from a table."]
            )
            return []
        options = TableOptions(**self.content.table.model_dump())
        path = table or self.beside(self.content.runs or "")
        return read_runs(path, self.input_names, self.output_names, options)

    def inputs(self) -> "Inputs":
        from gprisk.inputs import Inputs

        laws = {}
        for name, entry in self.content.inputs.items():
            try:
                laws[name] = entry.law()
            except InputError as error:
                raise self.error(("inputs", name), str(error)) from None
        return Inputs(laws)

    def specs(self) -> list["Spec"]:
        from gprisk.risk import Spec

        return [
            Spec.outside(*entry.outside, output=name)
            if entry.outside
            else Spec(entry.lower, entry.upper, output=name)
            for name, entry in self.content.specs.items()
        ]

    def fit_options(self) -> dict[str, Any]:
        options = self.content.model.model_dump(exclude_unset=True)
        if isinstance(options.get("noise"), dict):
            options["noise"] = [[options["noise"][name] for name in self.output_names]]
        return options

    def doubts(self) -> list[str]:
        guessed = [name for name, entry in self.content.inputs.items() if entry.guessed]
        if not guessed:
            return []
        return [
            f"The laws of {', '.join(guessed)} were guessed from the runs, and the risk is only "
            f'as right as they are. Check each in {self.path.name}, then remove "guessed = true".'
        ]


def read_study(path: Path) -> StudyFile:
    """Read and check a study file."""
    text = decode(read_bytes(path, MAX_BYTES), path)
    try:
        study = StudyFile(path, text, Content.model_validate(tomllib.loads(text)))
    except ValidationError as error:
        raise _explained(path, text, error) from None
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, str(error)) from None
    _check_names(study)
    return study


def _check_names(study: StudyFile) -> None:
    content = study.content
    if not content.inputs:
        example = 'x = { distribution = "normal", mean = 0, std = 1 }'
        raise study.error(("inputs",), f"there are none. Give each input a law, as in {example}.")
    if not content.specs:
        example = "gain = { lower = 40 }"
        raise study.error(
            ("specs",), f"there are none. Give an output its limits, as in {example}."
        )
    for name in content.model.trend if isinstance(content.model.trend, list) else ():
        if name not in study.input_names:
            cause = f'"{name}" is not an input. {way_out(name, study.input_names)}'
            raise study.error(("model", "trend"), cause)
    if isinstance(content.model.noise, dict) and set(content.model.noise) != set(content.specs):
        cause = f"it does not match the specs. Give a std for each of {', '.join(content.specs)}."
        raise study.error(("model", "noise"), cause)


def _explained(path: Path, text: str, error: ValidationError) -> InputError:
    first = error.errors()[0]
    keys = tuple(key for key in first["loc"] if isinstance(key, str) and "[" not in key)
    raised = first.get("ctx", {}).get("error")
    if raised is not None:
        return _error(path, text, (*keys, *filter(None, [getattr(raised, "key", "")])), str(raised))
    if first["type"] == "missing":
        return _error(path, text, keys, "it is missing. Add it.")
    wanted = EXPECTED.get(first["type"])
    advice = f"Give {wanted}." if wanted else first["msg"].replace("Input", "It", 1) + "."
    keys = keys[:-1] if keys[-1:] in (("str",), ("float",)) and len(keys) > 2 else keys
    return _error(path, text, keys, f"{repr(first['input'])[:60]} does not fit here. {advice}")


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    place = re.search(r" \(at line (\d+), column (\d+)\)", message)
    if place is None:
        return InputError(
            f"{path}: it is not valid TOML ({message[:80]}). Close all brackets and quotes."
        )
    line = text.split("\n")[int(place[1]) - 1].strip()
    advice = 'Write key = value, with "text" in straight quotes and numbers like 2e-12.'
    if "\\" in line:
        advice = "Write a path with / in place of \\."
    return InputError(
        f"{path}, line {place[1]}, column {place[2]}: {message[: place.start()].lower()} "
        f"in `{line[:80]}`. {advice}"
    )


def _error(path: Path, text: str, keys: tuple[Any, ...], cause: str) -> InputError:
    """Return an error that names the keys, and the line of the last one that the text holds."""
    position = None
    for key in keys:
        pattern = rf"""(?m)^[^#\n]*?(?<![\w-])(["']?{re.escape(key)}["']?)\s*[]=.]"""
        start = 0 if position is None else text.rfind("\n", 0, position) + 1
        found = re.compile(pattern).search(text, start)
        position = found.start(1) if found else position
    line = "" if position is None else f", line {text.count(chr(10), 0, position) + 1}"
    return InputError(f"{path}{line}, {'.'.join(keys)}: {cause}")
