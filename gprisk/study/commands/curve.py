"""`gprisk curve`: the risk along the input under a study file's [curve]."""

from gprisk.risk import RiskCurve, risk_curve
from gprisk.risk.sampling.sweep import Progress
from gprisk.study.commands.fitted import FittedStudy


def curve_of(study: FittedStudy, samples: int | None, progress: Progress | None) -> RiskCurve:
    section = study.file.curve()
    return risk_curve(
        study.model,
        study.inputs,
        study.specs,
        along=section.along,
        grid=section.grid(),
        samples=samples,
        seed=study.seed,
        progress=progress,
    )
