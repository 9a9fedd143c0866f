"""`gprisk export`: all of a study's runs. Reading them loads neither torch nor SciPy."""

from pathlib import Path

from gprisk.errors import way_out
from gprisk.study.campaign.runs import Joined, JournalRun
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.staleness import current_runs
from gprisk.study.tables.runs import Run


def all_runs(file: StudyFile, table: Path | None = None) -> list[Run]:
    """Return the runs of the study's table, or of `table` in its place, and of its journal."""
    runs, _, unrelated = _joined(file, table)
    if unrelated and not runs:
        name = file.output_names[0]
        kept = {x for run in unrelated if isinstance(run, JournalRun) for x in run.kept}
        cause = f"none of the journal's {len(unrelated)} runs has this output."
        raise file.error(("specs", name), f"{cause} {way_out(name, sorted(kept))}")
    return runs


def exported_runs(file: StudyFile, table: Path | None) -> list[Run]:
    """Return those runs, and any that have only outputs without a spec."""
    runs, _, unrelated = _joined(file, table)
    return runs + unrelated


def _joined(file: StudyFile, table: Path | None) -> Joined:
    listed = file.table_runs(table, may_be_absent=file.journal_path.exists())
    return current_runs(file, listed, table)
