"""Reference problems beyond `gprisk.problems`. A point fails when g(x) < 0.

The formulas are those of the TNO reliability challenge and of UQTestFuns.
"""

import numpy as np
from scipy import stats

from gprisk.problems import PROBLEMS, Problem, lognormal

N = stats.norm


def varied(mean: float, variation: float) -> object:
    """Return the lognormal law with this mean and this coefficient of variation."""
    return lognormal(mean, mean * variation)


def rp60(x: np.ndarray) -> np.ndarray:
    """A system of members that share a load, as a single output."""
    a, b, c, d, s = x.T
    spare = np.maximum(np.min([b, c, d], 0) - s / 2, np.maximum(d, np.minimum(b, c)) - s)
    return np.minimum(a - s, spare)


def damped(x: np.ndarray) -> np.ndarray:
    """A damped oscillator with two degrees of freedom, under white noise."""
    mass, light, spring, soft, zp, zs, density, capacity = x.T
    wp, ws = np.sqrt(spring / mass), np.sqrt(soft / light)
    w, z = (wp + ws) / 2, (zp + zs) / 2
    coupling = z * zs / (zp * zs * (4 * z**2 + ((wp - ws) / w) ** 2) + light / mass * z**2)
    tuning = (zp * wp**3 + zs * ws**3) * wp / (4 * z * w**4)
    return capacity - 3 * soft * np.sqrt(np.pi * density / (4 * zs * ws**3) * coupling * tuning)


def gayton_hat(x: np.ndarray) -> np.ndarray:
    return (x[:, 0] - 2) ** 2 / 2 - 1.5 * (x[:, 1] - 5) ** 3 - 3


def rp63(x: np.ndarray) -> np.ndarray:
    return 0.1 * (x[:, 1:] ** 2).sum(1) - 4.5 - x[:, 0]


def long_sum(x: np.ndarray) -> np.ndarray:
    return 1000 + 0.6 * 1000**0.5 - x.sum(1)


RP60 = [*(varied(mean, 0.1) for mean in (2200, 2100, 2300, 2000)), varied(1200, 0.4)]
DAMPED = [(1.5, 0.1), (0.01, 0.1), (1, 0.2), (0.01, 0.2), (0.05, 0.4), (0.02, 0.5), (100, 0.1)]

ALL_PROBLEMS = PROBLEMS | {
    "rp60": Problem(RP60, rp60, 4.484e-2),
    "damped": Problem([varied(*each) for each in (*DAMPED, (15, 0.1))], damped, 4.8e-3),
    "gayton_hat": Problem([N()] * 2, gayton_hat, 2.8745e-5),
    "rp63": Problem([N()] * 100, rp63, 3.7694e-4),
    "long_sum": Problem([varied(1, 0.2)] * 1000, long_sum, 1.466e-3),
}
