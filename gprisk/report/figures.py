"""Probabilities in the units that engineers quote."""

import math
from statistics import NormalDist


def sigma(risk: float) -> float:
    """Return the one-sided normal equivalent −Φ⁻¹(risk), with no 1.5 shift."""
    if not 0 < risk < 1:
        return math.copysign(math.inf, 0.5 - risk)
    return -NormalDist().inv_cdf(risk)


def percent(share: float) -> str:
    """Write three digits of the distance from 0 or 1, so that a tiny risk never shows as 100%."""
    return f"{100 * share:.{max(_decimals(100 * min(share, 1 - share)), 1)}f}%"


def ppm(share: float) -> str:
    return f"{1e6 * share:,.{_decimals(1e6 * share)}f}"


def _decimals(value: float) -> int:
    return min(max(2 - math.floor(math.log10(value)), 0), 12) if value > 0 else 0
