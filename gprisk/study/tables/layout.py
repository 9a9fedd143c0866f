"""Finding the header and the runs among the rows of a table."""

import re
from collections.abc import Sequence
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables.cells import FAILED, flag_words, looks_numeric
from gprisk.study.tables.limits import check_size
from gprisk.study.tables.table import UNIT, Row, Table, TableOptions, plain_name

NO_VALUE = re.compile(r"[+-]?(nan|inf)|failed|#N/A", re.I)
ANSYS_PARAMETER = re.compile(r"(P\d+) +- +(.+)")

SUMMARY = re.compile(r"(grand |sub)?total|sum|mean|average|avg|std|stdev|min|max|median", re.I)
UNITS = re.compile(r"|-|units?|[\[(].*[])]|[fpnuµmckMG]?(m|s|g|A|V|F|H|W|N|Pa|Hz|K|J|Ohm|Ω|dB|deg)")


def lay_out(
    path: Path, rows: list[Row], notes: list[Row], wanted: Sequence[str], options: TableOptions
) -> Table:
    """Return the table in `rows`. Its header may be one of the comments, `notes`."""
    check_size(path, columns=max(map(_width, rows), default=0))
    start = _first_run(rows)
    above, body = rows[:start], rows[start:]
    comments = [note for note in notes if not body or note.line < body[0].line]
    width = _usual_width(body)
    header = _header(sorted(above + comments), width, wanted)
    if header is None and above and not body:
        header = above[-1]
    if header is None and not body:
        raise InputError(f"{path}: it is empty. Give a line of names, then one line for each run.")
    if header is None and above and _width(above[-1]) > max(1, width / 2):
        header = above[-1]
    if header is None:
        width = max(map(_width, body))
        names = [f"column{at + 1}" for at in range(width)]
        return Table(path, names, _runs(path, body, names), options, headed=False)
    body = [row for row in above if row.line > header.line and _has_number(row)] + body
    names = header.cells[: _width(header)]
    if len(names) == width - 1 and names and names[0] and _has_row_labels(body):
        names = ["", *names]
    # Ansys heads its columns P1, P2…, and says in a comment, or there, what they are.
    cells = (cell for row in [*comments, *above] for cell in row.cells)
    meanings = {m[1]: m[2] for cell in cells if (m := ANSYS_PARAMETER.fullmatch(cell))}
    aliases = [m[1] if (m := ANSYS_PARAMETER.fullmatch(name)) else name for name in names]
    shown = [str(meanings.get(alias, alias)) for alias in aliases]
    shown = [alias if shown.count(x) > 1 else x for x, alias in zip(shown, aliases, strict=True)]
    return Table(path, shown, _runs(path, body, names), options, aliases=aliases)


def _width(row: Row) -> int:
    """Return the number of cells up to the last one that is not empty."""
    return next((at for at in range(len(row.cells), 0, -1) if row.cells[at - 1]), 0)


def _usual_width(rows: list[Row]) -> int:
    widths = sorted(_width(row) for row in rows[:100])
    return widths[len(widths) * 3 // 4] if widths else 0


def _has_number(row: Row) -> bool:
    """Whether a row under the header is a run. In a row of units, 1 stands for no unit."""
    return any(looks_numeric(cell) and cell != "1" for cell in row.cells) or set(row.cells) <= {
        "1",
        "",
    }


def _is_flag(cell: str) -> bool:
    return flag_words([cell]) is not None or bool(FAILED.fullmatch(cell))


def _first_run(rows: list[Row]) -> int:
    """Return the first row that holds about as many numbers as the rows below it do."""
    counts = [sum(map(looks_numeric, row.cells)) for row in rows[:300]]
    usual = sorted(counts)[len(counts) * 3 // 4] if counts else 0
    if not any(counts):  # a table of flags alone
        return next((at for at, row in enumerate(rows) if all(map(_is_flag, row.cells))), len(rows))
    for at, count in enumerate(counts):
        cells = [cell for cell in rows[at].cells if cell]
        counting = not at and len(cells) > 1 and cells == [str(k) for k in range(len(cells))]
        failed = sum(bool(FAILED.fullmatch(cell)) for cell in cells)
        if cells and all(map(NO_VALUE.fullmatch, cells)):
            return at
        words_follow = at + 1 < len(counts) and not counts[at + 1] and _width(rows[at + 1]) >= usual
        if (
            count
            and count + failed > usual / 2
            and not counting
            and not (words_follow and count < usual)
        ):
            return at
    return len(rows)


def _header(rows: list[Row], width: int, wanted: Sequence[str]) -> Row | None:
    """Return the row that names most of `wanted`, or else the lowest row of names that fits."""
    keys = {plain_name(name) for name in wanted}

    def named(row: Row) -> int:
        forms = {plain_name(form) for cell in row.cells for form in (cell, UNIT.sub("", cell))}
        return len(keys & forms)

    def fits(row: Row) -> bool:
        names = [cell for cell in row.cells if cell]
        return _width(row) >= width and 2 * len(names) > width - 1

    def is_units(row: Row) -> bool:
        return 2 * sum(bool(UNITS.fullmatch(cell)) for cell in row.cells) > len(row.cells)

    candidates = [row for row in rows if named(row) or (fits(row) and _may_be_names(row, width))]
    return max(
        candidates,
        key=lambda row: (named(row), fits(row), not is_units(row), row.line, -_width(row)),
        default=None,
    )


def _may_be_names(row: Row, width: int) -> bool:
    return not width or _width(row) <= 2 * width


def _has_row_labels(rows: list[Row]) -> bool:
    """Whether the first column labels the rows, as R writes it, with no name of its own."""
    first = [row.cells[0] for row in rows]
    counted = (first == [str(at + base) for at in range(len(first))] for base in (0, 1))
    return any(counted) or not any(map(looks_numeric, first))


def _runs(path: Path, rows: list[Row], names: list[str]) -> list[Row]:
    """Return the rows without repeated headers. Refuse one that is too wide, or is a summary."""
    runs = [row for row in rows if row.cells[: len(names)] != names]  # files joined end to end
    for row in runs:
        if _width(row) > len(names):
            raise InputError(
                f"{path}, line {row.line}: it has {_width(row)} cells, and the header has "
                f"{len(names)}. Quote any cell that holds the separator, or name every column."
            )
    labelled = [row for row in runs if SUMMARY.fullmatch(row.cells[0].rstrip(":"))]
    if labelled and labelled[-1] is runs[-1] and len(labelled) < len(runs) / 3:
        raise InputError(
            f'{path}, line {labelled[0].line}: "{labelled[0].cells[0]}" looks like a summary, '
            "not a run. Remove that row."
        )
    return runs
