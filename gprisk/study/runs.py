"""The runs of a study, as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables import Table, TableOptions, read_table


@dataclass(frozen=True)
class Run:
    """One run. A failed run has NaN among its outputs. `source` says where it is recorded."""

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    source: str

    @property
    def failed(self) -> bool:
        return any(math.isnan(value) for value in self.outputs)


def read_runs(
    path: Path, inputs: Sequence[str], outputs: Sequence[str], options: TableOptions
) -> list[Run]:
    """Return the runs in a table. Columns that the study does not name are ignored."""
    table = read_table(path, [*inputs, *outputs], options)
    positions = _positions(table, [*inputs, *outputs])
    columns = [table.numbers(at, may_fail=k >= len(inputs)) for k, at in enumerate(positions)]
    runs = []
    for row, values in zip(table.rows, zip(*columns, strict=True), strict=True):
        run = Run(values[: len(inputs)], values[len(inputs) :], f"{path.name}, line {row.line}")
        if len(row.cells) < len(table.names) and not run.failed:
            raise InputError(
                f"{path}, line {row.line}: it has {len(row.cells)} cells, and the header has "
                f"{len(table.names)}, so its values may be in the wrong columns. Complete the row."
            )
        runs.append(run)
    return runs


def _positions(table: Table, names: Sequence[str]) -> list[int]:
    if not table.headed and any(table.find(name) is None for name in names):
        raise InputError(
            f"{table.path}: it has no line of names. Add one above the runs, or call its columns "
            f"column1 to column{len(table.names)} in the study file."
        )
    positions = [table.column(name) for name in names]
    for k, at in enumerate(positions):
        if at in positions[:k] and names[k] != names[positions.index(at)]:
            raise InputError(
                f'{table.path}: "{names[positions.index(at)]}" and "{names[k]}" are both the '
                f'column "{table.names[at]}". Give each its own column.'
            )
    return positions
