"""`gprisk sensitivity`: what drives a study file's risk."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from gprisk.caveats import Caveat
from gprisk.risk import pli, sobol_indices, yield_gradient
from gprisk.risk.analyses.centring import YieldGradient
from gprisk.risk.analyses.perturbation import Pli
from gprisk.risk.analyses.sobol import SobolIndices
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.rare.steering import steered_inputs
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.commands.fitted import FittedStudy

MAP_POINTS = 11

MOST_SOBOL_OUTPUTS, MOST_SOBOL_INPUTS = 24, 64
"""With more outputs, or more inputs that matter, a report leaves out Sobol' indices, which take
paths of each output at a mixture of two samples in each input."""


@dataclass(frozen=True)
class Perturbation:
    """The command line's options for PLI."""

    moment: str = "mean"
    level: float | None = None
    deltas: Sequence[float] = ()
    convention: str = "symmetric"

    def keywords(self) -> dict[str, Any]:
        """Return the keywords of `pli`. Without deltas, there are nine, evenly spaced about 0."""
        reach = 0.5 if self.moment == "variance" else 1.0
        deltas = sorted(set(self.deltas)) or [reach * step / 4 for step in range(-4, 5)]
        return {
            "deltas": deltas,
            "moment": self.moment,
            "level": self.level,
            "convention": self.convention,
        }


@dataclass(frozen=True)
class Drivers:
    """The sensitivity analyses of a study. `maps` is PLI along the study's curve.

    Correlated inputs have only the `gradient`. Analyses that the user asked for are told in full,
    and those that only come with a report in brief.
    """

    pli: Pli | None = None
    sobol: SobolIndices | None = None
    maps: Pli | None = None
    gradient: YieldGradient | None = None
    is_asked_for: bool = False

    @property
    def warnings(self) -> list[Caveat]:
        parts = self.pli, self.sobol, self.maps, self.gradient
        return [text for part in parts if part is not None for text in part.warnings]


def sensitivity_of(
    study: FittedStudy,
    perturbation: Perturbation,
    samples: int | None,
    progress: Progress | None,
    *,
    with_sobol: bool = True,
) -> Drivers:
    problem, section = (study.model, study.inputs, study.specs), study.file.content.curve
    shared: dict[str, Any] = {"seed": study.seed, "progress": progress, "corners": study.corners}
    options: dict[str, Any] = perturbation.keywords() | shared | {"samples": samples}
    scalar, maps = pli(*problem, **options), None
    if section is not None and set(scalar.names) - {section.along}:
        maps = pli(*problem, along=section.along, grid=section.grid(MAP_POINTS), **options)
    shares = sobol_indices(*problem, **shared) if with_sobol else None
    return Drivers(scalar, shares, maps, is_asked_for=True)


def drivers_of(study: FittedStudy, progress: Progress | None) -> Drivers:
    """Return a report's default analyses: PLI and Sobol' indices, or the yield's gradient."""
    if study.inputs.correlation is None:
        is_few = len(study.file.output_names) <= MOST_SOBOL_OUTPUTS
        whole = RiskProblem.of(study.model, study.inputs, study.specs, corners=study.corners)
        is_few &= len(steered_inputs(whole)) <= MOST_SOBOL_INPUTS
        found = sensitivity_of(study, Perturbation(), None, progress, with_sobol=is_few)
        return replace(found, is_asked_for=False)
    problem = study.model, study.inputs, study.specs
    return Drivers(gradient=yield_gradient(*problem, seed=study.seed, corners=study.corners))
