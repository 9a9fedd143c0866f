"""`output_quantile`: the limit that gives a wanted yield, with its distribution (Keller et al.)."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat, WithWarnings, warn, warnings_record
from gprisk.losses import Loss, best_estimate
from gprisk.numerics.arguments import MAX_PATHS, check_count, check_level, check_seed
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.weighted_sample import WeightedSample
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec, any_spec
from gprisk.risk.sampling.caveats import problem_caveats, stall_caveats
from gprisk.risk.sampling.policy import Sampling, integrator_for

USUAL_SAMPLES, USUAL_PATHS, MOST_VALUES, POOLED = 2**15, 512, 2**26, 16
LEAST_SHARE_BEYOND = 1 / 64
"""Plain points serve if this share of them lies beyond the quantile: 512 by default."""

WELL_AIMED, MOST_AIMS = 0.15, 8
"""The proposal is refitted to each new guess at the quantile until this share of its points lies
beyond the guess, at most so many times."""


@dataclass(frozen=True, repr=False, eq=False)
class OutputQuantile(WithWarnings):
    """What is known about the value that the share `level` of the parts stays below.

    Attributes:
        predictive: The quantile of the output's predictive distribution, which pools all
            uncertainty. The Bayes estimates are `mean`, `median` and `decide`.
    """

    level: float
    predictive: float
    warnings: tuple[Caveat, ...]
    _sample: WeightedSample

    @property
    def mean(self) -> float:
        """The expected value of the output's quantile."""
        return float(self._sample.mean())

    @property
    def std(self) -> float:
        """The standard deviation of what is known of it."""
        return float(self._sample.std())

    @property
    def median(self) -> float:
        """The value that it is as likely to lie above as below."""
        return self.quantile(0.5)

    def quantile(self, probability: float) -> float:
        """Return the value that it stays below with this probability."""
        return float(self._sample.quantile(np.array(check_level("probability", probability))))

    def interval(self, level: float = 0.9) -> tuple[float, float]:
        """Return the equal-tailed interval that holds it with the probability `level`."""
        tail = (1 - check_level("level", level)) / 2
        return self.quantile(tail), self.quantile(1 - tail)

    def decide(self, loss: Loss) -> float:
        """Return the estimate with the least expected loss: see `gprisk.losses`."""
        return float(best_estimate(self._sample, loss))

    def to_dict(self) -> dict[str, Any]:
        """Return the figures as plain numbers, lists and text, which JSON can hold."""
        figures = {
            name: getattr(self, name) for name in ("level", "mean", "median", "std", "predictive")
        }
        return figures | {"interval": list(self.interval(0.9))} | warnings_record(self.warnings)

    def __repr__(self) -> str:
        low, high = self.interval(0.9)
        return (
            f"OutputQuantile(level={self.level:g}, mean={self.mean:.5g}, 90% in [{low:.5g}, "
            f"{high:.5g}], predictive={self.predictive:.5g})"
        )


@torch.no_grad()
def output_quantile(
    model: Any,
    inputs: Any,
    level: float,
    *,
    output: int | str | None = None,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int | None = None,
    paths: int | None = None,
    noise: bool | None = None,
    seed: int = 0,
) -> OutputQuantile:
    """Return the distribution of an output's quantile over the parts.

    The upper limit for a yield of 99.9% is the `level` 0.999, and the lower limit is 0.001.

    Args:
        model: A fitted model, or anything else that `failure_risk` takes.
        inputs: The laws of its inputs. The uncertainty about measured ones is carried.
        level: The share of the parts that lie below the quantile.
        output: Its name or index, if there are several.
        corners: As in `failure_risk`. A part's value is then its highest at any corner, for a
            `level` above a half, and else its lowest.
        samples: Points; 32,768 by default.
        paths: Posterior paths, each with its own sample of measured laws; 512 by default.
        noise: Whether the outputs' noise counts, as in `failure_risk`.
        seed: Decides the points and the paths.
    """
    level, seed = check_level("level", level), check_seed(seed)
    problem = RiskProblem.of(model, inputs, any_spec(output), noise, corners=corners)
    problem.check_single("An output's quantile")
    count = check_count("paths", USUAL_PATHS if paths is None else paths, most=MAX_PATHS)
    usual = problem.model.path_budget or min(USUAL_SAMPLES, MOST_VALUES // count)
    samples = check_count(
        "samples", usual if samples is None else samples, most=MOST_VALUES // count
    )
    sign, tail = 1 if level > 0.5 else -1, min(level, 1 - level)
    at = problem.event.system.leaves[0].output
    sampling = Sampling(seed, "auto", samples, LEAST_SHARE_BEYOND * samples, law_draws=count)

    def aimed_at(limit: float) -> RiskProblem:
        spec = Spec(upper=limit) if sign > 0 else Spec(lower=-limit)
        return problem.with_specs([spec.on(at)])

    def worst(points: Tensor, count: int, near: float | None = None) -> Tensor:
        """Return each part's value under each path, times `sign`, at its worst corner."""
        paths = problem.model.value_paths(at, count, seed, noisy=True, near=near)
        each = [corner.placed(points) for corner in problem.corners] or [points]
        return reduce(torch.maximum, (sign * paths(placed) for placed in each))

    integrator = integrator_for(problem, replace(sampling, sampler="plain", samples=1))
    for _ in range(MOST_AIMS):
        block = integrator.points.block(0, min(4096, usual))
        few = sign * worst(problem.model_points(block.values), 8)
        values, weights = sign * few.median(0).values, block.weights_or_ones() / len(block.values)
        limit = float(_tail_values(values, weights, values.new_tensor([tail])))
        is_aimed = (values > limit).double().mean() > WELL_AIMED
        if is_aimed or integrator.stalled or not sampling.wants_rare(tail):
            break
        integrator = integrator_for(aimed_at(limit), replace(sampling, sampler="rare"))
    problem = aimed_at(limit)

    block = integrator.points.block(0, samples)
    points, weights = problem.model_points(block.values), block.weights_or_ones() / samples
    values = worst(points, count, sign * limit)
    beyond = weights * (values[0] > limit)
    error = (
        beyond.std() * samples**0.5 / beyond.sum().clamp_min(tail / 2)
    )  # the tail's relative error
    tails = tail * (error * RandomStream(seed, "quantile", values.device).normal(count, 1)).exp()
    ratios = (
        1.0
        if integrator.laws is None
        else integrator.laws.density_ratios(block.values)(slice(None))
    )
    each = sign * _tail_values(values, (weights * ratios).expand_as(values), tails)[:, 0]
    # The predictive distribution pools each point under a few of the paths, in turn.
    turns = torch.arange(POOLED * samples, device=values.device).view(-1, POOLED).mT % count
    pooled, shares = values.gather(0, turns).flatten(), weights.repeat(POOLED) / POOLED
    predictive = sign * _tail_values(pooled, shares, tails.new_tensor([tail]))
    sample = WeightedSample.of(
        each.cpu().numpy(), integrator.laws.weights if integrator.laws else None
    )
    return OutputQuantile(
        level,
        float(predictive),
        warn([*problem_caveats(problem, sampling, paths=True), *stall_caveats(integrator.stalled)]),
        sample,
    )


def _tail_values(values: Tensor, weights: Tensor, tails: Tensor) -> Tensor:
    """Return the values, `... x 1`, above which `... x m` samples have the total weight `tails`."""
    values, order = values.sort(descending=True)
    above = weights.gather(-1, order).cumsum(-1)
    return values.gather(-1, torch.searchsorted(above, tails).clamp_max(values.shape[-1] - 1))
