"""A study file's jobs that choose or make runs."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from gprisk.numerics.remote import as_executor
from gprisk.study.active.runner import drive
from gprisk.study.active.stopping import StopRule
from gprisk.study.active.study import Study
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.command import Command
from gprisk.study.tables.runs import Run


def open_study(file: StudyFile, table: Sequence[Run], seed: int, device: str | None) -> Study:
    """Return the study of the file's journal and of the runs in its `table`."""
    aim: dict[str, Any] = {}
    if file.is_for_a_curve:
        curve = file.curve()
        crossing = 0.9 if curve.aim == "a90" else None
        aim = {"along": curve.along, "grid": curve.grid(), "crossing": crossing}
    study = Study(
        file.inputs(),
        file.specs(),
        path=file.journal_path,
        strategy=file.content.strategy,
        fit_options=file.fit_options() | {"device": device},
        bounds=file.content.bounds or None,
        seed=seed,
        **aim,
    )
    study._table = table
    return study


def with_history(study: FittedStudy) -> FittedStudy:
    """Return the study with the history of the risk that its journal holds, if it has one."""
    if study.history or not study.file.journal_path.exists():
        return study
    table = [run for run in study.runs if not run.source.startswith("run ")]
    return replace(study, history=open_study(study.file, table, study.seed, None).history)


def suggest(study: Study, count: int | None) -> list[list[float]]:
    """Return points to run by hand, and record nothing. By default: the first design, or one."""
    missing = study._region.first_design - sum(not run.failed for run in study._runs())
    return study._choose(count or max(missing, 1), None)[1].tolist()


@contextmanager
def workers(command: Command, jobs: int, cluster: Any = None) -> Iterator[Any]:
    """Yield the `cluster`, or else threads for the command's runs, which leaving ends."""
    if cluster is not None:
        yield as_executor(cluster)
        return
    with ThreadPoolExecutor(jobs) as executor:
        try:
            yield executor
        finally:
            command.stopping = True
            executor.shutdown(cancel_futures=True)


def run_study(
    file: StudyFile,
    table: Sequence[Run],
    command: Command,
    seed: int,
    device: str | None,
    cluster: Any,
    progress: Callable[[int, int], None] | None,
) -> FittedStudy:
    """Drive the simulator, and return the study as it then stands."""
    rule = None if file.content.stop.width is None else StopRule(file.content.stop.width)
    with (
        open_study(file, table, seed, device) as study,
        workers(command, file.jobs, cluster) as executor,
    ):
        reason = drive(
            study, command.outcomes, file.content.stop.max_runs, rule, file.jobs, executor, progress
        )
        study._note_step()
    return FittedStudy(
        file, study._runs(), file.inputs(), file.specs(), study.model, seed, study.history, reason
    )
