"""A summary of M of constant size, from which the risk at every tolerance α follows.

Without noise, R(α) is the share of points with M > α (Oger et al. 2015, §3.3). Each point is shared
between the two nodes around its M, which keeps ΣM exact.

Noise is aleatory, so only the smooth response may move with α. If the share ρ of a point's variance
is epistemic, the point fails with the probability Φ((Φ⁻¹(M) − √ρ·Φ⁻¹(α))/√(1 − ρ)). For one limit
on a Gaussian field, that is the probability that its α-quantile, plus noise, fails. Its mean over α
is M, and as ρ tends to 1 it becomes 1{M > α}.
"""

import math
from dataclasses import dataclass
from functools import cache
from typing import Any, Self

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gprisk.errors import InputError
from gprisk.risk.events.probability import FailureProbability

PROBIT_STEP = 0.05
_PROBITS = np.arange(-120, 121) * PROBIT_STEP

NODES = np.concatenate([[0], special.ndtr(_PROBITS), [1]])
"""The values of M that are counted, and the edges of the cells of α."""

CELL_PROBITS = np.concatenate([[-6.15], _PROBITS[1:] - PROBIT_STEP / 2, [6.15]])
"""Φ⁻¹ of the middle of each cell of α."""

_LEAST_LOG_ODDS, _LOG_ODDS_STEP, LEVELS = -10.0, 0.4, 42
"""Levels of ρ, even in its log odds. The last one stands for ρ = 1."""


@dataclass(frozen=True)
class Histogram:
    """Counts of points by their ρ and their M, `studies x rows x levels x nodes`.

    Points with M = 0 are left out of `counts`, but not of `points`.
    """

    counts: Tensor
    points: int

    WIDTHS = np.diff(NODES)

    @classmethod
    def of(cls, failure: FailureProbability, weights: Tensor | None) -> list[Self]:
        """Return a list of one histogram; with weights, of one by them and one by their squares."""
        probability, aleatory = failure.probability.flatten(0, -2), failure.aleatory.flatten(0, -2)
        row, at = probability.nonzero().unbind(-1)
        value, noisy = probability[row, at], aleatory[row, at]
        nodes = _nodes(value.device)
        above = torch.bucketize(value, nodes).clamp_(1, len(NODES) - 1)
        share = (value - nodes[above - 1]) / (nodes[above] - nodes[above - 1])
        log_odds = (value * (1 - value) / noisy - 1).clamp_min(0).log().nan_to_num(math.inf)
        level = ((log_odds - _LEAST_LOG_ODDS) / _LOG_ODDS_STEP).round().clamp(0, LEVELS - 1).long()
        cell = (row * LEVELS + level) * len(NODES) + above
        histograms = []
        for weight in [1.0] if weights is None else [weights[at], weights[at].square()]:
            counts = value.new_zeros(*failure.probability.shape[:-1], LEVELS, len(NODES))
            counts.view(-1).index_add_(0, cell, weight * share).index_add_(
                0, cell - 1, weight * (1 - share)
            )
            histograms.append(cls(counts, probability.shape[-1]))
        return histograms

    def __add__(self, other: Self) -> Self:
        return type(self)(self.counts + other.counts, self.points + other.points)

    def failures(self, power: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Return n(α) in each cell of α, `studies x rows x cells`, and ∂ΣM/∂log(noise std).

        With noise, a point counts as a share of a failure. That share is raised to the `power`.
        """
        counts = self.counts.cpu().numpy()
        used = np.flatnonzero(counts[..., 1:-1].reshape(-1, LEVELS, len(NODES) - 2).any((0, 2)))
        failures = counts[..., -1].sum(-1)[..., None] + np.zeros(len(CELL_PROBITS))
        slope = np.zeros(counts.shape[:-2])
        density = -_PROBITS * np.exp(-(_PROBITS**2) / 2) / math.sqrt(2 * math.pi)
        for level in used.tolist():
            failures += counts[..., level, 1:-1] @ _failing_share(level) ** power
            slope += counts[..., level, 1:-1] @ density * (1 - _epistemic_share(level))
        return failures.clip(0), slope


@cache
def _nodes(device: torch.device) -> Tensor:
    return torch.from_numpy(NODES).to(device)


def _epistemic_share(level: int) -> float:
    """Return the ρ of a level."""
    return 1.0 if level == LEVELS - 1 else special.expit(_LEAST_LOG_ODDS + level * _LOG_ODDS_STEP)


@cache
def _failing_share(level: int) -> np.ndarray:
    """Return what a point at each inner node adds to n(α) in each cell, `nodes x cells`."""
    rho = _epistemic_share(level)
    if rho == 1:
        return (_PROBITS[:, None] > CELL_PROBITS).astype(float)
    lower = _PROBITS[_PROBITS <= 0]
    share = special.ndtr((lower[:, None] - math.sqrt(rho) * CELL_PROBITS) / math.sqrt(1 - rho))
    share *= (special.ndtr(lower) / (share @ Histogram.WIDTHS))[:, None]
    return np.vstack([share, 1 - share[-2::-1, ::-1]])


def tolerance_weights(law: Any) -> np.ndarray:
    """Return the probability of each cell of α under a SciPy distribution; None is uniform."""
    if law is None:
        return Histogram.WIDTHS.copy()
    try:
        low, high = law.support()
        below = np.asarray(law.cdf(NODES[1:]), dtype=float)
    except (AttributeError, TypeError):
        low = high = np.nan
    if not 0 <= low <= high <= 1:
        raise InputError(
            "tolerance is not a law on 0 to 1. Give a SciPy law such as stats.beta(1, 4); "
            "for one fixed tolerance, call .at(alpha) on the result."
        )
    return np.diff(below, prepend=0)
