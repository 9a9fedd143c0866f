"""`gprisk run`: driving a study file's simulator."""

from collections.abc import Sequence
from contextlib import closing, nullcontext
from typing import Any

from gprisk.risk.sampling.sweep import Progress
from gprisk.study.active.runner import Plan, drive
from gprisk.study.active.targets.goal import GoalSnapshot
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
    samples: int | None,
    seed: int,
    device: str | None,
    cluster: Any,
    progress: Progress | None,
) -> FittedStudy:
    """Run on the `cluster`, or else on threads here, and return the study as it then stands."""
    stop, policy = file.content.stop, open_policy(file, table, seed, device)
    width = stop.width if file.content.design is None else stop.relative_width
    plan = Plan(stop.max_runs, policy.stop_rule(width), file.jobs, retry)
    workers = work.command.threads(file.jobs) if cluster is None else nullcontext(cluster)
    with closing(policy.store.journal), workers as executor:
        reason = drive(policy, work, plan, executor, progress)
    runs, latest, steps = policy.store.runs, policy.history.latest, policy.history.steps
    study = FittedStudy(
        file, runs, joint_law(file), file.specs(), latest.model, seed, steps, reason
    )
    return study.at_its_optimum(
        samples, latest.optimum if isinstance(latest, GoalSnapshot) else None
    )
