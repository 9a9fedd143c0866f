"""`failure_risk`: from a model and the laws of its inputs to the distribution of the risk."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from gprisk.errors import warn
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.numerics.arguments import check_count, check_seed
from gprisk.numerics.sobol import MAX_POINTS, Sobol
from gprisk.risk.caveats import caveats
from gprisk.risk.distribution import RiskDistribution
from gprisk.risk.estimate import Estimate, tolerance_weights
from gprisk.risk.histogram import Histogram
from gprisk.risk.membership import Judge
from gprisk.risk.setting import Setting
from gprisk.risk.sweep import Progress, block_size, sweep

FIRST_SAMPLES, MOST_SAMPLES = 2**15, 2**23
PRECISION = 0.005
"""Sampling ends once its noise is this small a share of the risk, however sure the model is."""

PILOT = 2048
TOLERANCE = 1e-10
"""The most that screening may change any point's M: a tenth of the least possible risk."""


def failure_risk(
    model: StudentProcess,
    inputs: Inputs,
    specs: Any,
    *,
    samples: int | None = None,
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
        tolerance: A SciPy law on 0 to 1 for the tolerance α, in place of the uniform one.
        noise: Whether the outputs' noise can fail a part. By default fitted noise does, and
            known noise, which is an error of measurement, does not.
        seed: Scrambles the points.
        progress: Called with the points done and the points aimed at, after each block.
    """
    setting = Setting.of(model, inputs, specs, noise)
    if samples is not None:
        samples = check_count("samples", samples, most=MAX_POINTS)
    weights = tolerance_weights(tolerance)
    sobol = Sobol(len(setting.inputs.names), check_seed(seed), setting.device)

    def points(start: int, count: int) -> Any:
        return setting.arranged(setting.inputs.from_uniform(sobol.block(start, count)))

    judge = setting.judge()
    if samples is None or samples > 2 * PILOT:
        judge = judge.screened(TOLERANCE, points(0, PILOT))
    block = block_size(setting.device, setting.width)
    noise_doubt = _noise_doubt(judge)

    def count(span: range) -> Histogram:
        return sweep(lambda *part: Histogram.of(judge(points(*part))), span, block, progress)

    def estimates(histogram: Histogram) -> list[Estimate]:
        failures, slopes = histogram.failures()
        variances = (slopes / histogram.points) ** 2 * noise_doubt[..., None]
        rows = zip(np.moveaxis(failures, -2, 0), np.moveaxis(variances, -1, 0), strict=True)
        return [Estimate(weights, row, histogram.points, variance) for row, variance in rows]

    rows = estimates(count(range(samples))) if samples else _until_settled(count, estimates)
    joint, *others = (
        RiskDistribution(row, setting.device, noise=setting.noise_treatment()) for row in rows
    )
    doubts = list(caveats(setting))
    if joint.needs_samples:
        doubts.append(
            f"Sampling noise shapes this interval: more samples are needed than {joint.samples:,}."
        )
    worst_case = others[0] if others else None
    return replace(joint, _worst_case=worst_case, _specs=tuple(others[1:]), warnings=warn(doubts))


def _until_settled(
    count: Callable[[range], Histogram], estimates: Callable[[Histogram], list[Estimate]]
) -> list[Estimate]:
    histogram = count(range(FIRST_SAMPLES))
    while True:
        rows = estimates(histogram)
        shortfall = rows[0].shortfall(PRECISION)
        if shortfall <= 1 or histogram.points >= MOST_SAMPLES:
            return rows
        growth = 2 ** min(int(np.ceil(np.log2(shortfall))), 4)
        histogram += count(range(histogram.points, min(growth * histogram.points, MOST_SAMPLES)))


def _noise_doubt(judge: Judge) -> np.ndarray:
    """Return the variance of the log of a fitted noise std, with shape `studies`.

    The runs that are left to tell the noise number Σ gᵢPᵢᵢ, and k of them give 1/2k.
    """
    doubt = np.zeros(())
    for output in judge.outputs:
        field = output.field
        if field.given_variance is None and (output.noise > 1e-11).any():
            precision = field.kriging.precision().diagonal(dim1=-2, dim2=-1)
            left = (field.weights * (field.nugget * precision).sum(-1)).sum((-1, -2))
            doubt = np.maximum(doubt, 1 / (2 * left.clamp_min(1)).cpu().numpy())
    return doubt
