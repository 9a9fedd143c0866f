"""The runs of a study, as numbers."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from gprisk.caveats import Caveat, warn
from gprisk.errors import InputError
from gprisk.study.tables import Table, TableOptions, read_table
from gprisk.study.tables.table import NoColumn, Row

MOST_RUNS = 1_000_000
"""A fit takes no more, so a table with more runs is refused before its numbers are parsed."""

SET_ASIDE = ("commented_run", "voided_run")

Numbers = list[list[float]]
"""The values of some columns, one column after another."""


@dataclass(frozen=True, slots=True)
class Run:
    """One run. A failed run has NaN among its outputs. `source` says where it is recorded.

    If some of its outputs are derived, `readings` holds the measured ones, by name.
    """

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    source: str
    message: str = ""
    group: str = ""
    entry: int | None = None  # its number in the journal; None for a run from a table
    readings: Mapping[str, float] = field(default_factory=dict, compare=False)

    @property
    def failed(self) -> bool:
        return any(map(math.isnan, self.outputs))


@dataclass(frozen=True)
class InputColumns:
    """How a table gives the inputs of its runs. In this plain case, each is a column of numbers."""

    names: Sequence[str]

    @property
    def header(self) -> list[str]:
        """The names of all the columns that may give them."""
        return list(self.names)

    @property
    def words(self) -> list[str]:
        """The labels that those columns may hold."""
        return []

    def needed(self, table: Table, others: int) -> list[str]:
        """Return the names of the columns to read in a table, which has so many `others` too."""
        return list(self.names)

    def read(self, table: Table, places: Mapping[str, int]) -> tuple[Numbers, list[Caveat]]:
        """Return each input's values and any warnings, given the places of the needed columns."""
        return [table.numbers(places[name], may_fail=False) for name in self.names], []

    def group(self, name: str, point: Sequence[float]) -> str:
        """Return a run's label in the column `name` if its inputs tell that, and else ""."""
        return ""


def read_runs(
    paths: Sequence[Path],
    inputs: Sequence[str] | InputColumns,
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
    layout = inputs if isinstance(inputs, InputColumns) else InputColumns(inputs)
    options = options._replace(words=tuple(layout.words))
    tables = read_tables(paths, [[*layout.header, *by], outputs], options)
    if len(tables[0].rows) > MOST_RUNS and not by:
        raise InputError(
            f"{tables[0].path}: it has {len(tables[0].rows):,} runs, and a fit takes at most "
            f"{MOST_RUNS:,}. Keep a subset; if it holds many designs, use --by."
        )
    X, Y, used = _columns(tables, layout, outputs, ordered)
    groups = _groups(tables[0], layout, by, X)
    for table, (own, caveats) in zip(tables, used, strict=True):
        _check_whole(table, Y)
        if record is not None:
            record(replace(table, caveats=[*table.caveats, *caveats]), own)
    start, lines = f"{tables[0].path.name}, {tables[0].place}", tables[0].lines()
    del tables, table  # the runs of a large table take the place of its cells in memory
    rows = zip(_by_row(X, len(lines)), _by_row(Y, len(lines)), lines, groups, strict=True)
    none: dict[str, float] = {}
    return [Run(x, y, f"{start} {line}", group=name, readings=none) for x, y, line, name in rows]


def _columns(
    tables: Sequence[Table], layout: InputColumns, outputs: Sequence[str], ordered: bool
) -> tuple[Numbers, Numbers, list[tuple[list[int], tuple[Caveat, ...]]]]:
    """Return the inputs' and the outputs' values, and each table's used columns and warnings."""
    first, last = tables[0], tables[-1]
    needed = layout.needed(first, len(outputs) * (first is last))
    if first is last:
        used = [_positions(first, [*needed, *outputs], ordered and first.place == "row")]
    else:
        used = [_positions(first, needed, ordered), _positions(last, outputs, True)]
    positions = [at for own, _ in used for at in own]
    X, caveats = layout.read(first, dict(zip(needed, positions, strict=False)))
    used[0] = used[0][0], (*used[0][1], *caveats)
    return X, [last.numbers(at, may_fail=True) for at in positions[len(needed) :]], used


def _by_row(columns: Numbers, count: int) -> Iterable[tuple[float, ...]]:
    return zip(*columns, strict=True) if columns else [()] * count


def _groups(table: Table, layout: InputColumns, by: Sequence[str], X: Numbers) -> list[str]:
    """Return the name of each run's group, which is empty unless they are grouped `by` columns."""
    if not by:
        return [""] * len(table.rows)
    places = {name: table.find(name) for name in by}
    return [
        _group([layout.group(name, point) or _label(table, row, name, places[name]) for name in by])
        for row, point in zip(table.rows, _by_row(X, len(table.rows)), strict=True)
    ]


def _check_whole(table: Table, Y: Numbers) -> None:
    """Refuse a line that lacks cells, unless its run has failed."""
    for at, row in enumerate(table.rows if table.place == "line" else ()):
        if len(row.cells) < len(table.names) and not any(math.isnan(y[at]) for y in Y):
            raise InputError(
                f"{table.path}, line {row.line}: it has {len(row.cells)} cells, and the header "
                f"has {len(table.names)}, so its values may be in the wrong columns. Complete it."
            )


def _label(table: Table, row: Row, name: str, at: int | None) -> str:
    """Return a run's label in the column `name`, which is `at` this place if the table has it."""
    if at is None:
        raise NoColumn(table, name)
    if not (label := "".join(row.cells[at : at + 1])):
        raise InputError(
            f'{table.path.name}, {table.place} {row.line}, column "{name}": the cell is empty. '
            "Name the run's group."
        )
    return label


def _group(labels: list[str]) -> str:
    """Return the name of a run's group: its label, or its labels in several columns as CSV."""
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
    if len(lines[0]) != len(lines[1]) or not any(aside):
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
