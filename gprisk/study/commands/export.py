"""`gprisk export`: all of a study's runs. Reading them loads neither torch nor SciPy."""

from pathlib import Path

from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.staleness import current_runs
from gprisk.study.tables.runs import Run


def all_runs(file: StudyFile, table: Path | None = None) -> list[Run]:
    """Return the runs of the study's table, or of `table` in its place, and of its journal."""
    listed = file.table_runs(table, may_be_absent=file.journal_path.exists())
    return current_runs(file, listed, table)
