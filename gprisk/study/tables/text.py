"""Splitting a text into rows of cells: finding its separator and its comments."""

import csv
import re
import shlex
from collections import Counter
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables.cells import looks_numeric
from gprisk.study.tables.limits import check_size
from gprisk.study.tables.table import Row

SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of white space."""

COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]{3,}[!?]|N/A)|%|//|!|\*|```)')
SAMPLED_LINES = 60
LONGEST_LINE = 2**20


def split_text(text: str, path: Path) -> tuple[list[Row], list[Row]]:
    """Return the rows that are not comments, and the comments, split in the same way."""
    check_size(path, rows=text.count("\n"), cells=max(map(text.count, SEPARATORS[:-1])) + 1)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE:
            raise InputError(f"{path}, line {number}: it is over 1 MB long. Give one run a line.")
    check_size(path, cells=sum(len(line.split()) for line in lines))
    comments = {at: line for at, line in enumerate(lines) if COMMENT.match(line)}
    body = ["" if at in comments else line for at, line in enumerate(lines)]
    separator = _separator([line for line in body if line.strip()][:SAMPLED_LINES])
    rows = _split(body, separator, path)
    notes = [
        Row(at + 1, cells)
        for at, line in comments.items()
        if not rows or at < rows[min(len(rows) - 1, SAMPLED_LINES)].line
        for cells in _readings(line.strip().lstrip("#%/!*").strip(" "), separator)
    ]
    return rows, notes


def _separator(lines: list[str]) -> str:
    """Return the first separator that turns about as many cells into numbers as any other."""
    shares = {}
    for separator in SEPARATORS:
        rows = [[cell for cell in _cells(line, separator) if cell] for line in lines]
        widths = Counter(len(row) for row in rows).most_common(1)
        if widths and (widths[0][0] > 1 or separator == " "):
            cells = [cell for row in rows for cell in row[:100]]
            shares[separator] = sum(map(looks_numeric, cells)) / max(len(cells), 1)
    one_column = (
        lines and not re.search(r"[,;|\s]", lines[0].strip()) and not looks_numeric(lines[0])
    )
    if one_column and all(looks_numeric(line.strip()) for line in lines[1:]):
        return ";"  # its commas are decimal marks
    best = max(shares.values(), default=0)
    return next((sign for sign, share in shares.items() if share >= best - 0.15), ",")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        return _words(line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [_bare(cell) for cell in cells]


def _words(line: str) -> list[str]:
    if '"' in line:
        try:
            return [_bare(word.strip('"')) for word in shlex.split(line, posix=False)]
        except ValueError:
            pass
    return [_bare(word) for word in re.split(r"[ \t]+", line.strip()) if word]


def _bare(cell: str) -> str:
    """Strip white space, and the quotes with which a spreadsheet keeps a cell as text."""
    cell = cell.strip()
    if len(cell) > 2 and cell[0] == cell[-1] == "'":
        return cell[1:-1]
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") else cell


def _split(lines: list[str], separator: str, path: Path) -> list[Row]:
    if separator == " ":
        return [Row(at, _words(line)) for at, line in enumerate(lines, 1) if line.strip()]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows, first = [], 1
    try:
        for cells in reader:
            if any(cell.count("\n") > 3 or (separator in cell and "\n" in cell) for cell in cells):
                raise csv.Error
            rows.append(Row(first, [_bare(cell.replace("\n", " ")) for cell in cells]))
            first = reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{path}, line {first}: a quote is not closed, or a cell is very long. Correct it."
        ) from None
    return [row for row in rows if any(row.cells)]


def _readings(comment: str, separator: str) -> list[list[str]]:
    """Return the ways to read a comment as a header. Names that are aligned may hold spaces."""
    readings = [_cells(comment, separator)]
    if separator == " ":
        readings.append(re.split(r"\s{2,}|\t", comment))
    return readings
