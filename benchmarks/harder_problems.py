"""Problems beyond `gprisk.problems`: resonance, systems, a category, a curve and many inputs.

The formulas are from the TNO challenge, UQTestFuns and SMT's examples. A value below 0 fails.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from gprisk import AtLeast, Choice, Spec
from gprisk.problems import PROBLEMS, lognormal


class Case(NamedTuple):
    """A simulator, with the laws of its inputs by name, its true risk and its specs."""

    laws: dict[str, Any]
    simulate: Callable[[np.ndarray], np.ndarray]
    risk: float
    specs: Any = Spec(lower=0)


def _numbered(laws: list[Any]) -> dict[str, Any]:
    return {f"x{at}": law for at, law in enumerate(laws, 1)}


def _varied(means: tuple[float, ...], shares: tuple[float, ...]) -> dict[str, Any]:
    """Return lognormal laws with these means and coefficients of variation."""
    return _numbered([lognormal(x, x * share) for x, share in zip(means, shares, strict=True)])


def damped(x: np.ndarray) -> np.ndarray:
    """A damped oscillator with two degrees of freedom, under white noise."""
    mass, light, spring, soft, zp, zs, density, capacity = x.T
    wp, ws = np.sqrt(spring / mass), np.sqrt(soft / light)
    w, z = (wp + ws) / 2, (zp + zs) / 2
    coupling = z * zs / (zp * zs * (4 * z**2 + ((wp - ws) / w) ** 2) + light / mass * z**2)
    tuning = (zp * wp**3 + zs * ws**3) * wp / (4 * z * w**4)
    return capacity - 3 * soft * np.sqrt(np.pi * density / (4 * zs * ws**3) * coupling * tuning)


def gayton_hat(x: np.ndarray) -> np.ndarray:
    """A parabola in one input against a cube in the other."""
    across, along = x[:, 0] - 2, 5 - x[:, 1]
    return 0.5 * across**2 + 1.5 * along**3 - 3


def three_members(x: np.ndarray) -> np.ndarray:
    """A parallel system, which fails when all three of its members do."""
    a, b = x.T
    wave = 2 + np.sin(2.5 * a) - (a**2 + 4) * (b - 1) / 20
    return np.column_stack([wave, b - 4 - (a + 2) ** 4, b - 2 - (a - 4) ** 3])


def rp60(x: np.ndarray) -> np.ndarray:
    """A member in series with three that share a load, and that carry it on when one has failed."""
    strengths, load = x[:, :4], x[:, 4:]
    return np.column_stack([strengths - load, strengths[:, 1:] - load / 2])


def _rp60_system() -> list[Any]:
    a, b, c, d, *shared = (Spec(lower=0, output=at) for at in range(7))
    return [a, AtLeast(1, [shared, d, [b, c]])]


SECTIONS = [0.0833, 0.139, 0.380, 0.0796, 0.133, 0.363, 0.0859, 0.136, 0.360, 0.0922, 0.138, 0.369]
BEAM = {
    "length": stats.uniform(10, 10),
    "area": stats.uniform(1, 1),
    "section": Choice([f"section {at}" for at in range(12)]),
}


def cantilever(x: np.ndarray) -> np.ndarray:
    """The deflection that is left to a beam with one of twelve sections."""
    length, area, section = x.T
    return 0.005 - 5e4 * length**3 / (6e11 * area**2 * np.take(SECTIONS, section.astype(int)))


def first_passage(x: np.ndarray) -> np.ndarray:
    """A curve of 200 steps, which must not dip below 0."""
    a, b, times = x[:, :1], x[:, 1:], np.linspace(0, 5, 200)
    return a**2 * b - 5 * a * times + (b + 1) * times**2 - 20


def rp63(x: np.ndarray) -> np.ndarray:
    """One input is linear, and the squares of the other 99 all count alike."""
    return (x[:, 1:] ** 2).sum(1) / 10 - x[:, 0] - 4.5


def long_sum(x: np.ndarray) -> np.ndarray:
    """The sum of 1,000 inputs may exceed its mean by three of its stds."""
    return 1000 + 3 * 0.2 * 1000**0.5 - x.sum(1)


CASES = {name: Case(each.inputs, each.g, each.pf) for name, each in PROBLEMS.items()} | {
    "damped": Case(
        _varied(
            (1.5, 0.01, 1, 0.01, 0.05, 0.02, 100, 15), (0.1, 0.1, 0.2, 0.2, 0.4, 0.5, 0.1, 0.1)
        ),
        damped,
        4.8e-3,
    ),
    "gayton_hat": Case(_numbered([stats.norm()] * 2), gayton_hat, 2.8745e-5),
    "three_members": Case(
        {"a": stats.norm(1.5, 1), "b": stats.norm(2.5, 1)},
        three_members,
        3.3635e-4,
        AtLeast(1, Spec(lower=0, output=[0, 1, 2])),
    ),
    "rp60": Case(
        _varied((2200, 2100, 2300, 2000, 1200), (0.1, 0.1, 0.1, 0.1, 0.4)),
        rp60,
        4.484e-2,
        _rp60_system(),
    ),
    "cantilever": Case(BEAM, cantilever, 1.16752e-2),
    "first_passage": Case(
        dict.fromkeys("ab", stats.norm(3.5, 0.3)),
        first_passage,
        0.1845,
        Spec(lower=0, output=range(200)),
    ),
    "rp63": Case(_numbered([stats.norm()] * 100), rp63, 3.7694e-4),
    "long_sum": Case(_numbered([lognormal(1, 0.2)] * 1000), long_sum, 1.466e-3),
}
"""The reference problems, and then the harder ones."""
