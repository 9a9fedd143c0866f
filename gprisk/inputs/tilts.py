"""Perturbed laws of one input, each the nearest to its own law in Kullback-Leibler divergence.

Such a law is an exponential tilt f(x)·exp(λᵀg(x) − ψ(λ)), with g = x for the mean, (x, x²) for the
variance, and an indicator for a quantile (Iooss and Le Gratiet, §4). Where no tilt exists, the
input's normal score is perturbed instead. The law of a discrete input is given as its `Steps`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs.margins import parameters, sound_quantiles
from gprisk.inputs.steps import Steps
from gprisk.numerics.newton import minimise

MOMENTS = ("mean", "variance", "quantile")
TILT, FALLBACK = "tilt", "normal_space"
SCORES = np.linspace(-13, 13, 1041)
"""Integrals over a law are sums over these normal scores."""


@dataclass(frozen=True)
class Tilts:
    """The perturbed laws of one input: log(f_δ/f) = a + b·u + c·u² + d·1{u > e} for each delta.

    u is (x − centre)/spread for the method "tilt", and x's normal score for "normal_space".
    """

    method: str
    centre: float
    spread: float
    coefficients: np.ndarray  # deltas x 5: a to e


def density_ratios(coefficients: Tensor, u: Tensor, *, stepped: bool) -> Tensor:
    """Return f_δ/f, `inputs x deltas x m`, from `inputs x deltas x 5` and `inputs x m`."""
    if stepped:
        below, above = coefficients[..., :1], coefficients[..., :1] + coefficients[..., 3:4]
        return torch.where(u[:, None] > coefficients[..., 4:], above.exp(), below.exp())
    return (coefficients[..., :3] @ torch.stack([torch.ones_like(u), u, u.square()], -2)).exp_()


def centre_and_spread(law: Any) -> tuple[float, float, bool]:
    """Return the mean, the std, and whether they exist.

    If they do not, the median and half the width of the central 68% stand in for them.
    """
    if isinstance(law, Steps):
        return law.mean, law.std, True
    with np.errstate(all="ignore"):
        mean, variance = (float(x) for x in law.stats("mv"))
    if np.isfinite([mean, variance]).all():
        return mean, variance**0.5, True
    low, middle, high = law.ppf(special.ndtr([-1, 0, 1]))
    return float(middle), float(high - low) / 2, False


def as_deltas(law: Any, moment: str, level: float, values: np.ndarray) -> np.ndarray:
    """Turn new values of the mean, the variance or the quantile into deltas."""
    centre, spread, _ = centre_and_spread(law)
    if moment == "variance":
        return values / spread**2 - 1
    if moment == "mean":
        return (values - centre) / spread
    return (values - (law.quantile(level) if isinstance(law, Steps) else law.ppf(level))) / spread


def tilts(name: str, law: Any, moment: str, level: float, deltas: np.ndarray) -> Tilts:
    """Move the mean or the quantile by `deltas` stds, or the variance by that share of itself."""
    if moment == "variance" and (deltas <= -1).any():
        raise InputError(f'deltas: they take the variance of "{name}" to 0 or less. Raise them.')
    centre, spread, has_moments = centre_and_spread(law)
    if isinstance(law, Steps):
        found = _of_steps(law, moment, deltas)
    elif moment == "quantile":
        moved = law.ppf(level) + deltas * spread
        found = _steps(level, law.cdf(moved), law.sf(moved), (moved - centre) / spread)
    else:
        found = _smooth(law, centre, spread, moment, deltas) if has_moments else None
    if found is None:
        method, found = FALLBACK, _of_normal(moment, level, deltas)
    else:
        method = TILT
    found[deltas == 0, :4] = 0
    return Tilts(method, centre, spread, found)


def _table(*columns: np.ndarray) -> np.ndarray:
    """Return the `deltas x 5` coefficients of `Tilts`, with zeros after these first columns."""
    return np.pad(np.column_stack(columns), [(0, 0), (0, 5 - len(columns))])


def _steps(level: float, below: Any, above: Any, place: np.ndarray) -> np.ndarray | None:
    """Return the tilts that move the quantile at `level` to `place`, or None if there are none.

    `below` and `above` are the law's own masses on the two sides of `place`.
    """
    if not ((below > 0) & (above > 0)).all():
        return None
    lower, upper = np.log(level / below), np.log((1 - level) / above)
    return _table(lower, 0 * place, 0 * place, upper - lower, place)


def _of_normal(moment: str, level: float, deltas: np.ndarray) -> np.ndarray:
    """Return the coefficients of the standard normal law's tilts, in closed form."""
    if moment == "mean":
        return _table(-(deltas**2) / 2, deltas)
    if moment == "variance":
        return _table(-np.log1p(deltas) / 2, 0 * deltas, deltas / (1 + deltas) / 2)
    moved = (special.ndtri(level) + deltas).clip(-30, 30)
    steps = _steps(level, special.ndtr(moved), special.ndtr(-moved), moved)
    assert steps is not None
    return steps


def _smooth(
    law: Any, centre: float, spread: float, moment: str, deltas: np.ndarray
) -> np.ndarray | None:
    """Return the coefficients that move the mean or the variance, or None if no tilt does."""
    family, shapes, _, _ = parameters(law)
    if family == "norm":
        return _of_normal(moment, 0.5, deltas)
    least, most = (np.array(law.support()) - centre) / spread
    if moment == "mean":
        reachable = (least < deltas) & (deltas < most)
    else:
        reachable = 1 + deltas < -least * most
    if not reachable.all():
        return None
    if family in ("expon", "gamma") and moment == "mean":  # only the scale changes
        shape = shapes[0] if shapes else 1.0
        growth = 1 + deltas / shape**0.5
        slope = shape**0.5 * (1 - 1 / growth)
        return _table(slope * shape**0.5 - shape * np.log(growth), slope)
    u = (sound_quantiles(law, SCORES) - centre) / spread
    found = _solved(u, -(SCORES**2) / 2, moment, deltas)
    return found if found is not None and _is_a_law(law, centre, spread, found) else None


def _of_steps(law: Steps, moment: str, deltas: np.ndarray) -> np.ndarray | None:
    """The same for a discrete law. Its quantiles jump, so no tilt moves one by a given amount."""
    u = (law.values - law.mean) / law.std
    inside = (u[0] < deltas) & (deltas < u[-1]) if moment == "mean" else 1 + deltas < -u[0] * u[-1]
    if moment == "quantile" or not inside.all():
        return None
    return _solved(u, np.log(law.masses), moment, deltas)


def _solved(
    u: np.ndarray, log_weights: np.ndarray, moment: str, deltas: np.ndarray
) -> np.ndarray | None:
    """Minimise the convex dual ψ(λ) − λᵀtarget, by a weighted sum over the values `u`."""
    g = torch.from_numpy(np.stack([u] if moment == "mean" else [u, u**2]))
    log_masses = torch.from_numpy(log_weights).log_softmax(0)
    targets = torch.from_numpy(
        _table(deltas) if moment == "mean" else _table(0 * deltas, 1 + deltas)
    )
    targets = targets[:, : len(g)]

    def dual(rows: Tensor, slopes: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        exponents = slopes @ g + log_masses
        masses = exponents.softmax(-1)
        means = masses @ g.mT
        deviations = g - means[..., None]
        value = exponents.logsumexp(-1) - (slopes * targets[rows]).sum(-1)
        return value, means - targets[rows], deviations * masses[:, None] @ deviations.mT

    far = torch.tensor(1e4, dtype=torch.float64)
    slopes = minimise(dual, 0 * targets, (-far, far), tolerance=1e-15, steps=200).point
    if dual(torch.arange(len(slopes)), slopes)[1].abs().max() > 1e-5:
        return None
    return _table(-(slopes @ g + log_masses).logsumexp(-1).numpy(), *slopes.numpy().T)


def _is_a_law(law: Any, centre: float, spread: float, table: np.ndarray) -> bool:
    """Whether each tilted density dies away in the tails, far beyond any quadrature's reach."""
    u = np.outer([-1, 1], np.logspace(2, 12, 21)).ravel()
    with np.errstate(all="ignore"):
        log_density = law.logpdf(centre + spread * u) + np.log(spread)
    slopes = np.where(np.abs(table[:, 1:3]) < 1e-7, 0, table[:, 1:3])
    return not (log_density + slopes @ np.stack([u, u**2]) + np.log(np.abs(u)) > -5).any()
