"""One input's quantile function in torch, from uniform or from standard normal numbers."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.numerics.normal_map import NormalMap

TABLE_CELLS = 2048


def parameters(law: Any) -> tuple[str, list[float], float, float]:
    """Return a frozen law's family, shape parameters, location and scale.

    The family is "" unless the law is one of SciPy's own.
    """
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, law.args, strict=False)) | law.kwds
    *shapes, loc, scale = (float(given[name]) for name in names)
    stock = type(law.dist) is type(getattr(stats, str(law.dist.name), None))
    return law.dist.name if stock else "", shapes, loc, scale


def shifted(law: Any, by: float) -> Any:
    """Return the frozen law of X + `by`."""
    _, shapes, loc, scale = parameters(law)
    return law.dist(*shapes, loc=loc + by, scale=scale)


def normal_scores(law: Any, x: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹(F(x)), accurate in both tails."""
    below = law.cdf(x)
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(law.sf(x)))


def quantiles(law: Any, z: np.ndarray) -> np.ndarray:
    """Return F⁻¹(Φ(z)), accurate in both tails."""
    x = np.empty_like(z)
    x[z < 0], x[z >= 0] = law.ppf(special.ndtr(z[z < 0])), law.isf(special.ndtr(-z[z >= 0]))
    return x


def normal_from_uniform(u: Tensor) -> Tensor:
    """Return Φ⁻¹(u). On Sobol's grid 2u − 1 is exact, and `erfinv` is faster than `ndtri`."""
    return (2 * u).sub_(1).erfinv_().mul_(2**0.5)


def _log_cdf(z: Tensor) -> Tensor:
    return torch.special.log_ndtr(z)


Standard = Callable[..., Tensor]

FROM_NORMAL: dict[str, Standard] = {
    "norm": lambda z: z,
    "lognorm": lambda z, sigma: (sigma * z).exp(),
    "uniform": lambda z: torch.erfc(z * -(0.5**0.5)) / 2,
    "expon": lambda z: -_log_cdf(-z),
    "gumbel_r": lambda z: -(-_log_cdf(z)).log(),
    "weibull_min": lambda z, shape: (-_log_cdf(-z)) ** (1 / shape),
}
"""F⁻¹(Φ(z)) in closed form, at location 0 and scale 1."""

FROM_UNIFORM: dict[str, Standard] = {
    "uniform": lambda u: u,
    "expon": lambda u: -(-u).log1p(),
    "gumbel_r": lambda u: -(-u.log()).log(),
    "weibull_min": lambda u, shape: (-(-u).log1p()) ** (1 / shape),
}
"""F⁻¹(u) in closed form, at location 0 and scale 1."""


class Margin:
    """One input's quantile function: a closed form for the common laws, and else a table."""

    def __init__(self, law: Any) -> None:
        self.family, self.shapes, self.loc, self.scale = parameters(law)
        self.support = tuple(float(end) for end in law.support())
        self.table = None if self.family in FROM_NORMAL else _tabulated(law)

    def from_normal(self, z: Tensor) -> Tensor:
        if self.table is not None:
            return self.table(z).clamp(*self.support)
        return (FROM_NORMAL[self.family](z, *self.shapes) * self.scale).add_(self.loc)

    def from_uniform(self, u: Tensor) -> Tensor:
        if self.family not in FROM_UNIFORM:
            return self.from_normal(normal_from_uniform(u))
        return (FROM_UNIFORM[self.family](u, *self.shapes) * self.scale).add_(self.loc)


def sound_quantiles(law: Any, z: np.ndarray) -> np.ndarray:
    """Return F⁻¹(Φ(z)) at rising scores centred on 0.

    Far in the tails SciPy fails for some laws. The nearest finite quantile then stands in.
    """
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        try:
            x = quantiles(law, z)
        except (ValueError, RuntimeError, OverflowError):
            x = quantiles(law, z.clip(-6, 6))
    x[~np.isfinite(x)] = np.nan
    middle = len(z) // 2
    x[middle:], x[middle::-1] = np.fmax.accumulate(x[middle:]), np.fmin.accumulate(x[middle::-1])
    return x


def _tabulated(law: Any) -> NormalMap:
    z = NormalMap.nodes(TABLE_CELLS)
    x = sound_quantiles(law, z)
    with np.errstate(all="ignore"):
        return NormalMap(x, np.exp(stats.norm.logpdf(z) - law.logpdf(x)))
