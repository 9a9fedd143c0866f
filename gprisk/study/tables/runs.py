"""The runs of a study, as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError
from gprisk.study.tables import Table, TableOptions, read_table

MOST_ROWS = 10_000
"""A table with more rows is refused before its numbers are parsed. A fit takes half as many."""


@dataclass(frozen=True)
class Run:
    """One run. A failed run has NaN among its outputs. `source` says where it is recorded."""

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    source: str
    message: str = ""
    group: str = ""
    entry: int | None = None  # its number in the journal; None for a run from a table

    @property
    def failed(self) -> bool:
        return any(math.isnan(value) for value in self.outputs)


def read_runs(
    paths: Sequence[Path],
    inputs: Sequence[str],
    outputs: Sequence[str],
    options: TableOptions,
    *,
    by: str | None = None,
    ordered: bool = True,
) -> list[Run]:
    """Return the runs in one table, or in one of inputs and one of outputs, in groups if `by`.

    Columns that the study does not name are ignored. `ordered` says that the names are in the
    order of the user's own list, which columns without names may then be taken to follow.
    """
    tables = read_tables(paths, [[*inputs, *filter(None, [by])], outputs], options)
    first, last = tables[0], tables[-1]
    if len(first.rows) > MOST_ROWS and by is None:
        raise InputError(
            f"{first.path}: it has {len(first.rows):,} runs, and a fit takes at most 5,000. Keep "
            "a subset, with the runs near the limits; if it holds many designs, use --by."
        )
    if first is last:
        positions = _positions(first, [*inputs, *outputs], ordered and first.place == "row")
    else:
        positions = _positions(first, inputs, ordered) + _positions(last, outputs, True)
    columns = [first.numbers(at, may_fail=False) for at in positions[: len(inputs)]]
    columns += [last.numbers(at, may_fail=True) for at in positions[len(inputs) :]]
    runs, groups = [], None if by is None else first.column(by)
    for row, values in zip(first.rows, zip(*columns, strict=True), strict=True):
        source = f"{first.path.name}, {first.place} {row.line}"
        group = "" if groups is None else "".join(row.cells[groups : groups + 1])
        if groups is not None and not group:
            raise InputError(f'{source}, column "{by}": the cell is empty. Name the run\'s group.')
        runs.append(Run(values[: len(inputs)], values[len(inputs) :], source, group=group))
    for table in tables:
        for run, row in zip(runs, table.rows, strict=True):
            if len(row.cells) < len(table.names) and table.place == "line" and not run.failed:
                raise InputError(
                    f"{table.path}, line {row.line}: it has {len(row.cells)} cells, and the header "
                    f"has {len(table.names)}, so its values may be in the wrong "
                    "columns. Complete it."
                )
    return runs


def read_tables(
    paths: Sequence[Path], wanted: Sequence[Sequence[str]], options: TableOptions
) -> list[Table]:
    """Read one table, or two that match row by row. `wanted` holds the names in each of two."""
    if len(paths) == 1:
        return [read_table(paths[0], [name for names in wanted for name in names], options)]
    first, last = (read_table(*each, options) for each in zip(paths, wanted, strict=True))
    if len(first.rows) != len(last.rows):
        raise InputError(
            f"{first.path} has {len(first.rows):,} runs, and {last.path} has {len(last.rows):,}. "
            'Give both one row for each run, with "nan" where a run failed.'
        )
    if not last.headed:
        last = replace(last, names=[f"output{at + 1}" for at in range(len(last.names))])
    return [first, last]


def _positions(table: Table, names: Sequence[str], may_follow_order: bool) -> list[int]:
    """Return the column of each name. A table without a header may be taken in their order."""
    if not table.headed and any(table.find(name) is None for name in names):
        if not may_follow_order or len(names) != len(table.names):
            raise InputError(
                f"{table.path}: it has no line of names. Add one above the runs, or call its "
                f"columns {table.names[0]} to {table.names[-1]} in the study file."
            )
        if len(names) > 1:
            text = f"{table.path.name} has no names, so its columns are taken for"
            warn([Caveat("unnamed_columns", f"{text} {', '.join(names)}.")])
        return list(range(len(names)))
    positions = [table.column(name) for name in names]
    for k, at in enumerate(positions):
        if at in positions[:k] and names[k] != names[positions.index(at)]:
            raise InputError(
                f'{table.path}: "{names[positions.index(at)]}" and "{names[k]}" are both the '
                f'column "{table.names[at]}". Give each its own column.'
            )
    return positions
