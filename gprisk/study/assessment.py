"""The main job: from a study and its runs to the risk, its checks and a verdict."""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from gprisk.errors import InputError, warn
from gprisk.models import StudentProcess, fit
from gprisk.numerics.devices import find_device
from gprisk.risk import RiskDistribution, failure_risk
from gprisk.study.crosschecks import CountCheck, LinearCheck, count_check, linear_check
from gprisk.study.definition import Definition
from gprisk.study.doubts import LEVEL, OutputFit, about_the_data, about_the_model
from gprisk.study.runs import Runs
from gprisk.study.verdict import Verdict, judge


@dataclass(frozen=True)
class Assessment:
    """All that a report shows. `fits` and `risk.per_spec` are in the order of the study's specs."""

    study: Definition
    runs: Runs
    seed: int
    level: float
    risk: RiskDistribution
    fits: dict[str, OutputFit]
    linear: LinearCheck | None
    count: CountCheck
    verdict: Verdict
    warnings: tuple[str, ...]


def assess(
    study: Definition,
    runs: Runs,
    *,
    samples: int | None = None,
    seed: int = 0,
    device: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Assessment:
    inputs, specs = study.inputs(), study.specs()
    model = _fit(study, runs, device, seed)
    risk = failure_risk(model, inputs, specs, samples=samples, seed=seed, progress=progress)
    fits = _output_fits(model, study)
    count = count_check(runs, inputs, specs)
    faults = list(about_the_model(fits, len(runs.Y), risk, count))
    return Assessment(
        study=study,
        runs=runs,
        seed=seed,
        level=LEVEL,
        risk=risk,
        fits=fits,
        linear=linear_check(runs, inputs, specs, seed),
        count=count,
        verdict=judge(risk, *runs.X.shape, faults),
        warnings=warn([*about_the_data(study, runs), *faults]) + risk.warnings,
    )


def _fit(study: Definition, runs: Runs, device: str | None, seed: int) -> StudentProcess:
    place = find_device(device)
    try:
        return fit(runs.X, runs.Y, **study.file.fit_options(), device=place, seed=seed)
    except InputError as error:
        failed = f" ({len(runs.failed_lines)} failed runs aside)" if runs.failed_lines else ""
        raise InputError(f"{runs.path}{failed}: {error}") from None


def _output_fits(model: StudentProcess, study: Definition) -> dict[str, OutputFit]:
    validation = model.validate()
    q2, coverage = torch.as_tensor(validation.q2), torch.as_tensor(validation.coverage(LEVEL))
    return {
        name: OutputFit(
            kernel=facts["kernel"],
            length_scales=dict(zip(study.file.inputs, facts["length_scales"], strict=True)),
            noise_std=facts["noise_std"],
            q2=q2[at].item(),
            coverage=coverage[at].item(),
        )
        for at, (name, facts) in enumerate(zip(study.file.specs, model.describe(), strict=True))
    }
