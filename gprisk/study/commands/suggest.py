"""`gprisk suggest`: points to run by hand."""

from collections.abc import Sequence

from gprisk.study.commands.fitted import open_policy
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run


def suggest_points(
    file: StudyFile, table: Sequence[Run], count: int | None, seed: int, device: str | None
) -> list[list[float | str]]:
    """Return the next rows, and record nothing. By default: the first design, or else one."""
    policy = open_policy(file, table, seed, device)
    missing = policy.space.first_design - policy.store.good_count
    return list(map(file.columns.row, policy.choose(count or max(missing, 1))[1].tolist()))
