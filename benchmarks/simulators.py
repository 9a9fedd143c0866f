"""Families of awkward simulators, drawn at random, each with its true risk.

A method tuned to one function fails on the next, so judge on many draws: `draw("jump_fails", 7)`.
Inputs are independent standard normals. A part fails when any output exceeds `limit`.
`log_score` is the interval score of the risk's logarithm: lower is better, and it cannot be
lowered by widening or by narrowing alone.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

Simulator = Callable[[np.ndarray, np.random.Generator], np.ndarray]
POINTS = 2**20


@dataclass(frozen=True)
class Case:
    dimension: int
    runs: int
    simulate: Simulator  # (m, D) points and a generator, to m values or m x outputs
    limit: float
    risk: float  # good to about 0.3%, or 1.5% under noise
    drawn: bool = False  # whether the runs follow the laws, and not `Inputs.design`
    spoil: Callable[[np.ndarray], np.ndarray] = np.asarray  # what the table makes of the outputs
    missing: str = "unknown"  # as in `Spec`


class Recipe:
    """The random parts from which one case is made."""

    def __init__(self, seed: int, dimensions: tuple[int, int] = (2, 6)) -> None:
        self.rng = np.random.default_rng(seed)
        self.dimension = int(self.rng.integers(dimensions[0], dimensions[1] + 1))
        points = stats.qmc.Sobol(self.dimension, seed=seed).random(POINTS)
        self.sample = stats.norm.ppf(points.clip(1e-12))
        self.risk = float(np.exp(self.rng.uniform(np.log(0.01), np.log(0.08))))

    def direction(self) -> np.ndarray:
        vector = self.rng.standard_normal(self.dimension)
        return vector / np.linalg.norm(vector)

    def smooth(self, bend: float = 0.15) -> Callable[[np.ndarray], np.ndarray]:
        """Return a plane of unit slope, with a twist and a wave."""
        a, b, c, d = (self.direction() for _ in range(4))
        twist, wave, phase = bend * self.rng.standard_normal(), 2 * bend, self.rng.uniform(0, 6)
        return lambda x: x @ a + twist * (x @ b) * (x @ c) + wave * np.sin(x @ d + phase)

    def quantile(self, f: Callable[[np.ndarray], np.ndarray], above: float) -> float:
        return float(np.quantile(f(self.sample), 1 - above))

    def case(self, simulate: Simulator, runs: int, limit: float | None = None, **more) -> Case:
        worst = simulate(self.sample, np.random.default_rng(0)).reshape(POINTS, -1).max(1)
        limit = float(np.quantile(worst, 1 - self.risk)) if limit is None else limit
        return Case(self.dimension, runs, simulate, limit, float((worst > limit).mean()), **more)


def smooth(r: Recipe) -> Case:
    f = r.smooth()
    return r.case(lambda x, _: f(x), 10 * r.dimension + 10)


def wavy(r: Recipe) -> Case:
    """Detail that the runs cannot resolve."""
    f, waves = r.smooth(), 2.5 * np.array([r.direction() for _ in range(6)]).T
    return r.case(lambda x, _: f(x) + 0.2 * np.sin(x @ waves + 1).sum(1), 15 * r.dimension + 20)


def jump_fails(r: Recipe) -> Case:
    """A part fails when it snaps into another state."""
    f, side = r.smooth(), r.smooth()
    edge = r.quantile(side, r.risk)
    return r.case(lambda x, _: 0.2 * f(x) + 3 * (side(x) > edge), 15 * r.dimension + 30, 1.6)


def jump_across(r: Recipe) -> Case:
    """A step that crosses the limit's contour."""
    f, side, step = r.smooth(), r.smooth(), r.rng.uniform(1, 2)
    edge = r.quantile(side, r.rng.uniform(0.15, 0.5))
    return r.case(lambda x, _: f(x) + step * (side(x) > edge), 15 * r.dimension + 30)


def kink(r: Recipe) -> Case:
    """The slope changes at the limit."""
    f, slope = r.smooth(), r.rng.choice([0.1, 5, 30])
    edge = r.quantile(f, r.risk)
    bent = lambda y: np.where(y > 0, slope * y, y)  # noqa: E731
    return r.case(lambda x, _: bent(f(x) - edge), 15 * r.dimension + 30, 0.0)


def clipped(r: Recipe) -> Case:
    """A noisy signal, held between a floor and a ceiling."""
    f = r.smooth()
    low, high = r.quantile(f, r.rng.uniform(0.25, 0.6)), r.quantile(f, r.risk / 3) + 0.3
    return r.case(lambda x, g: np.clip(f(x) + 0.3 * g.standard_normal(len(x)), low, high), 150)


def wild_runs(r: Recipe) -> Case:
    """Two runs crashed, and wrote a number all the same."""
    f, written = r.smooth(), r.rng.choice([0.0, -999.0, 1e30])

    def spoil(y: np.ndarray) -> np.ndarray:
        return np.where(np.isin(np.arange(len(y)), [3, 11]), written, y)

    return r.case(lambda x, _: 10 + f(x), 10 * r.dimension + 20, spoil=spoil)


def beyond(r: Recipe) -> Case:
    """No run fails, and the other tail is steep."""
    f, steep = r.smooth(0.05), r.rng.uniform(3, 30)
    r.risk /= 20
    return r.case(lambda x, _: (y := f(x) + 1) * np.where(y > 0, 1, steep), 60, drawn=True)


def uneven_noise(r: Recipe) -> Case:
    f, along, rate = r.smooth(), r.direction(), r.rng.uniform(0.4, 0.7)
    std = lambda x: 0.6 * np.exp(rate * np.tanh(x @ along / 2) * 2)  # noqa: E731
    r.risk /= 3
    return r.case(lambda x, g: f(x) + std(x) * g.standard_normal(len(x)), 400)


def skewed_noise(r: Recipe) -> Case:
    f, noise = r.smooth(), stats.gumbel_r(scale=r.rng.uniform(0.6, 1.2))
    r.risk /= 3
    return r.case(lambda x, g: f(x) + noise.rvs(len(x), random_state=g), 400)


def pass_fail(r: Recipe) -> Case:
    f = r.smooth()
    edge = r.quantile(f, r.risk)
    return r.case(lambda x, _: 1.0 * (f(x) > edge), 30 * r.dimension + 40, 0.5)


def hit_miss(r: Recipe) -> Case:
    f, blur = r.smooth(), r.rng.uniform(0.3, 0.8)
    edge = r.quantile(f, r.risk)
    return r.case(lambda x, g: 1.0 * (f(x) + blur * g.standard_normal(len(x)) > edge), 300, 0.5)


def shared_noise(r: Recipe) -> Case:
    """Outputs that all feel one random excitation."""
    f, gains = r.smooth(), np.linspace(1, 0.95, int(r.rng.integers(3, 9)))

    def simulate(x: np.ndarray, g: np.random.Generator) -> np.ndarray:
        own = 0.05 * g.standard_normal((len(x), len(gains)))
        return (f(x) + 0.8 * g.standard_normal(len(x)))[:, None] * gains + own

    return r.case(simulate, 200)


def curve(r: Recipe) -> Case:
    """Twenty points of a ringing response, from few runs."""
    size, pace, t = r.smooth(), r.smooth(), np.linspace(0.3, 6, 20)

    def simulate(x: np.ndarray, _: np.random.Generator) -> np.ndarray:
        turns = (1 + 0.1 * pace(x))[:, None] * t
        return (4 + size(x))[:, None] * (1 - np.exp(-0.3 * t) * np.cos(turns))

    return r.case(simulate, 4 * r.dimension + 6)


def jump_along(r: Recipe) -> Case:
    """A step along the response's own contours, somewhere near the limit."""
    f, step = r.smooth(), r.rng.uniform(0.5, 4)
    edge = r.quantile(f, r.risk * r.rng.uniform(1, 3))
    return r.case(lambda x, _: (y := f(x)) + step * (y > edge), 15 * r.dimension + 30)


def two_laws(r: Recipe) -> Case:
    """Each side of a boundary has a response of its own."""
    f, g, side = r.smooth(), r.smooth(), r.smooth()
    edge = r.quantile(side, r.rng.uniform(0.15, 0.5))
    return r.case(lambda x, _: np.where(side(x) > edge, 2 + g(x), f(x)), 15 * r.dimension + 30)


def three_states(r: Recipe) -> Case:
    f, one, other = r.smooth(), r.smooth(), r.smooth()
    low, high = r.quantile(one, 0.8), r.quantile(other, r.risk)
    return r.case(
        lambda x, _: 0.3 * f(x) - 3 * (one(x) < low) + 8 * (other(x) > high),
        15 * r.dimension + 30,
        2.5,
    )


def contact(r: Recipe) -> Case:
    """A kink that crosses the limit's contour."""
    f, side, slope = r.smooth(), r.smooth(), r.rng.uniform(2, 8)
    edge = r.quantile(side, r.rng.uniform(0.05, 0.3))
    return r.case(lambda x, _: f(x) + slope * (side(x) - edge).clip(0), 15 * r.dimension + 30)


def glitches(r: Recipe) -> Case:
    """Three runs are off by gross amounts, which are not round numbers."""
    f, errors = r.smooth(), r.rng.choice([-1, 1], 3) * np.exp(r.rng.uniform(2, 6, 3))

    def spoil(y: np.ndarray) -> np.ndarray:
        return y + np.bincount([2, 9, 17], errors, len(y))

    return r.case(lambda x, _: f(x), 10 * r.dimension + 20, spoil=spoil)


def blows_up(r: Recipe) -> Case:
    """A real failure gives extreme values, which look like wild runs."""
    f, side, size = r.smooth(), r.smooth(), r.smooth()
    edge = r.quantile(side, r.risk / 2)
    return r.case(
        lambda x, _: np.where(side(x) > edge, 1e4 * np.exp(2 * size(x)), f(x)),
        15 * r.dimension + 30,
        6.0,
    )


def soft_beyond(r: Recipe) -> Case:
    """As `beyond`, but the other tail steepens smoothly."""
    f, rate = r.smooth(0.05), r.rng.uniform(1, 2.5)
    r.risk /= 20
    return r.case(lambda x, _: (y := f(x)) - np.exp(-rate * (y + 0.5)), 60, drawn=True)


def dies(r: Recipe) -> Case:
    """A dead part gives no value, and is bad."""
    f, side = r.smooth(), r.smooth()
    limit, edge = r.quantile(f, r.risk / 2), r.quantile(side, r.risk / 2)
    return r.case(
        lambda x, _: np.where(side(x) > edge, np.inf, f(x)),
        20 * r.dimension + 40,
        limit,
        spoil=lambda y: np.where(np.isinf(y), np.nan, y),
        missing="fail",
    )


def rounded(r: Recipe) -> Case:
    """The output has few digits, and the limit is one of its values."""
    f, step = r.smooth(), r.rng.choice([0.1, 0.25, 0.5, 1.0])
    limit = step * np.floor(r.quantile(f, r.risk) / step)
    return r.case(lambda x, _: step * np.round(f(x) / step), 15 * r.dimension + 30, limit)


def two_sided(r: Recipe) -> Case:
    """A flag that is raised on both sides, which no plane can tell."""
    f = r.smooth()
    low, high = r.quantile(f, 1 - r.risk / 2), r.quantile(f, r.risk / 2)
    return r.case(lambda x, _: 1.0 * (((y := f(x)) < low) | (y > high)), 30 * r.dimension + 40, 0.5)


ROUGH = (jump_fails, jump_across, kink, pass_fail, wild_runs, wavy)
VARIANTS = (jump_along, two_laws, three_states, contact, glitches, blows_up, soft_beyond)
VARIANTS += (dies, rounded, two_sided)
NOISY = (clipped, uneven_noise, skewed_noise, hit_miss, shared_noise, curve)
FAMILIES = {family.__name__: family for family in (smooth, *ROUGH, beyond, *VARIANTS, *NOISY)}


def draw(name: str, seed: int) -> Case:
    return FAMILIES[name](Recipe(seed))


def log_score(low: float, high: float, risk: float) -> float:
    """Return the 90% interval's width, plus 20 times any miss, in natural logarithms.

    Ends count as at least a thousandth of the risk.
    """
    low, high = (np.log(max(end / risk, 1e-3)) for end in (low, high))
    return float(high - low + 20 * max(low, 0) + 20 * max(-high, 0))
