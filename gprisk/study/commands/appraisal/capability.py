"""An output's distribution over the parts, as the model predicts it, and its Cpk."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy import special, stats

from gprisk.risk import RiskDistribution, Spec
from gprisk.risk.events.problem import RiskProblem

PATHS, POOLED_PATHS, BINS, BATCHES = 48, 8, 32, 8

SAMPLES, LEAST_SAMPLES = 2**12, 2**11
"""The corners share the first number of parts, but each has at least the second."""

SHOWN_TAIL = 5e-4
"""The histogram leaves out this share at each end, so that no far value flattens it."""

MOST_SKEWNESS, MOST_KURTOSIS, MOST_RATIO = 0.5, 1.0, 2.0
"""Cpk misleads beyond either of the first two, or if a normal law with the output's mean and std
would fail this many times more often, or less often, than the risk's interval allows."""

LEAST_FAILURES = 10
"""Risks are not compared if plain sampling would meet fewer failures than this under both."""


def is_a_bound(risk: RiskDistribution) -> bool:
    """Whether sampling met too few failures to give more than an upper bound."""
    return bool({"spec_unresolved", "no_failure_found"} & set(risk.warning_codes))


@dataclass(frozen=True, eq=False)
class Capability:
    """How an output is spread over the parts, at one corner if there are corners.

    Attributes:
        cpk: The distance from the mean to the nearer limit, over 3 std. It is None for a flag, for
            an `outside` spec, and for an output that does not vary.
        cpk_interval: Its 90% interval, for the model's error and the sampling error together.
        misleads: Whether the output is so far from normal that Cpk says little of its risk.
        edges: The edges of a histogram's bins, which hold the `shares` of the parts.
        failing: The part of each share that breaks the spec.
    """

    corner: str | None
    mean: float
    std: float
    skewness: float
    excess_kurtosis: float
    cpk: float | None
    cpk_interval: tuple[float, float] | None
    misleads: bool
    edges: np.ndarray
    shares: np.ndarray
    failing: np.ndarray

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        spec: Spec,
        risk: RiskDistribution,
        corner: str | None = None,
        *,
        is_flag: bool = False,
    ) -> Self | None:
        """Summarise `paths x parts` values of the output whose `spec` has this `risk`.

        A transform may send a path to infinity. If that befalls them all, there is no answer.
        """
        values = values[(np.abs(values) < 1e150).all(1)]
        if not len(values):
            return None
        means, stds = values.mean(1), values.std(1)
        mean, std = float(np.median(means)), float(np.median(stds))
        varies = stds > 1e-12 * np.abs(means)
        skewness = kurtosis = math.nan
        cpk, interval, misleads = None, None, False
        if varies.mean() > 0.5:
            scores = (values[varies] - means[varies, None]) / stds[varies, None]
            skewness = float(np.median(stats.skew(scores, 1)))
            kurtosis = float(np.median(stats.kurtosis(scores, 1)))
            if not (is_flag or spec.is_outside):
                margins = _margins(spec, mean, std)
                cpk = float(margins.min() / 3)
                interval = _interval(values[varies], spec, cpk)
                is_odd = abs(skewness) > MOST_SKEWNESS or abs(kurtosis) > MOST_KURTOSIS
                misleads = is_odd or _normal_law_errs(spec, margins, interval, risk)
        bins = _histogram(values[:POOLED_PATHS].ravel(), spec)
        return cls(corner, mean, std, skewness, kurtosis, cpk, interval, misleads, *bins)


@torch.no_grad()
def output_values(
    problem: RiskProblem, output: int, seed: int
) -> Iterator[tuple[str | None, np.ndarray]]:
    """Yield each corner's name, or None if there are none, with an output's `paths x parts` values.

    They include any noise that counts. All corners have the same parts and the same paths.
    """
    count = max(SAMPLES >> max(len(problem.corners) - 1, 0).bit_length(), LEAST_SAMPLES)
    points = problem.model_points(problem.inputs.sample(count, seed=seed, device=problem.device))
    paths = problem.model.value_paths(output, PATHS, seed, noisy=True)
    for corner in problem.corners:
        yield corner.name, paths(corner.placed(points)).cpu().numpy()
    if not problem.corners:
        yield None, paths(points).cpu().numpy()


def _margins(spec: Spec, mean: float | np.ndarray, std: float | np.ndarray) -> np.ndarray:
    """Return the distance to each limit in stds, along a first axis. It is negative beyond it."""
    sides = (spec.lower, 1), (spec.upper, -1)
    return np.array([sign * (mean - limit) / std for limit, sign in sides if limit is not None])


def _interval(values: np.ndarray, spec: Spec, cpk: float) -> tuple[float, float]:
    """Return Cpk's 90% interval, from its spread over the paths and over batches of the parts."""
    by_path = _margins(spec, values.mean(1), values.std(1)).min(0) / 3
    batches = values[0].reshape(BATCHES, -1)
    # To first order, so that a batch in which nothing varies does no harm.
    scores = (batches - batches.mean()) / batches.std()
    by_batch = np.hypot(scores.mean(1).std() / 3, cpk * np.square(scores).mean(1).std() / 2)
    sampling = special.ndtri(0.95) * by_batch / (BATCHES - 1) ** 0.5
    low, high = np.quantile(by_path, [0.05, 0.95])
    below, above = np.hypot(np.maximum([cpk - low, high - cpk], 0), sampling).tolist()
    return cpk - below, cpk + above


def _normal_law_errs(
    spec: Spec, margins: np.ndarray, interval: tuple[float, float], risk: RiskDistribution
) -> bool:
    """Whether no Cpk in the `interval` would give a normal output about this risk."""
    if is_a_bound(risk) or spec.missing in ("fail", "pass"):  # the risk is then not the values' own
        return False
    most, least = (special.ndtr(margins.min() - margins - 3 * cpk).sum() for cpk in interval)
    low, high = risk.interval(0.9)
    if risk.sampler == "plain" and max(least, low) * risk.samples < LEAST_FAILURES:
        return False
    return bool(most < low / MOST_RATIO or least > high * MOST_RATIO)


def _histogram(values: np.ndarray, spec: Spec) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    fails = spec.fails(values).numpy()
    low, high = np.quantile(values, [SHOWN_TAIL, 1 - SHOWN_TAIL])
    if high - low <= 1e-12 * abs(high):
        return np.array([low, high]), np.ones(1), fails.mean(keepdims=True)
    counts, edges = np.histogram(values, BINS, (low, high))
    return edges, counts / len(values), np.histogram(values[fails], edges)[0] / len(values)
