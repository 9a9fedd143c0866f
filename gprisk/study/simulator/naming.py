"""Finding the outputs that a study's patterns stand for: in its table, journal or simulator."""

import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from gprisk.study.campaign.entries import Outcome
from gprisk.study.config.keys.patterns import same_name, without_unit
from gprisk.study.config.study_file import StudyFile, read_study
from gprisk.study.simulator.command import Command
from gprisk.study.tables import Table
from gprisk.study.tables.runs import read_tables
from gprisk.study.tables.table import UNIT, plain_name


def open_study(
    path: Path, table: Path | None = None, by: Sequence[str] = (), *, with_samples: bool = True
) -> StudyFile:
    """Read a study file for a job that needs its outputs' names, and makes no run."""
    file = named_by_table(read_study(path, with_samples=with_samples), table, by)
    if file.patterns and (ends := _outcomes(file)):
        good = [end for end in ends if not end.message]
        file = _among(file, [name for end in good or ends for name in end.outputs])
    if file.patterns:
        file.table_runs(table, may_be_absent=file.journal_path.exists())  # a missing one is named
        raise file.error(
            next(iter(file.patterns.values())),
            "there are no runs yet in which to find this pattern's outputs. Name a table with "
            'runs = "runs.csv", or use `gprisk run`.',
        )
    return file


def named_by_records(
    file: StudyFile, table: Path | None, *, with_journal: bool = True
) -> StudyFile:
    """Match the patterns in the table, or else in the journal's good runs, or else leave them."""
    file = named_by_table(file, table)
    good = (
        [end for end in _outcomes(file) if not end.message]
        if file.patterns and with_journal
        else []
    )
    return _among(file, [name for end in good for name in end.outputs]) if good else file


def named_by_table(file: StudyFile, table: Path | None, by: Sequence[str] = ()) -> StudyFile:
    """Match the patterns among the columns of the study's table, or of `table` in its place."""
    paths = file.table_paths if table is None else [table]
    if not file.patterns or not paths or (table is None and not os.path.exists(paths[0])):
        return file
    others, keys = [*file.columns.header, *by], _keys(file)
    options = file.table_options._replace(words=tuple(file.columns.words))
    tables = read_tables(paths, [others, keys], options)
    held, is_alone = tables[-1], len(tables) == 1
    if not held.headed and not any(key.startswith(("column", "output", "*")) for key in keys):
        return file.with_outputs([], keys)  # the columns follow their order
    taken = {held.find(name) for name in others}
    taken |= {held.column(name) for name in (file.columns.needed(held, 0) if is_alone else ())}
    names = {at: x for at, x in enumerate(_output_names(held)) if x and at not in taken}
    places = {key: at for key in keys if (at := held.find(key)) is not None}
    names |= {at: key for key, at in places.items() if at in names}
    return file.with_outputs(list(names.values()), list(places))


def named_by_simulator(file: StudyFile, command: Command) -> StudyFile:
    """Match the patterns among what the simulator prints, in one run at the inputs' medians."""
    if set(file.patterns) <= set(_declared(file)):
        return _among(file, [])
    from gprisk.study.simulator.checking import tried_inputs

    middle = file.columns.at_corner(tried_inputs(file).quantiles_at([0])[0].tolist())
    outcome = replace(command, outputs={}, lists_outputs=True).run(middle, "outputs")
    if outcome.message:
        raise file.error(
            next(iter(file.patterns.values())),
            "this pattern's outputs are found by a run at the inputs' medians. Mend that run, or "
            f"name each output. It failed: {outcome.message}",
        )
    return _among(file, list(outcome.outputs))


def _keys(file: StudyFile) -> list[str]:
    """Return the names and the patterns by which the study asks for measured outputs."""
    return list(dict.fromkeys([*file.measured_names, *file.patterns]))


def _outcomes(file: StudyFile) -> list[Outcome]:
    entries = file.journal().entries
    return [entry.outcome for entry in entries if entry.outcome and entry.counts]


def _declared(file: StudyFile) -> list[str]:
    return list(file.content.simulator.outputs) if file.content.simulator else []


def _among(file: StudyFile, printed: Sequence[str]) -> StudyFile:
    """Match the patterns among a simulator's outputs, which are known in any letter case."""
    declared, inputs = _declared(file), {name.casefold() for name in file.column_names}
    shadowed = {name.casefold() for name in declared}
    kept = [x for x in printed if x in declared or x.casefold() not in shadowed]
    names = {x: x for x in [*kept, *declared] if x.casefold() not in inputs}
    keys = _keys(file)
    found = {key: name for key in keys if (name := same_name(key, list(names))) is not None}
    names |= {name: key for key, name in found.items()}
    return file.with_outputs(list(names.values()), list(found))


def _output_names(table: Table) -> list[str]:
    """Return each column's name, without a unit if it needs none: a simulator would print it so.

    Round brackets that cling to a name, as in v(out), are part of it.
    """
    counts = Counter(plain_name(UNIT.sub("", name)) for name in table.names)
    return [
        bare if bare and counts[plain_name(bare)] == 1 and not name.startswith(f"{bare}(") else name
        for name, bare in zip(table.names, map(without_unit, table.names), strict=True)
    ]
