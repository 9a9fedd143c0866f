"""Tables of typed cells: Excel workbooks and Parquet."""

import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain, repeat
from pathlib import Path
from typing import Any

from gprisk.errors import InputError, needs_extra, way_out
from gprisk.study.tables.cells import Formula, decimal_marks
from gprisk.study.tables.files import check_size
from gprisk.study.tables.layout import lay_out
from gprisk.study.tables.sifting import Columns
from gprisk.study.tables.summaries import find_summaries
from gprisk.study.tables.table import Row, Table, TableOptions
from gprisk.study.tables.text import MARK, without_mark

STRETCH = 4096


def read_parquet(path: Path, content: bytes, options: TableOptions) -> Table:
    parquet = needs_extra("pyarrow.parquet", "parquet", f"{path}: reading Parquet")
    with reading(path, "a Parquet table"):
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        size = sum(facts.row_group(at).total_byte_size for at in range(facts.num_row_groups))
        check_size(path, rows=facts.num_rows, columns=facts.num_columns, unpacked=size)
        table = file.read(use_threads=False)
        columns = [
            chain.from_iterable(x.to_pylist() for x in in_stretches(column))
            for column in table.columns
        ]
        return of_columns(path, table.column_names, columns, options)


def in_stretches(column: Any) -> Iterator[Any]:
    """Yield slices of an array, so that few of its values are Python's objects at once."""
    return (column[start : start + STRETCH] for start in range(0, len(column), STRETCH))


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Turn any exception into an `InputError`: a damaged file can make a library raise anything."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{path}: it is not {kind}, or is damaged ({str(error)[:100]}). Save it "
            "again, or as CSV."
        ) from None


def _cell(value: Any, options: TableOptions) -> str:
    """Write a typed value as a cell that has only one reading."""
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if not isinstance(value, float):
        return "" if value is None else str(value).strip()
    text = repr(value).replace(".", options.decimal or ".")
    may_be_grouped = len(text) < 9 and "e" not in text  # as -123.456 is, and nothing longer
    return f"{text}e0" if may_be_grouped and len(decimal_marks(text)) > 1 else text


def of_columns(
    path: Path,
    names: list[str],
    columns: Sequence[Iterable[Any]],
    options: TableOptions,
    *,
    headed: bool = True,
) -> Table:
    """Return the table of these columns, which have one length, without any rows of statistics."""
    values = enumerate(zip(*columns, strict=True), 1)
    rows = [Row(at, [_cell(value, options) for value in row]) for at, row in values]
    kinds = find_summaries(rows, Columns.of(rows).numeric)
    runs = [row for at, row in enumerate(rows) if at not in kinds]
    skipped = [rows[at].skipped(kinds[at]) for at in sorted(kinds)]
    return Table(path, names, runs, options, headed=headed, place="row", skipped=skipped)


def read_workbook(
    path: Path, content: bytes, wanted: Sequence[str], options: TableOptions
) -> Table:
    """Return the chosen sheet, or else the only one that holds the `wanted` columns."""
    openpyxl = needs_extra("openpyxl", "excel", f"{path}: reading a workbook")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    # Formulas and fonts come from a second reading, which most workbooks can do without.
    archive = zipfile.ZipFile(io.BytesIO(content))
    parts = (archive.read(name) for name in archive.namelist() if name.endswith(".xml"))
    sources = {}
    if any(re.search(rb"<(\w+:)?(f|strike)[ />]", part) for part in parts):
        again = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
        sources = {sheet.title: sheet for sheet in again.worksheets}
    is_uncalculated = bool(book.calculation and book.calculation.fullCalcOnLoad)

    def table_in(title: str) -> Table:
        rows, struck = _rows(path, sheets[title], sources.get(title), is_uncalculated, options)
        table = lay_out(path, rows, wanted, options, place="row")
        voided = [row.skipped("voided_run") for row in struck]
        return replace(table, skipped=sorted([*table.skipped, *voided]))

    choice = options.sheet
    if isinstance(choice, int) and choice <= len(sheets):
        choice = list(sheets)[choice - 1]
    if choice is not None or len(sheets) == 1:
        if choice is not None and choice not in sheets:
            raise InputError(f'{path}: there is no sheet "{choice}". {way_out(choice, sheets)}')
        return table_in(str(choice or next(iter(sheets))))
    found = {}
    for title in sheets:
        with suppress(InputError):  # a sheet of notes is no table
            table = table_in(title)
            if table.rows and (not wanted or any(table.find(name) is not None for name in wanted)):
                found[title] = table
    if len(found) > 1 and wanted:
        whole = {k: t for k, t in found.items() if all(t.find(name) is not None for name in wanted)}
        found = whole or found
    if len(found) != 1:
        listed = ", ".join(f'"{title}"' for title in found or sheets)
        raise InputError(
            f'{path}: it has the sheets {listed}. Choose one with sheet = "name" under [table] in '
            "the study file, or with --sheet for init."
        )
    return next(iter(found.values()))


def _rows(
    path: Path, sheet: Any, source: Any, is_uncalculated: bool, options: TableOptions
) -> tuple[list[Row], list[Row]]:
    """Return a sheet's rows that are not empty, and apart from them those that are struck out.

    `source` is the same sheet with its formulas and fonts, if it may have any that matter.
    """
    for each in filter(None, (sheet, source)):
        each.reset_dimensions()  # a file may claim any size
    rows, struck, formulas, count = [], set(), [], 0
    originals = repeat(()) if source is None else source.iter_rows()
    for line, (saved, written) in enumerate(zip(sheet.iter_rows(), originals, strict=False), 1):
        count += len(saved)
        check_size(path, rows=line, cells=count + 1)
        cells = [_cell(each.value, options) for each in saved]
        for at, each in enumerate(written):
            if each.data_type == "f":
                formula = Formula(each.value if isinstance(each.value, str) else "=")
                is_unsaved = saved[at].value is None and saved[at].data_type == "n"
                cells[at] = formula if is_unsaved else cells[at]
                formulas.append((cells, at, formula))
        filled = [each for each in written if each.value is not None]
        if filled and all(each.font and each.font.strike for each in filled):
            struck.add(line)
        if any(cells):
            rows.append(Row(line, cells))
    # Some scripts save 0 for every formula, and ask that all be calculated on opening.
    if is_uncalculated and all(cells[at] == "0" for cells, at, _ in formulas):
        for cells, at, formula in formulas:
            cells[at] = formula
    margin = min((next(at for at, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    width = max((row.width for row in rows), default=0)
    check_size(path, rows=len(rows), columns=width - margin)
    rows = [_row(x.line, (x.cells + [""] * (width - len(x.cells)))[margin:width]) for x in rows]
    return [x for x in rows if x.line not in struck], [x for x in rows if x.line in struck]


def _row(line: int, cells: list[str]) -> Row:
    is_marked = MARK.match(cells[0])
    return Row(line, cells, unmarked=[[without_mark(cells[0]), *cells[1:]]] if is_marked else ())
