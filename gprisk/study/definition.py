"""Reading a study file, with errors that name the file and the key."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pydantic import ValidationError

from gprisk.errors import InputError
from gprisk.study.encoding import read_text
from gprisk.study.runs import Runs, select_runs
from gprisk.study.schema import StudyFile
from gprisk.study.section import toml_key
from gprisk.study.table import read_table

if TYPE_CHECKING:
    from gprisk.inputs import Inputs
    from gprisk.risk import Spec

_ADVICE = {
    "float_type": "is not a number. Write one such as 1.5e-3, without quotes.",
    "finite_number": "is not finite. Give a finite number, or leave the key out.",
    "greater_than": "is not positive. Give a number above 0.",
    "bool_type": "is not true or false. Write one of those, without quotes.",
    "string_type": "is not text. Give one name, in quotes.",
    "string_too_short": "is empty. Give a name.",
    "list_type": "is not a list. Write it as [a, b].",
    "dict_type": "is not a table. Start one with its [name], on a line of its own.",
    "model_type": "is not a table. Write it as { key = value, ... }.",
}


@dataclass(frozen=True)
class Definition:
    """A checked study file, and the objects that it describes. Only those need torch."""

    path: Path
    file: StudyFile

    def read_runs(self, table: Path | None = None) -> Runs:
        """Read the study's table, or another one in its place."""
        if table is None:
            if self.file.runs is None:
                raise InputError(
                    f'{self.path}: it names no table. Put runs = "runs.csv" on its first line, '
                    "or give --runs FILE."
                )
            table = self.path.parent / self.file.runs
        return select_runs(read_table(table), list(self.file.inputs), list(self.file.specs))

    def inputs(self) -> "Inputs":
        from gprisk.inputs import Inputs

        laws = {}
        for name, entry in self.file.inputs.items():
            try:
                laws[name] = entry.law()
            except InputError as error:
                raise InputError(f"{self.path}, inputs.{toml_key(name)}: {error}") from None
        try:
            return Inputs(laws)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from None

    def specs(self) -> list["Spec"]:
        return [entry.spec(name) for name, entry in self.file.specs.items()]


def read_study(path: Path) -> Definition:
    try:
        return Definition(path, StudyFile.model_validate(tomllib.loads(read_text(path))))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        advice = (
            'Write key = value, with "text" in quotes, numbers as 0.5 or 5e-12, and / in paths.'
            if path.suffix.lower() == ".toml"
            else "If it is a table of runs, draft a study from it with gprisk init."
        )
        raise InputError(f"{path}: this is not valid TOML: {error}. {advice}") from None
    except ValidationError as error:
        raise InputError(_explain(path, error.errors()[0])) from None


def _explain(path: Path, fault: Any) -> str:
    key = ".".join(toml_key(part) for part in fault["loc"] if isinstance(part, str))
    place = f"{path}, {key}" if key else str(path)
    if fault["type"] == "value_error":
        return f"{place}: {fault['ctx']['error']}"
    if fault["type"] == "missing":
        return f"{place}: this key is missing. Add it."
    advice = _ADVICE.get(fault["type"], f"is refused. {fault['msg']}.")
    return f"{place}: {fault['input']!r:.60} {advice}"
