"""A study file with a model fitted to its runs: where every job starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess, fit
from gprisk.risk import Spec
from gprisk.study.active.snapshot import as_tensors
from gprisk.study.active.stopping import Step
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run


@dataclass(frozen=True)
class FittedStudy:
    file: StudyFile
    runs: Sequence[Run]
    inputs: Inputs
    specs: list[Spec]
    model: StudentProcess
    seed: int
    history: Sequence[Step] = ()
    stop_reason: str | None = None

    @property
    def failed(self) -> list[Run]:
        return [run for run in self.runs if run.failed]

    @property
    def used(self) -> int:
        return len(self.runs) - len(self.failed)


def fit_study(file: StudyFile, runs: Sequence[Run], seed: int, device: str | None) -> FittedStudy:
    inputs, good = file.inputs(), [run for run in runs if not run.failed]
    if len(good) < 3:
        raise InputError(
            f"{file.path}: too few runs: {len(good)} usable and {len(runs) - len(good)} failed, "
            "and a fit needs at least 3. Add runs to its table (see `gprisk suggest`), or use "
            "`gprisk run`."
        )
    model = fit(*as_tensors(good), device=device, seed=seed, **fit_keywords(file))
    return FittedStudy(file, runs, inputs, file.specs(), model, seed)


def fit_keywords(file: StudyFile) -> dict[str, Any]:
    return file.fit_options() | {"input_names": file.input_names, "output_names": file.output_names}
