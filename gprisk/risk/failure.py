"""`failure_risk`: from a model and the laws of its inputs to the distribution of the risk."""

from typing import Any

from gprisk.errors import InputError, check_choice, warn
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.numerics.arguments import check_count, check_seed
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.estimate import tolerance_weights
from gprisk.risk.setting import Setting
from gprisk.risk.survey import FIRST_SAMPLES, PILOT, Survey
from gprisk.risk.sweep import Progress


def failure_risk(
    model: StudentProcess,
    inputs: Inputs,
    specs: Any,
    *,
    samples: int | None = None,
    law: str = "pointwise",
    paths: int | None = None,
    tolerance: Any = None,
    noise: bool | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> RiskDistribution:
    """Return the distribution of the share of parts that break any spec (Oger et al. 2015, §3).

    Args:
        model: A fitted model.
        inputs: The laws of its inputs, matched by name if the model has names.
        specs: One `Spec` or several.
        samples: How many points of `inputs.sample` to judge. By default, sampling goes on until
            its noise no longer shapes the interval or is 0.5% of the risk, up to 8,388,608.
        law: "pointwise" is the paper's mixture over tolerances. "paths" is the law of the risk
            over posterior paths (its Appendix A.2), which has the same mean and is narrower.
        paths: How many paths the second law takes; 1,000 by default.
        tolerance: A SciPy law on 0 to 1 for the tolerance α, in place of the uniform one.
        noise: Whether the outputs' noise can fail a part. By default fitted noise does, and
            known noise, which is an error of measurement, does not.
        seed: Scrambles the points.
        progress: Called with the points done and the points aimed at, after each block.
    """
    setting = Setting.of(model, inputs, specs, noise)
    if samples is not None:
        samples = check_count("samples", samples, most=MAX_POINTS)
    check_choice("law", law, ("pointwise", "paths"))
    if (law == "paths" and tolerance is not None) or (law != "paths" and paths is not None):
        raise InputError(
            'tolerance belongs to law="pointwise", and paths to law="paths". Leave it out.'
        )
    cells, seed = tolerance_weights(tolerance), check_seed(seed)
    survey = Survey.plain(setting, seed, screened=samples is None or samples > 2 * PILOT)
    by_paths = None
    if law == "paths":
        by_paths = setting.path_judge(survey.judge, paths, seed)
        samples = samples or setting.most_path_points
    tally = survey.tally(range(samples or FIRST_SAMPLES), by_paths, progress)
    if samples is None:
        tally = survey.settled(tally, cells, by_paths, progress)
    risk = survey.distribution(tally, cells)
    warn(risk.warnings)
    return risk
