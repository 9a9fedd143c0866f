"""`gprisk run`: driving a study file's simulator."""

from collections.abc import Sequence
from contextlib import closing, nullcontext
from typing import Any

from gprisk.risk.sampling.sweep import Progress
from gprisk.study.active.runner import Plan, drive
from gprisk.study.active.stopping import StopRule
from gprisk.study.commands.fitted import FittedStudy, open_policy
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.resuming import JournalCommand
from gprisk.study.tables.runs import Run


def rehearse(file: StudyFile, seed: int, device: str | None) -> None:
    """Raise now what the study would raise at its first fit."""
    open_policy(file, [], seed, device).history.rehearse()


def run_study(
    file: StudyFile,
    table: Sequence[Run],
    work: JournalCommand,
    retry: bool,
    *,
    seed: int,
    device: str | None,
    cluster: Any,
    progress: Progress | None,
) -> FittedStudy:
    """Run on the `cluster`, or else on threads here, and return the study as it then stands."""
    stop, policy = file.content.stop, open_policy(file, table, seed, device)
    rule = None if stop.width is None else StopRule(stop.width)
    plan = Plan(stop.max_runs, rule, file.jobs, retry)
    workers = work.command.threads(file.jobs) if cluster is None else nullcontext(cluster)
    with closing(policy.store.journal), workers as executor:
        reason = drive(policy, work, plan, executor, progress)
    history = policy.history
    runs, model = policy.store.runs, history.latest.model
    return FittedStudy(
        file, runs, joint_law(file), file.specs(), model, seed, history.steps, reason
    )
