"""Telling whoever reads a study's runs that some are not those of the present simulator."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.study.campaign.journal import Journal
from gprisk.study.campaign.runs import Joined, JournalRun, runs_of
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.setup import MAX_TEMPLATE
from gprisk.study.simulator.sources import Sources
from gprisk.study.tables.files import read_bytes
from gprisk.study.tables.runs import Run


def current_runs(file: StudyFile, listed: Sequence[Run], table: Path | None) -> Joined:
    """Join the runs that are `listed` in the study's table, or in `table`, with the journal's.

    The study's ledger gets the rows that are left out, and a warning if the simulator has changed.
    """
    journal = file.journal()
    found = runs_of(journal, journal.entries, listed, file.output_names, file.derive)
    runs, stale, _ = found
    file.check_constants([*{x for run in runs if isinstance(run, JournalRun) for x in run.kept}])
    for path in (file.table_paths if table is None else [table]) if stale else ():
        file.ledger.set_aside(path, stale)
    if any(run.entry for run in runs) and (changed := _changes_since(file, journal)):
        file.ledger.note(
            Caveat(
                "simulator_changed",
                f"The simulator has changed since the journal's runs were made: {changed}. They "
                "are those of the simulator as it was. For the new one, use `gprisk run "
                "--start-over`; or if the change cannot alter a result, `gprisk run --keep-runs`.",
            )
        )
    return found


def _changes_since(file: StudyFile, journal: Journal) -> str:
    """Say how the simulator differs from the journal's newest. An absent file is no change."""
    if file.content.simulator is None or not journal.simulators:
        return ""
    sources, templates = Sources.of(file, file.content.simulator), {}
    for name, path in sources.templates.items():
        with suppress(InputError):
            templates[name] = read_bytes(path, MAX_TEMPLATE)
    now = sources.fingerprint(templates)
    return "; ".join(sources.changes_since(journal, now, is_whole=False))
