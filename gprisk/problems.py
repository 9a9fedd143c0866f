"""Reference problems with known failure probabilities. A point fails when g(x) < 0.

``g`` maps an (n, D) array, columns in the order of ``laws``, to an (n,) array. The RP
problems come from the TNO black-box reliability challenge; ``pf`` is a closed form, a
quadrature or a long Monte Carlo run, where the published figure is coarser.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

__all__ = ["PROBLEMS", "Problem"]


@dataclass(frozen=True)
class Problem:
    """A reference problem: the inputs' laws, the limit state function g, and P(g < 0)."""

    laws: list[Any]
    g: Callable[[np.ndarray], np.ndarray]
    pf: float

    @property
    def inputs(self) -> dict[str, Any]:
        return {f"x{i}": law for i, law in enumerate(self.laws, start=1)}

    def sample(self, n: int, seed: int = 0) -> np.ndarray:
        rng = np.random.default_rng(seed)
        return np.column_stack([law.rvs(n, random_state=rng) for law in self.laws])


def lognormal(mean: float, std: float) -> Any:
    """Return the lognormal law with this mean and this standard deviation."""
    spread = 1 + (std / mean) ** 2
    return stats.lognorm(np.sqrt(np.log(spread)), scale=mean / np.sqrt(spread))


def quadric(x: np.ndarray) -> np.ndarray:
    """Oger et al., B.1. Their 0.1008 is the measure of y <= m, though the text says y >= m."""
    return np.sqrt(x**2 @ [1.05, 1.1, 1.2, 1.3, 1.4]) - 0.9945940785


def sine(x: np.ndarray) -> np.ndarray:
    """Oger et al., B.2."""
    return 0.8 - np.sin(2 * np.pi * (x @ [1, 1, 2]))


BELL_WIDTHS = np.linspace(0.075, 0.12, 10)
BELL_CENTRES = np.array([
    [0.24, 0.34, 0.69, 0.55, 0.25], [0.46, 0.49, 0.29, 0.65, 0.26],
    [0.43, 0.51, 0.46, 0.55, 0.65], [0.78, 0.37, 0.59, 0.62, 0.37],
    [0.57, 0.79, 0.68, 0.68, 0.22], [0.78, 0.71, 0.65, 0.69, 0.70],
    [0.74, 0.81, 0.28, 0.52, 0.74], [0.52, 0.20, 0.23, 0.45, 0.72],
    [0.26, 0.74, 0.44, 0.36, 0.43], [0.57, 0.75, 0.74, 0.27, 0.58],
])  # fmt: skip


def bell(x: np.ndarray) -> np.ndarray:
    """Oger et al., B.3: the failure set is ten separate balls."""
    squared = ((x[:, None] - BELL_CENTRES) ** 2).sum(-1)
    density = np.exp(-squared / (2 * BELL_WIDTHS**2)) / (2 * np.pi * BELL_WIDTHS**2) ** 2.5
    return 322.9388168 - density.max(1)


def four_branch(x: np.ndarray) -> np.ndarray:
    along, across = np.abs(x[:, 0] + x[:, 1]), np.abs(x[:, 0] - x[:, 1])
    return np.minimum(3 + 0.1 * across**2 - along / np.sqrt(2), 6 / np.sqrt(2) - across)


def oscillator(x: np.ndarray) -> np.ndarray:
    mass, c1, c2, limit, duration, force = x.T
    stiffness = c1 + c2
    swing = 2 * force / stiffness * np.sin(np.sqrt(stiffness / mass) * duration / 2)
    return 3 * limit - np.abs(swing)


def rastrigin(x: np.ndarray) -> np.ndarray:
    return 10 - (x**2 - 5 * np.cos(2 * np.pi * x)).sum(1)


def rp22(x: np.ndarray) -> np.ndarray:
    return 2.5 - x.sum(1) / np.sqrt(2) + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def rp53(x: np.ndarray) -> np.ndarray:
    return 2 + np.sin(2.5 * x[:, 0]) - (x[:, 0] ** 2 + 4) * (x[:, 1] - 1) / 20


def rp55(x: np.ndarray) -> np.ndarray:
    gap = np.abs(x[:, 0] - x[:, 1])
    return np.minimum(0.2 + 0.6 * gap**4 - gap / np.sqrt(2), 5 / np.sqrt(2) - 2.2 - gap)


BOREHOLE_BOX = [(0.05, 0.15), (100, 50_000), (63_070, 115_600), (990, 1110),
                (63.1, 116), (700, 820), (1120, 1680), (9855, 12_045)]  # fmt: skip


def borehole(x: np.ndarray) -> np.ndarray:
    """The borehole function, a smooth case for speed benchmarks. A flow above 180 fails."""
    rw, r, tu, hu, tl, hl, length, kw = x.T
    log_ratio = np.log(r / rw)
    resistance = log_ratio * (1 + tu / tl) + 2 * length * tu / (rw**2 * kw)
    return 180 - 2 * np.pi * tu * (hu - hl) / resistance


def rough(x: np.ndarray) -> np.ndarray:
    """A function with kinks, for speed benchmarks. Screening with a few runs gains little here."""
    return 5.0 - np.abs(4 * x - 2) @ (1 / np.arange(1, 9)) - np.sin(6 * x[:, 0] * x[:, 1])


N, U = stats.norm, stats.uniform
OSCILLATOR = [N(1, 0.05), N(1, 0.1), N(0.1, 0.01), N(0.5, 0.05), N(1, 0.2), N(1, 0.2)]
RP8 = [lognormal(120, 12)] * 4 + [lognormal(50, 10), lognormal(40, 8)]

PROBLEMS = {
    "quadric": Problem([U(-1, 2)] * 5, quadric, 0.1008),
    "sine": Problem([U()] * 3, sine, 0.204833),
    "bell": Problem([U()] * 5, bell, 4.341e-3),
    "four_branch": Problem([N()] * 2, four_branch, 4.45733e-3),
    "oscillator": Problem(OSCILLATOR, oscillator, 2.8596e-2),
    "rastrigin": Problem([N()] * 2, rastrigin, 7.298e-2),
    "r_minus_s": Problem([N(4, 1), N(2, 1)], lambda x: x[:, 0] - x[:, 1], 7.86496e-2),
    "axial_beam": Problem(
        [lognormal(300, 30), N(75e3, 5e3)], lambda x: x[:, 0] - x[:, 1] / (100 * np.pi), 2.91982e-2
    ),
    "rp8": Problem(RP8, lambda x: x @ [1, 2, 2, 1, -5, -5], 7.8979e-4),
    "rp22": Problem([N()] * 2, rp22, 4.20731e-3),
    "rp53": Problem([N(1.5, 1), N(2.5, 1)], rp53, 3.13e-2),
    "rp54": Problem([stats.expon()] * 20, lambda x: x.sum(1) - 8.951, 9.90603e-4),
    "rp55": Problem([U(-1, 2)] * 2, rp55, 0.560014),
    "rp75": Problem([N()] * 2, lambda x: 3 - x[:, 0] * x[:, 1], 9.81930e-3),
    "borehole": Problem([U(a, b - a) for a, b in BOREHOLE_BOX], borehole, 2.417e-2),
    "rough": Problem([U()] * 8, rough, 1.487e-3),
    # Rare events.
    "rp28": Problem(
        [N(78_064, 11_710), N(0.0104, 0.00156)], lambda x: x.prod(1) - 146.14, 1.45329e-7
    ),
    "rp107": Problem([N()] * 10, lambda x: 5 * np.sqrt(10) - x.sum(1), 2.86652e-7),
    "four_branch_rare": Problem([N()] * 2, lambda x: four_branch(x) + 4, 5.5965e-9),
}
