"""From counts of failing points to the Beta components of the risk."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from scipy import special

from gprisk.errors import InputError
from gprisk.numerics.beta_mixture import BetaMixture
from gprisk.risk.histogram import CELL_PROBITS, NODES

LEAST_RISK = 1e-20
"""Importance sampling pursues no failure that is rarer than this."""

NEGLIGIBLE_SAMPLING = 1 / 3
"""A sampling std below this share of the model's widens the interval by about 5%."""


@dataclass(frozen=True)
class Estimate:
    """The count of failing points under each of several opinions, `studies x opinions`.

    An opinion is a cell of the tolerance α, or a path; they are in order of falling count.
    Each gives Beta(n + 1, N − n + 1), which is
    widened by `noise_variance`, the doubt about the level of the noise.
    """

    weights: np.ndarray  # opinions
    failures: np.ndarray
    samples: int
    noise_variance: np.ndarray  # studies
    plug_in: np.ndarray  # studies: the share of points at which the predictor fails
    variances: np.ndarray | None = None  # of each opinion's risk, if the points had weights
    probits: np.ndarray = field(default_factory=CELL_PROBITS.copy)  # Φ⁻¹ of each opinion's rank

    @classmethod
    def from_count(cls, failures: np.ndarray, samples: int) -> Self:
        zero, share = np.zeros_like(failures), failures / samples
        return cls(np.ones(1), failures[..., None], samples, zero, share, None, np.zeros(1))

    def over_paths(self, failures: np.ndarray) -> Self:
        """Return the estimate whose opinions are paths, with these counts."""
        count = len(failures)
        probits = special.ndtri((np.arange(count) + 0.5) / count)
        return self._with_opinions(np.full(count, 1 / count), -np.sort(-failures), probits)

    def _with_opinions(
        self, weights: np.ndarray, failures: np.ndarray, probits: np.ndarray
    ) -> Self:
        variances = self.variances
        if variances is not None:
            variances = np.interp(failures, self.failures[::-1], variances[::-1])
        return replace(
            self, weights=weights, failures=failures, probits=probits, variances=variances
        )

    def share_at(self, probit: float) -> np.ndarray:
        """Return R(α) for α = Φ(probit)."""
        places = np.arange(len(self.probits))
        nearness = np.maximum(1 - np.abs(places - np.interp(probit, self.probits, places)), 0)
        return self.failures @ nearness / self.samples

    def at(self, probit: float) -> Self:
        failures = self.share_at(probit)[..., None] * self.samples
        return self._with_opinions(np.ones(1), failures, np.zeros(1))

    def mixture(self) -> BetaMixture:
        means = self._means()
        # A cell stands for a range of α. Spread over it, the density has no spike for each.
        gaps = np.abs(np.diff(means, prepend=means[..., :1], append=means[..., -1:]))
        spread = np.minimum(gaps[..., 1:], gaps[..., :-1]) / 2
        variances = self._sampling_variances() + spread**2 + self.noise_variance[..., None]
        return BetaMixture.matching(self.weights, means, variances)

    def model_std(self) -> np.ndarray:
        means = self._means()
        deviations = means - (means @ self.weights)[..., None]
        return np.sqrt(deviations**2 @ self.weights + self.noise_variance)

    def sampling_std(self) -> np.ndarray:
        return np.sqrt(self._sampling_variances() @ self.weights)

    def shortfall(self, precision: float) -> float:
        """Return the factor by which the samples must grow for their noise not to matter.

        It matters while it shapes the 90% interval, and exceeds `precision` times the risk.
        """
        z = special.ndtri(0.95)
        width = (self.share_at(-z) - self.share_at(z)) / (2 * z)
        model = np.sqrt(width**2 + self.noise_variance)
        mean = self._means() @ self.weights
        allowed = np.maximum(NEGLIGIBLE_SAMPLING * model, precision * np.minimum(mean, 1 - mean))
        return float(np.nan_to_num((self.sampling_std() / allowed) ** 2).max())

    def _means(self) -> np.ndarray:
        if self.variances is None:
            return (self.failures + 1) / (self.samples + 2)
        shares = self.failures / self.samples
        # No sample proves a risk of 0 or 1: the floor is one point's part in the mean.
        floor = np.maximum(shares @ self.weights / self.samples, LEAST_RISK)
        return shares.clip(floor, 1 - 1 / (self.samples + 2))

    def _sampling_variances(self) -> np.ndarray:
        means = self._means()
        if self.variances is None:
            return means * (1 - means) / (self.samples + 3)
        return self.variances + (means / self.samples) ** 2


def tolerance_weights(law: Any) -> np.ndarray:
    """Return the probability of each cell of α under a SciPy law, or the uniform one for None."""
    if law is None:
        return np.diff(NODES)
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
