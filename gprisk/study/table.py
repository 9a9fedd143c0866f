"""A file of delimited text, as names and rows of cells."""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from gprisk.errors import InputError, way_out
from gprisk.study.cells import read_number
from gprisk.study.encoding import read_text

SEPARATORS = ("\t", ";", ",", "|", " ")
"""In order of preference. A space stands for any stretch of spaces and tabs."""

TRIAL_ROWS = 50
_COMMENT = re.compile(r"\s*#+(?:\s|$)")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Table:
    """Cells as text. Each row keeps its line in the file, for messages."""

    path: Path
    header: Row
    rows: list[Row]

    @property
    def names(self) -> list[str]:
        return self.header.cells

    def position(self, name: str) -> int:
        """Return the index of the one column that has this name."""
        place = f"{self.path}, line {self.header.line}"
        if name not in self.names:
            advice = way_out(name, filter(None, self.names))
            raise InputError(f'{place}: there is no column "{name}". {advice}')
        if self.names.count(name) > 1:
            raise InputError(f'{place}: several columns are named "{name}". Rename all but one.')
        return self.names.index(name)


def read_table(path: Path) -> Table:
    """Read a table whose separator is not known. Titles, comments and empty rows are skipped."""
    lines = read_text(path).split("\n")
    separator = max(SEPARATORS, key=lambda separator: _suitability(path, lines, separator))
    header, *rows = list(_rows(path, lines, separator)) or [Row(0, [])]
    if not header.cells:
        raise InputError(
            f"{path}: it holds no table. Give a row of names, then a row for each run, "
            "with commas, semicolons, tabs or spaces between the columns."
        )
    if _is_data(header):
        raise InputError(
            f"{path}, line {header.line}: these are numbers, not the names of the columns. "
            "Add a row of names above them."
        )
    if not rows:
        raise InputError(f"{path}: there are no runs below line {header.line}. Add a row for each.")
    return Table(path, header, rows)


def _suitability(path: Path, lines: list[str], separator: str) -> float:
    """Score a separator by the rows that are as wide as the header, and the cells with numbers."""
    rows: list[Row] = []
    try:
        for row in islice(_rows(path, lines, separator), TRIAL_ROWS):
            rows.append(row)
    except InputError:
        pass  # If it wins all the same, the whole reading reports the fault.
    if not rows:
        return -1
    header, *body = rows
    cells = [cell for row in body for cell in row.cells if cell]
    numbers = sum(read_number(cell.replace(",", ".")) is not None for cell in cells)
    aligned = sum(len(row.cells) == len(header.cells) for row in body)
    return aligned / max(len(body), 1) + numbers / max(len(cells), 1)


def _rows(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    """Yield the header and the rows below it. Empty cells beyond the header's end are cut."""
    records = _records(path, ["" if _COMMENT.match(line) else line for line in lines], separator)
    first = next((row for row in records if sum(map(bool, row.cells)) > 1), None)
    if first is None:
        return
    header = first
    if _is_data(first) and first.line > 1 and (mark := _COMMENT.match(lines[first.line - 2])):
        # NumPy and gnuplot write the names as a comment.
        for names in _records(path, [lines[first.line - 2][mark.end() :]], separator):
            header = Row(first.line - 1, names.cells)
    width = len(_trimmed(header, 0).cells)
    yield _trimmed(header, 0)
    if header is not first:
        yield _trimmed(first, width)
    yield from (_trimmed(row, width) for row in records)


def _records(path: Path, lines: list[str], separator: str) -> Iterator[Row]:
    spaced = separator == " "
    tidy = (line.replace("\t", " ").strip() if spaced else line.rstrip(" ") for line in lines)
    # Strict, because a quote that is never closed would swallow the rows below it.
    reader = csv.reader(
        (line + "\n" for line in tidy), delimiter=separator, skipinitialspace=True, strict=True
    )
    line = 1
    try:
        for record in reader:
            if any(cells := [cell.strip() for cell in record]):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{path}, line {line}: the row cannot be split into cells ({error}). "
            "Check that each quote closes at the end of its cell."
        ) from None


def _trimmed(row: Row, width: int) -> Row:
    filled = max(at + 1 for at, cell in enumerate(row.cells) if cell)
    return Row(row.line, row.cells[: max(filled, width)])


def _is_data(row: Row) -> bool:
    return all(read_number(cell) is not None for cell in row.cells)
