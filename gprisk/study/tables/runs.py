"""The runs of a study, as numbers."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError
from gprisk.study.tables import Table, TableOptions, read_table
from gprisk.study.tables.table import Row

MOST_ROWS = 10_000
"""A table with more rows is refused before its numbers are parsed. A fit takes half as many."""

SET_ASIDE = ("commented_run", "voided_run")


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
    by: str | Sequence[str] | None = None,
    ordered: bool = True,
    record: Callable[[Table, list[int]], None] | None = None,
) -> list[Run]:
    """Return the runs in one table, or in one of inputs and one of outputs, in groups if `by`.

    Columns that the study does not name are ignored. `ordered` says that the names are in the
    order of the user's own list, which columns without names may then be taken to follow.
    `record` is given each table that was read, and the columns that were used.
    """
    by = [by] if isinstance(by, str) else list(by or ())
    tables = read_tables(paths, [[*inputs, *by], outputs], options)
    first, last = tables[0], tables[-1]
    if len(first.rows) > MOST_ROWS and not by:
        raise InputError(
            f"{first.path}: it has {len(first.rows):,} runs, and a fit takes at most 5,000. Keep "
            "a subset, with the runs near the limits; if it holds many designs, use --by."
        )
    if first is last:
        found = [_positions(first, [*inputs, *outputs], ordered and first.place == "row")]
    else:
        found = [_positions(first, inputs, ordered), _positions(last, outputs, True)]
    positions = [at for own, _ in found for at in own]
    columns = [first.numbers(at, may_fail=False) for at in positions[: len(inputs)]]
    columns += [last.numbers(at, may_fail=True) for at in positions[len(inputs) :]]
    runs, groups = [], {name: first.column(name) for name in by}
    for row, values in zip(first.rows, zip(*columns, strict=True), strict=True):
        source = f"{first.path.name}, {first.place} {row.line}"
        group = _group(row, groups, source)
        runs.append(Run(values[: len(inputs)], values[len(inputs) :], source, group=group))
    for table, (own, caveats) in zip(tables, found, strict=True):
        for run, row in zip(runs, table.rows, strict=True):
            if len(row.cells) < len(table.names) and table.place == "line" and not run.failed:
                raise InputError(
                    f"{table.path}, line {row.line}: it has {len(row.cells)} cells, and the header "
                    f"has {len(table.names)}, so its values may be in the wrong "
                    "columns. Complete it."
                )
        if record is not None:
            record(replace(table, caveats=[*table.caveats, *caveats]), own)
    return runs


def _group(row: Row, columns: dict[str, int], source: str) -> str:
    """Return the name of a run's group: its label, or its labels in several columns as CSV."""
    labels = ["".join(row.cells[at : at + 1]) for at in columns.values()]
    for name, label in zip(columns, labels, strict=True):
        if not label:
            raise InputError(
                f'{source}, column "{name}": the cell is empty. Name the run\'s group.'
            )
    if len(labels) > 1:
        labels = ['"' + x.replace('"', '""') + '"' if {",", '"'} & set(x) else x for x in labels]
    return ", ".join(labels)


def read_tables(
    paths: Sequence[Path], wanted: Sequence[Sequence[str]], options: TableOptions
) -> list[Table]:
    """Read one table, or two that match row by row. `wanted` holds the names in each of two."""
    if len(paths) == 1:
        return [read_table(paths[0], [name for names in wanted for name in names], options)]
    first, last = _paired(*(read_table(*each, options) for each in zip(paths, wanted, strict=True)))
    if len(first.rows) != len(last.rows):
        raise InputError(
            f"{first.path} has {len(first.rows):,} runs, and {last.path} has {len(last.rows):,}. "
            'Give both one row for each run, with "nan" where a run failed.'
        )
    if not last.headed:
        last = replace(last, names=[f"output{at + 1}" for at in range(len(last.names))])
    return [first, last]


def _paired(*tables: Table) -> Sequence[Table]:
    """Set a run aside in both tables if it is set aside in one, so that the others stay paired."""
    aside = [{x.line for x in each.skipped if x.kind in SET_ASIDE} for each in tables]
    lines = [
        sorted([*own, *(row.line for row in table.rows)])
        for table, own in zip(tables, aside, strict=True)
    ]
    if len(lines[0]) != len(lines[1]):
        return tables
    lost = [x for x in zip(*lines, strict=True) if x[0] in aside[0] or x[1] in aside[1]]
    paired = []
    for side, table in enumerate(tables):
        own = {pair[side] for pair in lost}
        skipped = [row.skipped("unpaired_run") for row in table.rows if row.line in own]
        rows = [row for row in table.rows if row.line not in own]
        paired.append(replace(table, rows=rows, skipped=sorted([*table.skipped, *skipped])))
    return paired


def _positions(
    table: Table, names: Sequence[str], may_follow_order: bool
) -> tuple[list[int], tuple[Caveat, ...]]:
    """Return the column of each name, and a warning if columns without names took their order."""
    if not table.headed and any(table.find(name) is None for name in names):
        agree = all(table.find(name) in (None, at) for at, name in enumerate(names))
        if not may_follow_order or len(names) != len(table.names) or not agree:
            raise InputError(
                f"{table.path}: it has no line of names. Add one above the runs, or call its "
                f"columns {table.names[0]} to {table.names[-1]} in the study file."
            )
        text = f"{table.path.name} has no names, so its columns are taken for {', '.join(names)}."
        return list(range(len(names))), warn([Caveat("unnamed_columns", text)] * (len(names) > 1))
    positions = [table.column(name) for name in names]
    for k, at in enumerate(positions):
        if at in positions[:k] and names[k] != names[positions.index(at)]:
            raise InputError(
                f'{table.path}: "{names[positions.index(at)]}" and "{names[k]}" are both the '
                f'column "{table.names[at]}". Give each its own column.'
            )
    return positions, ()
