"""Tables that are not text: Excel workbooks, Parquet and NumPy archives."""

import io
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from gprisk.errors import InputError, needs_extra, way_out
from gprisk.study.tables.cells import decimal_marks
from gprisk.study.tables.layout import lay_out
from gprisk.study.tables.limits import check_size
from gprisk.study.tables.table import Row, Table, TableOptions
from gprisk.study.tables.text import COMMENT

ARRAYS = {"x": "column", "inputs": "column", "y": "output", "outputs": "output"}
"""What the columns of these matrices are called, unless the archive holds their names."""


def read_archive(path: Path, content: bytes, wanted: Sequence[str], options: TableOptions) -> Table:
    """Read a ZIP file, which is an Excel workbook or a NumPy archive."""
    with _reading(path, "an Excel workbook or a NumPy archive"):
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_size(path, unpacked=sum(entry.file_size for entry in entries))
        if all(entry.filename.endswith(".npy") for entry in entries):
            return _numpy_archive(path, content, options)
        if not any(entry.filename.startswith("xl/") for entry in entries):
            raise ValueError("it holds other files")
        return _workbook(path, content, wanted, options)


def read_parquet(path: Path, content: bytes, options: TableOptions) -> Table:
    parquet = needs_extra("pyarrow.parquet", "parquet", f"{path}: reading Parquet")
    with _reading(path, "a Parquet table"):
        file = parquet.ParquetFile(io.BytesIO(content))
        facts = file.metadata
        size = sum(facts.row_group(at).total_byte_size for at in range(facts.num_row_groups))
        check_size(path, rows=facts.num_rows, columns=facts.num_columns, unpacked=size)
        table = file.read(use_threads=False)
        columns = [column.to_pylist() for column in table.columns]
        return _of_columns(path, table.column_names, columns, options)


@contextmanager
def _reading(path: Path, kind: str) -> Iterator[None]:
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
    if not isinstance(value, float):
        return "" if value is None else str(value).strip()
    text = repr(value).replace(".", options.decimal or ".")
    return f"{text}e0" if len(decimal_marks(text)) > 1 and "e" not in text else text


def _of_columns(
    path: Path,
    names: list[str],
    columns: list[list[Any]],
    options: TableOptions,
    *,
    headed: bool = True,
) -> Table:
    if len({len(column) for column in columns}) != 1:
        raise InputError(f"{path}: its arrays differ in length. Give each one entry for each run.")
    values = enumerate(zip(*columns, strict=True), 1)
    rows = [Row(at, [_cell(value, options) for value in row]) for at, row in values]
    return Table(path, names, rows, options, headed=headed, place="row")


def _numpy_archive(path: Path, content: bytes, options: TableOptions) -> Table:
    import numpy as np

    with np.load(io.BytesIO(content), allow_pickle=False) as archive:
        arrays: Mapping[str, Any] = {name: archive[name] for name in archive}
    labels = {name.lower(): x.tolist() for name, x in arrays.items() if x.dtype.kind == "U"}
    names: list[str] = []
    columns, headed = [], True
    has_matrix = any(x.ndim == 2 for name, x in arrays.items() if name.lower() in ARRAYS)
    for name, array in sorted(
        arrays.items(), key=lambda item: ARRAYS.get(item[0].lower()) == "output"
    ):
        if not array.ndim or array.ndim > 2 or name.lower().endswith(("names", "columns")):
            continue
        check_size(path, rows=len(array), columns=len(names) + array[:1].size)
        stem = ARRAYS.get(name.lower(), name) if has_matrix else name
        if array.dtype.names:
            own, parts = list(array.dtype.names), [array[key] for key in array.dtype.names]
        else:
            parts = list(array.reshape(len(array), -1).T)
            keys = (
                {"column": "input_names", "output": "output_names"}.get(stem),
                f"{name.lower()}_names",
                "names",
                "columns",
            )
            own = next(
                (labels[k] for k in keys if k in labels and len(labels[k]) == len(parts)), []
            )
            if not own and (array.ndim == 2 or stem != name):
                own, headed = [f"{stem}{at + 1}" for at in range(len(parts))], False
        names += own or [name]
        columns += [part.tolist() for part in parts]
    return _of_columns(path, names, columns, options, headed=headed)


def _workbook(path: Path, content: bytes, wanted: Sequence[str], options: TableOptions) -> Table:
    """Return the chosen sheet, or else the only one that holds the `wanted` columns."""
    openpyxl = needs_extra("openpyxl", "excel", f"{path}: reading a workbook")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    choice = options.sheet
    if isinstance(choice, int) and choice <= len(sheets):
        choice = list(sheets)[choice - 1]
    if choice is not None or len(sheets) == 1:
        if choice is not None and choice not in sheets:
            raise InputError(f'{path}: there is no sheet "{choice}". {way_out(choice, sheets)}')
        return _sheet(path, sheets[choice or next(iter(sheets))], wanted, options)
    found = {}
    for title, sheet in sheets.items():
        with suppress(InputError):  # a sheet of notes is no table
            table = _sheet(path, sheet, wanted, options)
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


def _sheet(path: Path, sheet: Any, wanted: Sequence[str], options: TableOptions) -> Table:
    sheet.reset_dimensions()  # a file may claim any size
    rows, cells = [], 0
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        check_size(path, rows=line, cells=cells + 1)
        row = [_cell(value, options) for value in values]
        if any(row):
            rows.append(Row(line, row))
    margin = min((next(at for at, cell in enumerate(row.cells) if cell) for row in rows), default=0)
    rows = [Row(row.line, row.cells[margin:]) for row in rows]
    body = rows[:1] + [row for row in rows[1:] if not COMMENT.match(row.cells[0])]
    return replace(lay_out(path, body, [], wanted, options), place="row")
