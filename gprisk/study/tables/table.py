"""A table's named columns of cells, and their values."""

import math
import re
from array import array
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import filterfalse
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias

from gprisk.caveats import Caveat
from gprisk.errors import InputError, way_out
from gprisk.study.tables.cells import (
    FAILED,
    PLAIN,
    Suffixes,
    decimal_marks,
    flag_words,
    read_flag,
    read_number,
)

UNIT = re.compile(r"\s*\[[^][]*\]$|\s*\([^()]*\)$")
INDEX = re.compile(r"[\[(]\d+(, ?\d+)*[])]$")
"""Matches the index of an array's element, which is not a unit."""

GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}\.\d{3}")
"""Matches a number such as 1.234, whose point may be a thousands separator."""

EMPTY = "is empty. Fill in the input's value, or remove the row."

Kind: TypeAlias = Literal[
    "commented_run",
    "voided_run",
    "unpaired_run",
    "stale_run",
    "incomplete_run",
    "summary",
    "limit",
    "text",
    "title",
    "units",
    "header",
    "comment",
    "footer",
    "empty",
    "log",
]
"""What a line is, if it is neither a run nor the header. The JSON has these words, for good."""


class TableOptions(NamedTuple):
    """How to read a table: the keys of the study file's [table], and the study's labels."""

    decimal: str | None = None
    spice_suffixes: bool = False
    sheet: str | int | None = None
    cadence_suffixes: bool = False
    words: tuple[str, ...] = ()  # labels that mark a run, even if they read as "max" or "low"

    @property
    def suffixes(self) -> Suffixes | None:
        """The convention for suffixes such as 5p and 1M, if one was chosen."""
        return "cadence" if self.cadence_suffixes else "spice" if self.spice_suffixes else None


class Row(NamedTuple):
    """The cells of one row, with its line number in the file.

    If the line starts with a comment mark, `unmarked` holds the ways to split it without the mark.
    """

    line: int
    cells: list[str]
    text: str = ""  # the line as it was written, in a text file
    unmarked: Sequence[list[str]] = ()

    @property
    def width(self) -> int:
        """The number of cells up to the last one that is not empty."""
        if self.cells and self.cells[-1]:
            return len(self.cells)
        return next((at for at in range(len(self.cells), 0, -1) if self.cells[at - 1]), 0)

    @property
    def excerpt(self) -> str:
        """The start of the row's text."""
        return (self.text or ", ".join(self.cells[: self.width])).strip()[:200]

    def skipped(self, kind: Kind) -> "Skipped":
        return Skipped(self.line, kind, self.excerpt)


class Skipped(NamedTuple):
    """A line that is neither a run nor the header, with the start of its text."""

    line: int
    kind: Kind
    text: str


class NoColumn(InputError):
    """A table lacks the column `name`."""

    def __init__(self, table: "Table", name: str) -> None:
        super().__init__(f'{table.path}: there is no column "{name}". {way_out(name, table.names)}')
        self.table, self.name = table, name


def plain_name(name: str) -> str:
    """Return a name without what people vary freely: case, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]+", "", name).casefold()


@dataclass(frozen=True)
class Table:
    """A table's column names and its rows of text cells. A row may be short.

    Without a header, the names are made up and `headed` is false. Every line of the file that is
    not blank is in the header, in `rows` or in `skipped`.
    """

    path: Path
    names: list[str]
    rows: list[Row]
    options: TableOptions
    headed: bool = True
    aliases: Sequence[str] = ()  # a second name for each column, such as Ansys's P1
    place: str = "line"  # what a message calls a row: "line" in a text, and else "row"
    skipped: Sequence[Skipped] = ()
    caveats: Sequence[Caveat] = ()

    def find(self, name: str) -> int | None:
        """Return the column of this name: as written, else in any case, else without its unit."""
        for places, wanted in zip(self._places, (name, *[plain_name(name)] * 2), strict=True):
            found = places.get(wanted, [])
            if len({self.names[at] for at in found if INDEX.search(self.names[at])}) > 1:
                found = [at for at in found if not INDEX.search(self.names[at])]
            if len(found) > 1:
                raise InputError(
                    f'{self.path}: columns {found[0] + 1} and {found[1] + 1} are both "{name}". '
                    "Rename or remove one."
                )
            if found:
                return found[0]
        return list(self.aliases).index(name) if name in self.aliases else None

    @cached_property
    def _places(self) -> list[dict[str, list[int]]]:
        """The columns of each name, in each of the three forms that `find` tries."""
        forms: list[dict[str, list[int]]] = [{}, {}, {}]
        for at, name in enumerate(self.names):
            keys = name, plain_name(name), plain_name(UNIT.sub("", name))
            for places, key in zip(forms, keys, strict=True):
                places.setdefault(key, []).append(at)
        return forms

    def column(self, name: str) -> int:
        """Return the column of this name, as `find` does, or raise an `InputError`."""
        at = self.find(name)
        if at is None:
            raise NoColumn(self, name)
        return at

    def lines(self) -> Sequence[int]:
        """Return the rows' line numbers.

        They are packed, as the rows' own numbers lie among the cells in memory, and any that were
        kept would stop Python from handing that memory back.
        """
        return array("q", (row.line for row in self.rows))

    def cells(self, at: int) -> list[str]:
        return [row.cells[at] if at < len(row.cells) else "" for row in self.rows]

    def texts(self, at: int) -> list[str]:
        """Return a column's labels, of which every row must have one."""
        cells = self.cells(at)
        if "" in cells:
            raise self.error(self.rows[cells.index("")], at, EMPTY)
        return cells

    def error(self, row: Row, at: int, cause: str) -> InputError:
        """Return an error that names a cell, and goes on with the `cause`."""
        cell = "".join(row.cells[at : at + 1])
        shown = f'"{cell[:60]}"' if cell else "the cell"
        return InputError(
            f'{self.path}, {self.place} {row.line}, column "{self.names[at]}": {shown} {cause}'
        )

    def numbers(self, at: int, *, may_fail: bool) -> list[float]:
        """Return a column's values. If it `may_fail`, a cell that marks a failed run gives NaN."""
        cells = self.cells(at)
        if (values := _plain_numbers(cells, self.options.decimal, may_fail)) is not None:
            return values
        words = flag_words(cells)
        marks = _evidence(cells) or _evidence([c for row in self.rows[:200] for c in row.cells])
        values = []
        for row, cell in zip(self.rows, cells, strict=True):
            try:
                if words and (flag := read_flag(cell, words)) is not None:
                    values.append(flag)
                elif FAILED.fullmatch(cell) and may_fail:
                    values.append(math.nan)
                elif not cell:
                    raise ValueError(EMPTY)
                elif words:
                    raise ValueError(f"is not a flag like the others. Write {' or '.join(words)}.")
                else:
                    values.append(read_number(cell, self._mark(cell, marks), self.options.suffixes))
            except ValueError as error:
                raise self.error(row, at, str(error)) from None
        return values

    def _mark(self, cell: str, evidence: set[str]) -> str:
        """Return a cell's decimal mark. `evidence` holds the marks that other cells must have."""
        if self.options.decimal:
            return self.options.decimal
        possible = decimal_marks(cell)
        if len(possible) == 1:
            return possible.pop()
        if not possible or not set(cell) & {".", ","}:
            return "."
        if len(evidence) == 1:
            return next(iter(evidence))
        if not evidence and "," not in cell:
            return "."
        raise ValueError(
            'could have a decimal mark or a thousands separator. Set decimal = "." or '
            'decimal = "," under [table] in the study file.'
        )


def _plain_numbers(cells: list[str], decimal: str | None, may_fail: bool) -> list[float] | None:
    """Return the values of cells that leave nothing to decide, as most do, and otherwise None.

    They are plain numbers with one sure decimal mark. If the column `may_fail`, some may mark a
    failed run.
    """
    whole = "".join(cells)
    if decimal == "," or (decimal is None and "," in whole):
        if "." in whole:
            return None
        written, cells = cells, [cell.replace(",", ".") for cell in cells]
        if any("," in x and not PLAIN.fullmatch(y) for x, y in zip(written, cells, strict=True)):
            return None
    others = set(filterfalse(PLAIN.fullmatch, cells))
    if others and not (may_fail and all(map(FAILED.fullmatch, others))):
        return None
    marked = (cell for cell in cells if "." in cell and cell not in others)
    first = next(marked, None)
    if first and GROUPED.fullmatch(first) and all(map(GROUPED.fullmatch, marked)):
        return None
    values = list(map(float, ("nan" if x in others else x for x in cells) if others else cells))
    return None if any(map(math.isinf, values)) else values


def _evidence(cells: list[str]) -> set[str]:
    """Return the decimal marks that some cell can only be read with."""
    sure = (decimal_marks(cell) for cell in cells if "." in cell or "," in cell)
    return {mark for marks in sure if len(marks) == 1 for mark in marks}
