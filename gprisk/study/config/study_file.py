"""Reading the study file, and turning it into the library's objects."""

import math
import os
import re
import tomllib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

from pydantic import ValidationError

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError, way_out
from gprisk.study.config.ledger import Ledger
from gprisk.study.config.model_section import BY_OUTPUT
from gprisk.study.config.patterns import UnfitKey, keys_by_output
from gprisk.study.config.schema import Content, CurveSection
from gprisk.study.tables import TableOptions
from gprisk.study.tables.files import decode, read_bytes
from gprisk.study.tables.runs import Run, read_runs

if TYPE_CHECKING:
    from gprisk.risk import Spec

MAX_BYTES = 2**20

TYPE = re.compile(r"^(str|float|constrained-int|SeparateFiles|(list|dict|function-\w+)\[.*)$")
"""How pydantic names a member of a union, among the keys of a fault."""

PASTED = re.compile(r"""("(?:[^"\\\n]|\\.)*"|'[^'\n]*')|\xa0|^```\w*$""", re.MULTILINE)
"""Matches quoted text, which is kept, or debris from a web page: a no-break space or a code
fence."""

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
    """A checked study file, with its text, so that an error can name a line.

    Its `ledger` gains an entry for each table that is read on its behalf.
    """

    path: Path
    text: str
    content: Content
    is_matched: bool = False  # whether the patterns under [specs] have become outputs
    ledger: Ledger = field(default_factory=Ledger, compare=False, repr=False)

    @property
    def input_names(self) -> list[str]:
        """Those under [inputs], then those from samples, then the curve's if it has no law."""
        content = self.content
        sampled = content.from_samples.inputs if content.from_samples else []
        along = [content.curve.along] if content.curve else []
        return list(dict.fromkeys([*content.inputs, *sampled, *along]))

    @property
    def lawless(self) -> str | None:
        """The curve's input, if the file gives it no law. It is then uniform over the curve."""
        content = self.content
        stated = [*content.inputs, *(content.from_samples.inputs if content.from_samples else [])]
        return content.curve.along if content.curve and content.curve.along not in stated else None

    @property
    def is_for_a_curve(self) -> bool:
        """Whether new runs are chosen for the curve, and not for the risk."""
        return bool(self.content.curve and (self.content.curve.aim or self.lawless))

    @property
    def table_options(self) -> TableOptions:
        return TableOptions(**self.content.table.model_dump())

    @property
    def table_paths(self) -> list[Path]:
        """The table of the runs; or that of their inputs, and that of their outputs."""
        runs = self.content.runs
        names = [runs] if isinstance(runs, str) else [runs.inputs, runs.outputs] if runs else []
        return [self.beside(name) for name in names]

    @property
    def output_names(self) -> list[str]:
        return list(self.content.specs)

    @property
    def patterns(self) -> list[str]:
        """The keys under [specs] that may be patterns, until `with_outputs` has settled that."""
        return [] if self.is_matched else [key for key in self.content.specs if "*" in key]

    def with_outputs(self, outputs: Sequence[str], found: Sequence[str]) -> Self:
        """Return the study with an entry for each of the `outputs` that a pattern matches.

        The keys that are `found` among them are names, whatever they hold.
        """
        entries = self.content.specs
        named = {key: key for key in entries if key in found or "*" not in key}
        with self._placing("specs"):
            keys = keys_by_output(list(entries), outputs, named)
        specs = {output: entries[key] for output, key in keys.items()}
        content = self.content.model_copy(update={"specs": specs})
        study = replace(self, content=content, is_matched=True)
        study.check_outputs()
        return study

    def check_outputs(self) -> None:
        """Refuse keys by output under [model] that do not fit the specs."""
        for key in BY_OUTPUT:
            with self._placing("model", key):
                self.content.model.by_output(key, self.output_names)

    def censored_ends(self) -> dict[str, tuple[float | None, float | None]]:
        """Return the floor and the ceiling of each output for which the file gives them."""
        chosen = self.content.model.by_output("censor", self.output_names)
        return {name: ends for name, ends in chosen.items() if isinstance(ends, tuple)}

    def check_censoring(self, runs: Sequence[Run]) -> None:
        """Refuse a floor and a ceiling between which these runs leave nothing to fit."""
        for name, (floor, ceiling) in self.censored_ends().items() if len(runs) > 2 else ():
            at = self.output_names.index(name)
            low = -math.inf if floor is None else floor
            high = math.inf if ceiling is None else ceiling
            if sum(low < run.outputs[at] < high for run in runs) < 2:
                raise self.error(
                    ("model", "censor"),
                    f'fewer than two runs have "{name}" between {low:g} and {high:g}. Check those '
                    'ends and their unit, add runs, or use response = "binary".',
                )

    @contextmanager
    def _placing(self, *keys: str) -> Iterator[None]:
        try:
            yield
        except UnfitKey as error:
            raise self.error((*keys, *filter(None, [error.key])), str(error)) from None

    def error(self, keys: tuple[Any, ...], cause: str) -> InputError:
        """Return an error that names the file, these keys and their line."""
        return _error(self.path, self.text, keys, cause)

    @contextmanager
    def blaming(self, *keys: str) -> Iterator[None]:
        """Name these keys in any mistake that the library finds."""
        try:
            yield
        except InputError as error:
            raise self.error(keys, str(error)) from None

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

    def curve(self) -> CurveSection:
        """Return the section [curve], or raise an `InputError` if there is none."""
        if self.content.curve is None:
            example = f'along = "{self.input_names[0]}", lower and upper'
            raise self.error(("curve",), f"there is none. Add [curve], with {example}.")
        return self.content.curve

    def table_runs(
        self,
        table: Path | None = None,
        *,
        may_be_absent: bool = False,
        by: str | Sequence[str] | None = None,
    ) -> list[Run]:
        """Return the runs in the study's table, or in `table` in its place.

        `by` names the columns whose labels make each run's group.
        """
        paths = self.table_paths if table is None else [table]
        if table is None and may_be_absent and paths and not os.path.exists(paths[0]):
            text = f"{paths[0].name} does not exist yet, so the study has no runs from a table."
            warn([Caveat("missing_table", text)])
            return []
        if not paths:
            return []
        names = self.input_names, self.output_names
        options, ordered = self.table_options, not self.lawless
        return read_runs(paths, *names, options, by=by, ordered=ordered, record=self.ledger.add)

    def specs(self) -> list["Spec"]:
        from gprisk.risk import Spec

        return [
            Spec.outside(*entry.outside, output=name, missing=entry.missing)
            if entry.outside
            else Spec(entry.lower, entry.upper, output=name, missing=entry.missing)
            for name, entry in self.content.specs.items()
        ]

    def fit_options(self) -> dict[str, Any]:
        return self.content.model.keywords(None if self.patterns else self.output_names)

    def caveats(self) -> Iterator[Caveat]:
        """Yield the reasons to distrust a result that lie in the file, or in its tables."""
        yield from self.ledger.caveats()
        if guessed := [name for name, entry in self.content.inputs.items() if entry.guessed]:
            yield Caveat(
                "guessed_laws",
                f"The laws of {', '.join(guessed)} were guessed from the runs, and the risk is "
                f"only as right as they are. Check each in {self.path.name}, then remove "
                '"guessed = true".',
            )


def read_study(path: Path) -> StudyFile:
    """Read and check a study file."""
    text = decode(read_bytes(path, MAX_BYTES), path)
    try:
        study = StudyFile(
            path, text, Content.model_validate(tomllib.loads(PASTED.sub(_unpasted, text)))
        )
    except ValidationError as error:
        raise _explained(path, text, error) from None
    except (ValueError, RecursionError) as error:
        raise _syntax_error(path, text, str(error)) from None
    _check_names(study)
    return study


def _unpasted(match: re.Match[str]) -> str:
    return match[1] or " "


def _check_names(study: StudyFile) -> None:
    """Refuse a study without inputs or specs, or whose sections disagree with each other."""
    content = study.content
    if not study.input_names:
        example = 'x = { distribution = "normal", mean = 0, std = 1 }'
        raise study.error(("inputs",), f"there are none. Give each input a law, as in {example}.")
    if not content.specs:
        example = "gain = { lower = 40 }"
        raise study.error(
            ("specs",), f"there are none. Give an output its limits, as in {example}."
        )
    pairs = content.correlation if isinstance(content.correlation, dict) else {}
    used = {
        ("model", "trend"): content.model.trend if isinstance(content.model.trend, list) else [],
        ("correlation",): [name for one, row in pairs.items() for name in (one, *row)],
    }
    for keys, names in used.items():
        for name in (name for name in names if name not in study.input_names):
            raise study.error(keys, f'"{name}" is not an input. {way_out(name, study.input_names)}')
    for one, row in pairs.items():
        for other in (x for x, value in row.items() if pairs.get(x, {}).get(one, value) != value):
            raise study.error(
                ("correlation", one), f'it and "{other}" disagree. Give the pair once.'
            )
    if not study.patterns:
        study.check_outputs()


def _explained(path: Path, text: str, error: ValidationError) -> InputError:
    """Turn pydantic's list of faults into one error, with its line and a way out."""
    # Of the ways in which a key may be written, the one that was followed furthest has the fault.
    faults = error.errors()
    rivals = [fault for fault in faults if fault["loc"][:1] == faults[0]["loc"][:1]]
    first = max(rivals, key=lambda fault: (len(fault["loc"]), fault["type"] == "value_error"))
    keys = tuple(key for key in first["loc"] if isinstance(key, str) and not TYPE.search(key))
    raised = first.get("ctx", {}).get("error")
    if raised is not None:
        return _error(path, text, (*keys, *filter(None, [getattr(raised, "key", "")])), str(raised))
    if first["type"] == "missing":
        return _error(path, text, keys, "it is missing. Add it.")
    wanted = EXPECTED.get(first["type"])
    advice = f"Give {wanted}." if wanted else first["msg"].replace("Input", "It", 1) + "."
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
