"""The `PredictiveModel` of a process whose responses are in pieces."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.discovery.explanations import Finding
from gprisk.models.discovery.studies import Explained
from gprisk.models.paths.drawing import LatentPaths
from gprisk.models.paths.switching import ResponsePaths
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.models.predictive.exceedances.blended import BlendedExceedance
from gprisk.models.predictive.exceedances.field import FieldExceedance, constant_output
from gprisk.models.predictive.exceedances.shared import suits_sharing
from gprisk.models.predictive.protocol import Exceedance, Limits, Runs, ValuePaths
from gprisk.models.predictive.student import StudentModel, checked_paths, inputs_set_aside
from gprisk.models.process.model import StudentProcess
from gprisk.models.responses.pieces import Surface

WORTH_NAMING = 0.05
"""Runs that are less likely than this to be wild are not named in a warning."""


def model_of(process: StudentProcess, counts_noise: bool) -> StudentModel:
    """Return the `PredictiveModel` of any Student process."""
    if not isinstance(process, PiecewiseProcess):
        return StudentModel(process, counts_noise)
    return (PiecewiseBatch if process.batch_shape else PiecewiseModel)(process, counts_noise)


@dataclass(frozen=True)
class PiecewiseBatch(StudentModel):
    """A batch of studies. It answers as its smooth fit, so the explained ones are taken `apart`."""

    process: PiecewiseProcess

    @property
    def _is_explained(self) -> np.ndarray:
        places = np.arange(self.batch_shape.numel()).reshape(self.batch_shape)
        return np.isin(places, list(self.process.explained))

    @property
    def set_aside(self) -> Collection[int]:
        return ()

    @property
    def apart(self) -> np.ndarray:
        return self._is_explained | super().apart

    def exceedance(self, output: int, limits: Limits) -> Exceedance:
        skipped = torch.from_numpy(self._is_explained | self.failed).to(self.device)
        return FieldExceedance(
            self.process, output, limits, self.counts_noise, self.label(output), "", skipped
        )

    def part(self, studies: slice | int) -> StudentModel:
        return model_of(self.process.part(studies), self.counts_noise)

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        yield from super().caveats(points)
        marks = np.zeros(self.batch_shape, bool)
        for at, study in self.process.explained.items():
            marks.flat[at] = any(map(_is_wild, sum(study.findings, ())))
        if marks.any():
            yield Caveat(
                "wild_runs",
                "Some runs lie far from the others, and may not be real. Fit one study alone to "
                "see which.",
            ).about(marks)


@dataclass(frozen=True)
class PiecewiseModel(StudentModel):
    """One study."""

    process: PiecewiseProcess

    @property
    def study(self) -> Explained:
        return self.process.explained[0]

    @property
    def components(self) -> int:
        return 2 * max(super().components, 4)

    @property
    def set_aside(self) -> Collection[int]:
        """There are none if an output has a gate or a scatter, which depend on every input."""
        surfaces = [x for x in self.study.responses if type(x) is Surface]
        if len(surfaces) < self.output_count or self.study.gaps.any():
            return ()
        return set.intersection(*(inputs_set_aside(x.process) for x in surfaces))

    @cached_property
    def runs(self) -> Runs:
        study, process = self.study, self.process
        return Runs(study.runs.X, study.values, process.run_names, study.gaps, process.unsteered)

    @property
    def apart(self) -> np.ndarray:
        return np.ones((), bool)

    def exceedance(self, output: int, limits: Limits) -> Exceedance:
        response = self.study.responses[output]
        asked = limits, self.counts_noise, self.label(output)
        if type(response) is Surface:
            return FieldExceedance(response.process, response.output, *asked, f" of {output}")
        return BlendedExceedance(response, output, *asked)

    def _sharing(self) -> tuple[StudentProcess, Sequence[int]]:
        plain = {
            at: x.process
            for at, x in enumerate(self.study.responses)
            if type(x) is Surface and isinstance(x.process, StudentProcess)
            if x.process.num_outputs > 1 and suits_sharing(x.process)
        }
        return next(iter(plain.values()), self.process), list(plain)

    def absence(self, outputs: tuple[int, ...], limits: Limits) -> Exceedance:
        return BlendedExceedance(self.study.absence(outputs), outputs, limits, True, "")

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        def of_surface(surface: Surface, name: str) -> LatentPaths:
            return checked_paths(surface.process, surface.output, count, seed, near, name)

        response = self.study.responses[output]
        paths = ResponsePaths(response, output, count, seed, self.device, of_surface)
        return partial(paths.with_noise, of_surfaces=self.counts_noise) if noisy else paths.in_units

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        yield from super().caveats(points)
        for output, findings in enumerate(self.study.findings):
            for finding in findings:
                if finding.kind == "pass_fail" and not finding.runs:
                    yield constant_output(self.label(output))
                elif _is_wild(finding):
                    values = self.study.observed.Y[list(finding.runs), output].tolist()
                    places = [self.runs.name(run) for run in finding.runs]
                    yield wild_runs(self.label(output), places, values, finding.probability)


def _is_wild(finding: Finding) -> bool:
    return finding.kind == "wild" and finding.probability >= WORTH_NAMING


def wild_runs(label: str, places: list[str], values: list[float], probability: float) -> Caveat:
    """Warn of runs that, with this probability, hold no real value of the output `label`."""
    listed = ", ".join(
        f"{value:g} in {place}" for value, place in zip(values[:6], places, strict=False)
    )
    listed += f" and {len(places) - 6} more" if places[6:] else ""
    if probability >= 1 - WORTH_NAMING:
        verdict = "That is taken for a crash or a slip, and counts as no value."
    else:
        verdict = (
            "The runs cannot tell whether that is real, so the interval covers both readings; "
            f"the chance that it is not is put at {probability:.0%}."
        )
    return Caveat(
        "wild_runs",
        f"{label[0].upper()}{label[1:]} is {listed}, far from what the other runs foretell. "
        f'{verdict} Check it: blank a value that is not real, or set outliers="keep".',
    )
