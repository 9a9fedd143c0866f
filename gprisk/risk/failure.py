"""`failure_risk`: from a model and the laws of its inputs to the distribution of the risk."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from gprisk.errors import InputError, check_choice, warn
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.numerics.arguments import check_count, check_seed
from gprisk.numerics.sobol import MAX_POINTS, Sobol
from gprisk.risk.caveats import caveats
from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.estimate import tolerance_weights
from gprisk.risk.membership import Judge
from gprisk.risk.path_judge import PathJudge
from gprisk.risk.setting import Setting
from gprisk.risk.sweep import Progress, block_size, sweep
from gprisk.risk.tally import Tally

FIRST_SAMPLES, MOST_SAMPLES = 2**15, 2**23
PRECISION = 0.005
"""Sampling ends once its noise is this small a share of the risk, however sure the model is."""

MOST_UNDECIDED = 2**18
"""Sampling ends too before paths would be evaluated at more points than this."""

PILOT = 2048
TOLERANCE = 1e-10
"""The most that screening may change any point's M: a tenth of the least possible risk."""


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
    weights = tolerance_weights(tolerance)
    sobol = Sobol(len(setting.inputs.names), check_seed(seed), setting.device)

    def points(start: int, count: int) -> Any:
        return setting.arranged(setting.inputs.from_uniform(sobol.block(start, count)))

    judge = setting.judge()
    if samples is None or samples > 2 * PILOT:
        judge = judge.screened(TOLERANCE, points(0, PILOT))
    block = block_size(setting.device, setting.width)
    noise_doubt = judge.noise_doubt()
    counter: Judge | PathJudge = judge
    if law == "paths":
        counter = setting.path_judge(judge, paths, seed)
        samples = samples or setting.most_path_points

    def count(span: range) -> Tally:
        return sweep(lambda *part: Tally.of(counter, points(*part)), span, block, progress)

    def shortfall(tally: Tally) -> float:
        return tally.estimates(weights, noise_doubt)[0][0].shortfall(PRECISION)

    tally = count(range(samples)) if samples else _until_settled(count, shortfall)
    treatment = setting.noise_treatment()
    joint, *others = (
        RiskDistribution(*row, setting.device, noise=treatment)
        for row in tally.estimates(weights, noise_doubt)
    )
    doubts = list(caveats(setting))
    if joint.needs_samples:
        doubts.append(
            f"Sampling noise shapes this interval: more samples are needed than {joint.samples:,}."
        )
    worst_case = others[0] if others else None
    return replace(joint, _worst_case=worst_case, _specs=tuple(others[1:]), warnings=warn(doubts))


def _until_settled(count: Callable[[range], Tally], shortfall: Callable[[Tally], float]) -> Tally:
    tally = count(range(FIRST_SAMPLES))
    while (factor := shortfall(tally)) > 1:
        room = min(MOST_SAMPLES / tally.points, MOST_UNDECIDED / max(tally.undecided, 1), 16)
        if room < 2:
            break
        doublings = min(math.ceil(math.log2(factor)), int(math.log2(room)))
        tally += count(range(tally.points, tally.points << doublings))
    return tally
