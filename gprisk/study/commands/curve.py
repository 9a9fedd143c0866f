"""`gprisk curve`: the risk along the input under a study file's [curve]."""

from typing import NamedTuple

from gprisk.risk import RiskCurve, risk_curve
from gprisk.risk.analyses.classic import ClassicFit
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.config.keys.schema import CurveSection


class Crossing(NamedTuple):
    """Where a curve reaches a level, and where its one-sided band does. None is not reached."""

    level: float
    confidence: float
    at: float | None
    bound: float | None


def curve_of(study: FittedStudy, samples: int | None, progress: Progress | None) -> RiskCurve:
    section = study.file.curve()
    return risk_curve(
        study.model,
        study.inputs,
        study.specs,
        along=section.along,
        grid=section.grid(),
        corners=study.corners,
        samples=samples,
        seed=study.seed,
        progress=progress,
    )


def crossings_of(curve: RiskCurve | ClassicFit, asked: CurveSection) -> list[Crossing]:
    """Return the crossing of each level that is asked for."""
    sure = asked.confidence
    return [Crossing(x, sure, curve.crossing(x), curve.crossing(x, sure)) for x in asked.levels]
