"""A study file with a model fitted to its runs: where every job starts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess, fit
from gprisk.risk import Spec
from gprisk.study.runs import Run
from gprisk.study.study_file import StudyFile

FAILED_RUNS_NAMED = 3


@dataclass(frozen=True)
class FittedStudy:
    file: StudyFile
    runs: Sequence[Run]
    inputs: Inputs
    specs: list[Spec]
    model: StudentProcess
    seed: int

    @property
    def failed(self) -> list[Run]:
        return [run for run in self.runs if run.failed]

    @property
    def used(self) -> int:
        return len(self.runs) - len(self.failed)

    def doubts(self) -> list[str]:
        doubts = self.file.doubts()
        if self.failed:
            places = "; ".join(run.source for run in self.failed[:FAILED_RUNS_NAMED])
            more = "; and others" if len(self.failed) > FAILED_RUNS_NAMED else ""
            doubts.append(
                f"{len(self.failed)} of {len(self.runs)} runs failed to give every output "
                f"({places}{more}). The model leaves them out; if such parts are bad, the risk "
                "is higher."
            )
        return doubts


def fit_study(file: StudyFile, runs: Sequence[Run], seed: int, device: str | None) -> FittedStudy:
    inputs, good = file.inputs(), [run for run in runs if not run.failed]
    if len(good) < 3:
        raise InputError(
            f"{file.path}: too few runs: {len(good)} usable and {len(runs) - len(good)} failed, "
            'and a fit needs at least 3. Add runs to the table that `runs = "..."` names.'
        )
    X, Y = (
        torch.tensor([getattr(run, side) for run in good], dtype=torch.float64)
        for side in ("inputs", "outputs")
    )
    options: dict[str, Any] = file.fit_options() | {
        "input_names": file.input_names,
        "output_names": file.output_names,
    }
    model = fit(X, Y, device=device, seed=seed, **options)
    return FittedStudy(file, runs, inputs, file.specs(), model, seed)
