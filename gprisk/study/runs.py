"""The runs of a study, as numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.journal import Entry
from gprisk.study.tables import Table, TableOptions, read_table

FAILED_RUNS_NAMED = 3


@dataclass(frozen=True)
class Run:
    """One run. A failed run has NaN among its outputs. `source` says where it is recorded."""

    inputs: tuple[float, ...]
    outputs: tuple[float, ...]
    source: str
    message: str = ""

    @property
    def failed(self) -> bool:
        return any(math.isnan(value) for value in self.outputs)


def failed_runs_doubt(runs: Sequence[Run], bounds: tuple[float, float] | None) -> list[str]:
    """Return the warning about failed runs, if there are any, with the risk both ways."""
    failed = [run.source for run in runs if run.failed]
    if not failed:
        return []
    places = "; ".join(failed[:FAILED_RUNS_NAMED]) + (
        "; and others" if failed[FAILED_RUNS_NAMED:] else ""
    )
    text = f"{len(failed)} of {len(runs)} runs failed ({places}), and the model leaves them out."
    if bounds is not None:
        text += (
            f" The risk is {bounds[0]:.3g} if the parts where runs fail are good, and "
            f"{bounds[1]:.3g} if bad."
        )
    return [text]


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


def journal_runs(
    entries: Sequence[Entry], outputs: Sequence[str], known: Sequence[Run] = ()
) -> list[Run]:
    """Return the journal's finished runs, but for those that are among the `known` already.

    A good run that never measured one of `outputs` says nothing about it, and is left out.
    """
    seen, runs = {run.inputs for run in known}, []
    for entry in entries:
        if entry.outcome is None or entry.inputs in seen:
            continue
        held = {
            name.casefold(): y for name, y in entry.outcome.outputs.items()
        } | entry.outcome.outputs
        values = [held.get(name, held.get(name.casefold())) for name in outputs]
        if None not in values or entry.outcome.message:
            finite = (y if y is not None and math.isfinite(y) else math.nan for y in values)
            runs.append(Run(entry.inputs, tuple(finite), f"run {entry.id}", entry.outcome.message))
    return runs
