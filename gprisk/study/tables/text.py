"""Splitting a text into rows of cells: finding its separator and its comment marks."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables.cells import looks_numeric
from gprisk.study.tables.files import check_size
from gprisk.study.tables.table import Row

SEPARATORS = ("\t", ";", "|", ",", " ")
"""In order of preference. A space stands for any run of white space."""

MARK = re.compile(
    r'\s*"?(?!#(¡?[^\W\da-z_][^\Wa-z]*(/\w+)?[!?]|N/[AD]\b|NV\b|GETTING_DATA))(#|%|//|!|\*|```)'
)
"""Matches a comment mark at the start of a line, unless it starts a spreadsheet's error."""

WORD = re.compile(r'"[^"]*"|\'[^\']*\'(?!\S)|(?:eval|sim) err\b|[^ \t]+')
"""Matches a cell among cells that white space separates. Cadence's "eval err" is one cell."""

SAMPLED_LINES = 60
LONGEST_LINE = 2**20


def lines_of(text: str, path: Path) -> list[str]:
    """Return the lines of a text that is within the limits on a table."""
    check_size(path, rows=text.count("\n"), cells=max(map(text.count, SEPARATORS[:-1])) + 1)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > LONGEST_LINE:
            raise InputError(f"{path}, line {number}: it is over 1 MB long. Give one run a line.")
    check_size(path, cells=sum(len(line.split()) for line in lines))
    return lines


def split_lines(lines: list[str], path: Path) -> tuple[list[Row], bool]:
    """Return a row for each line that is not blank, and whether white space separates the cells."""
    separator = _separator(_sample(lines))
    rows, numbered = [], enumerate(lines, 1)
    for number, line in numbered:
        if not line.strip():
            continue
        cells = _cells(line, separator)
        if MARK.match(line):
            rows.append(Row(number, cells, line, _unmarked(line, cells, separator)))
            continue
        if separator != " " and '"' in line:
            cells = _quoted_record(line, numbered, separator, f"{path}, line {number}")
        rows.append(Row(number, cells, line))
    return rows, separator == " "


def without_mark(text: str) -> str:
    return text.strip().lstrip("#%/!*`").strip(" ")


def _sample(lines: list[str]) -> list[str]:
    """Return lines that show the separator: those that are mostly numbers, if there are enough."""
    step = max(len(lines) // 2000, 1)
    filled = [line for line in [*lines[:100], *lines[100::step]] if line.strip()]
    numeric = [line for line in filled if _is_mostly_digits(line[:400])]
    plain = [line for line in filled if not MARK.match(line)]
    runs = [line for line in numeric if not MARK.match(line)]
    if len(runs) < 3:  # a label may start with a mark, and then nearly every line has one
        plain += [without_mark(line) for line in numeric if MARK.match(line)]
    elif len(runs) > 10 and 2 * len(runs) < len(plain):
        plain = runs
    return plain[:: max(len(plain) // SAMPLED_LINES, 1)]


def _is_mostly_digits(line: str) -> bool:
    return sum(map(str.isdigit, line)) > sum(map(str.isalpha, line))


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
    if '"' not in line:
        return list(map(_bare if "'" in line else str.strip, line.split(separator)))
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [_bare(cell) for cell in cells]


def _words(line: str) -> list[str]:
    words = WORD.findall(line.strip())
    return [_bare(word.strip('"')) for word in words]


def _bare(cell: str) -> str:
    """Strip white space, and the quotes with which a spreadsheet keeps a cell as text."""
    cell = cell.strip()
    if len(cell) > 2 and cell[0] == cell[-1] == "'":
        return cell[1:-1]
    if cell.startswith('="') and cell.endswith('"'):
        return cell[2:-1]
    return cell[1:] if cell.startswith("'") else cell


def _quoted_record(
    line: str, following: Iterator[tuple[int, str]], separator: str, place: str
) -> list[str]:
    """Return the cells of a line with quotes. A cell may go on over the `following` lines."""
    lines = (f"{text}\n" for _, text in chain([(0, line)], following))
    try:
        cells = next(csv.reader(lines, delimiter=separator, skipinitialspace=True))
        if any(cell.count("\n") > 3 or (separator in cell and "\n" in cell) for cell in cells):
            raise csv.Error
    except csv.Error:
        raise InputError(
            f"{place}: a quote is not closed, or a cell is very long. Correct it."
        ) from None
    return [_bare(cell.replace("\n", " ")) for cell in cells]


def _unmarked(line: str, cells: list[str], separator: str) -> list[list[str]]:
    """Return the ways to split a line without its mark. Names that are aligned may hold spaces."""
    if line.lstrip().startswith('"'):
        return [[without_mark(cells[0]), *cells[1:]]]
    rest = without_mark(line)
    readings = [_cells(rest, separator) or [""]]
    if separator == " ":
        readings.append(re.split(r"\s{2,}|\t", rest))
    return readings
