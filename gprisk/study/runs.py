"""The numbers that a study takes from a table."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gprisk.errors import InputError
from gprisk.study.cells import number_advice, read_number
from gprisk.study.table import Row, Table

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "median", "min", "max", "std", "stdev"}


@dataclass(frozen=True)
class Runs:
    """The runs that gave every output, and the lines of those that did not."""

    path: Path
    X: np.ndarray  # n x inputs
    Y: np.ndarray  # n x outputs
    failed_lines: tuple[int, ...]


def select_runs(table: Table, inputs: Sequence[str], outputs: Sequence[str]) -> Runs:
    """Read the named columns, in this order. The other columns may hold anything."""
    input_columns = [table.position(name) for name in inputs]
    output_columns = [table.position(name) for name in outputs]
    X, Y = np.empty((len(table.rows), len(inputs))), np.empty((len(table.rows), len(outputs)))
    for at, row in enumerate(table.rows):
        _check_row(table, row, max(output_columns))
        X[at] = [_input(table, row, column) for column in input_columns]
        Y[at] = [_number(table, row, column) for column in output_columns]
    failed = np.isnan(Y).any(-1)
    lines = tuple(table.rows[at].line for at in np.flatnonzero(failed))
    return Runs(table.path, X[~failed], Y[~failed], lines)


def _check_row(table: Table, row: Row, last_output: int) -> None:
    place, count, width = f"{table.path}, line {row.line}", len(row.cells), len(table.names)
    # A row that ends before an output is a failed run. In any other, cells may have shifted.
    if count > width or last_output < count < width:
        raise InputError(
            f"{place}: it has {count} cells, but line {table.header.line} names {width} columns. "
            "Give one cell for each column, with nan where there is no value."
        )
    if row is table.rows[-1] and row.cells[0].lower().rstrip(":") in _SUMMARIES:
        raise InputError(f'{place}: "{row.cells[0]}" marks a summary, not a run. Remove the row.')


def _number(table: Table, row: Row, column: int) -> float:
    cell = row.cells[column] if column < len(row.cells) else ""
    value = read_number(cell)
    if value is None:
        place = _place(table, row, column)
        raise InputError(f'{place}: "{cell[:40]}" is not a number. {number_advice(cell)}')
    return value


def _input(table: Table, row: Row, column: int) -> float:
    value = _number(table, row, column)
    if math.isnan(value):
        raise InputError(
            f"{_place(table, row, column)}: this input has no value. Fill it in, or remove the row."
        )
    return value


def _place(table: Table, row: Row, column: int) -> str:
    return f'{table.path}, line {row.line}, column "{table.names[column]}"'
