"""The classic POD and fragility fit: a straight line with normal scatter (Berens' regression).

On logarithmic axes it is the lognormal fragility curve. It does not use the Student process.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from scipy.optimize import brentq
from torch import Tensor

from gprisk.numerics.arguments import as_tensor, check_level


@dataclass(frozen=True, repr=False)
class ClassicFit:
    """The fitted curve, Φ((s − centre)/dispersion), where s is the size a or its logarithm.

    The size is the curve's input. The dispersion is negative for a falling curve.
    """

    log_size: bool
    log_output: bool
    centre: float
    dispersion: float
    _runs: int
    _mean_size: float  # of s
    _size_squares: float  # Σ(s − its mean)²

    def probability(self, size: Any) -> Tensor:
        """Return the probability of failure at these values of the curve's input."""
        values = as_tensor(size, "size")
        values = values.clamp_min(0).log() if self.log_size else values
        return torch.special.log_ndtr((values - self.centre) / self.dispersion).exp()

    def crossing(self, probability: float, confidence: float | None = None) -> float | None:
        """Return where the curve, or its exact one-sided lower bound, reaches `probability`."""
        z = special.ndtri(check_level("probability", probability))
        if confidence is not None:
            wanted, target = check_level("confidence", confidence), z

            def excess(seen: float) -> float:
                gap = self.centre + seen * self.dispersion - self._mean_size
                error = (1 / self._runs + gap**2 / self._size_squares) ** 0.5
                return stats.nct.cdf(seen / error, self._runs - 2, target / error) - wanted

            reach = next((r for r in (1, 2, 4, 8, 30) if excess(z - r) < 0 < excess(z + r)), None)
            if reach is None:
                return None
            z = brentq(excess, z - reach, z + reach)
        size = self.centre + z * self.dispersion
        return math.exp(min(size, 700)) if self.log_size else float(size)

    def to_dict(self) -> dict[str, Any]:
        return {
            "log_size": self.log_size,
            "log_output": self.log_output,
            "dispersion": abs(self.dispersion),
            "a50": self.crossing(0.5),
            "a90": self.crossing(0.9),
            "a90_95": self.crossing(0.9, 0.95),
        }

    def __repr__(self) -> str:
        axes = "-".join("log" if log else "linear" for log in (self.log_size, self.log_output))
        return (
            f"ClassicFit({axes} axes, a50={self.crossing(0.5):.4g}, a90={self.crossing(0.9):.4g})"
        )


def classic_fit(
    sizes: np.ndarray, outputs: np.ndarray, limit: float, *, fails_above: bool
) -> ClassicFit | None:
    """Fit the line on the most likely of the linear and logarithmic axes that the runs allow."""
    fits = []
    can_log = sizes.min() > 0, min(outputs.min(), limit) > 0
    for log_size, log_output in product(*({False, bool(can)} for can in can_log)):
        s = np.log(sizes) if log_size else sizes
        y, u = (np.log(outputs), np.log(limit)) if log_output else (outputs, limit)
        offsets, squares = s - s.mean(), s.var() * len(s)
        slope = offsets @ (y - y.mean()) / squares if squares else 0
        if not slope or np.ptp(y) == 0:
            continue
        left = np.linalg.norm(y - y.mean() - slope * offsets) / (len(s) - 2) ** 0.5
        scatter = max(left, 1e-12 * y.std())
        centre, dispersion = s.mean() + (u - y.mean()) / slope, scatter / slope
        figures = centre, dispersion if fails_above else -dispersion, len(s), s.mean(), squares
        fit = ClassicFit(log_size, log_output, *(np.asarray(x).item() for x in figures))
        fits.append((np.log(scatter) + (y.mean() if log_output else 0), fit))
    return min(fits, key=lambda pair: pair[0])[1] if fits else None
