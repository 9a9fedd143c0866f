"""Where every job starts: a study file with a model fitted to its runs, or with its policy."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.numerics.progress import reported
from gprisk.risk import AtLeast, Spec
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.optimum import Optimum, optimum_of
from gprisk.study.active.columns import categories_of
from gprisk.study.active.policy import Policy
from gprisk.study.active.steps.snapshot import fit_runs
from gprisk.study.active.steps.stopping import GoalStep, Step
from gprisk.study.active.targets.curve import CurveTarget
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run


@dataclass(frozen=True)
class FittedStudy:
    """A study file with its runs, failed ones included, and their model.

    With a [design], `inputs` are those of the `optimum`, so every analysis is of that design.
    """

    file: StudyFile
    runs: Sequence[Run]
    inputs: Inputs
    specs: list[Spec | AtLeast]
    model: StudentProcess
    seed: int
    history: Sequence[Step | GoalStep] = ()
    stop_reason: str | None = None
    optimum: Optimum | None = None

    def at_its_optimum(self, samples: int | None, known: Optimum | None = None) -> "FittedStudy":
        """Return the study at its best design, if it has a goal. One may be `known` already."""
        if (goal := self.file.goal()) is None:
            return self
        if known is None or samples is not None:
            designs = Designs.of(self.model, self.inputs, self.specs, goal, self.corners)
            with reported("Optimising") as progress:
                known = optimum_of(designs, self.seed, samples, progress)
        return replace(self, inputs=known.inputs, optimum=known)

    @property
    def corners(self) -> dict[str, dict[str, float | str]] | None:
        """Each corner's settings, as the library takes them; None if the study has no corners."""
        return self.file.corners

    @cached_property
    def failed(self) -> list[Run]:
        return [run for run in self.runs if run.failed]

    @property
    def used(self) -> int:
        """The number of runs that gave every output."""
        return len(self.runs) - len(self.failed)


def fit_study(file: StudyFile, runs: Sequence[Run], seed: int, device: str | None) -> FittedStudy:
    inputs, good = joint_law(file), [run for run in runs if not run.failed]
    if len(good) < 3 and all(run in good or all(map(math.isnan, run.outputs)) for run in runs):
        raise InputError(
            f"{file.path}: too few runs: {len(good)} usable and {len(runs) - len(good)} failed, "
            "and a fit needs at least 3. Add runs to its table (see `gprisk suggest`), or use "
            "`gprisk run`."
        )
    model, _ = fit_runs(runs, None, device=device, seed=seed, **fit_keywords(file, inputs))
    return FittedStudy(file, runs, inputs, file.specs(), model, seed)


def fit_keywords(file: StudyFile, inputs: Inputs) -> dict[str, Any]:
    """Return the keywords of `fit`, once the runs have been read: they may have new labels."""
    names = {"input_names": file.column_names, "output_names": file.output_names}
    categories = categories_of(inputs, file.corners, file.labels)
    return file.fit_options() | names | ({"categories": categories} if categories else {})


def open_policy(file: StudyFile, table: Sequence[Run], seed: int, device: str | None) -> Policy:
    """Return the policy of the file's study, over its journal and the runs in its `table`."""
    target = None
    if file.is_for_a_curve:
        curve = file.curve()
        crossing = 0.9 if curve.aim == "a90" else None
        target = CurveTarget.of(file.input_names, curve.along, curve.grid(), crossing)
    return Policy.of(
        joint_law(file),
        file.specs(),
        path=file.journal_path,
        table=table,
        strategy=file.content.strategy,
        fit_options=file.fit_options() | {"device": device, "output_names": file.output_names},
        bounds=file.content.bounds or None,
        target=target,
        seed=seed,
        goal=file.goal(),
        corners=file.corners,
        labels=file.labels,
        derive=file.derive,
    )


def with_history(study: FittedStudy) -> FittedStudy:
    """Return the study with the history of the risk that its journal holds, if it has one."""
    if study.history or not study.file.journal_path.exists():
        return study
    table = [run for run in study.runs if run.entry is None]
    return replace(study, history=open_policy(study.file, table, study.seed, None).history.steps)
