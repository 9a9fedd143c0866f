"""`gprisk export`: all of a study's runs. Reading them loads neither torch nor SciPy."""

import math
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gprisk.errors import InputError, way_out
from gprisk.study.campaign.runs import Joined, JournalRun, unmeasured_in
from gprisk.study.config.keys.patterns import same_name
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.naming import open_study
from gprisk.study.simulator.staleness import current_runs
from gprisk.study.tables.runs import Run


def all_runs(file: StudyFile, table: Path | None = None) -> list[Run]:
    """Return the runs of the study's table, or of `table` in its place, and of its journal."""
    runs, _, unrelated = _joined(file, table)
    recorded = [run for run in [*runs, *unrelated] if isinstance(run, JournalRun)]
    kept = sorted({name for run in recorded for name in run.kept})
    if unrelated and not runs:
        name = file.measured_names[0]
        cause = f"none of the journal's {len(unrelated)} runs has this output."
        raise file.lacking(name, f"{cause} {way_out(name, [*kept, *file.column_names])}")
    if file.derive and runs:
        _check_derived(file, runs, kept)
    return runs


def _check_derived(file: StudyFile, runs: Sequence[Run], kept: Sequence[str]) -> None:
    """Refuse an expression that no run gives a value, unless that is the simulator's doing."""
    for at, (name, needs) in enumerate(zip(file.output_names, file.derivation.needs, strict=True)):
        if name not in file.expressions or any(math.isfinite(run.outputs[at]) for run in runs):
            continue
        for run in (x for x in runs if all(math.isfinite(x.readings[each]) for each in needs)):
            fault = file.derivation(run.inputs, run.readings)[1]
            cause = f"no run gives it a value. At {run.source}, {fault}. Correct the expression."
            raise file.error(("derived", name), cause)
        if all(at in unmeasured_in(run) for run in runs):
            for unknown in (x for x in needs if same_name(x, kept) is None):
                advice = way_out(unknown, [*kept, *file.column_names])
                raise file.lacking(unknown, f"no run in the journal has this output. {advice}")


def exported(path: Path, table: Path | None) -> tuple[StudyFile, list[Run]]:
    """Return a study file with those runs, and with any that have only outputs without a spec.

    The table under [from_samples] may have gone. The runs need it only for its labels and its
    constants, so its fault is raised only if they cannot be read without it.
    """
    try:
        file = open_study(path, table)
    except InputError as error:
        with suppress(InputError):
            return _with_runs(open_study(path, table, with_samples=False), table)
        raise error
    return _with_runs(file, table)


def _with_runs(file: StudyFile, table: Path | None) -> tuple[StudyFile, list[Run]]:
    runs, _, unrelated = _joined(file, table)
    return file, runs + unrelated


def _joined(file: StudyFile, table: Path | None) -> Joined:
    listed = file.table_runs(table, may_be_absent=file.journal_path.exists())
    return current_runs(file, listed, table)
