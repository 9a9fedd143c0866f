"""The mixture of a family's laws over its parameters, tabulated as one SciPy law."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.interpolate import CubicHermiteSpline, PchipInterpolator

from gprisk.inputs.families import Family

NODES = 401


class Parameters(NamedTuple):
    """Weighted values of μ and σ."""

    location: np.ndarray
    scale: np.ndarray
    weights: np.ndarray


def mixture_law(family: Family, parameters: Parameters) -> Any:
    """Return the frozen SciPy law that mixes the family's laws over these weighted parameters."""
    location, scale, weights = parameters
    centre = weights @ location.clip(*np.quantile(location, [0.3, 0.7]))
    unit = np.exp(weights @ np.log(scale))
    reach = np.arcsinh(100 / unit if family.logged else 1e9)
    # Nodes are even in s, with t = centre + unit·sinh(s); they are laid twice, to fit the tails.
    ends = np.array([-reach, reach])
    for count in (41, NODES):
        s = np.linspace(ends[0], ends[1], count)
        e = ((centre + unit * np.sinh(s)[:, None] - location) / scale).clip(-700, 700)
        below, above = family.standard._cdf(e) @ weights, family.standard._sf(e) @ weights
        z = np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
        kept = np.flatnonzero(np.abs(z) < 10)
        ends = s[[max(kept[0] - 1, 0), min(kept[-1] + 1, count - 1)]]
    density = family.standard._pdf(e[kept]) @ (weights / scale) * unit * np.cosh(s[kept])
    table = s[kept], z[kept], density / stats.norm.pdf(z[kept])
    return _Tabulated((family.logged, centre, unit, *table), a=0 if family.logged else -np.inf)()


class _Tabulated(stats.rv_continuous):
    """A law given by a table of its normal score z(s) and of dz/ds, with s as in `mixture_law`."""

    def __init__(self, table: tuple[Any, ...], **options: Any) -> None:
        self.table = table
        self.logged, self.centre, self.unit, s, z, slopes = table
        self.ends, self.z_ends = s[[0, -1]], z[[0, -1]]
        self.score = CubicHermiteSpline(s, z, slopes)
        self.place = CubicHermiteSpline(z, s, 1 / slopes)
        self.log_slope = PchipInterpolator(s, np.log(slopes))
        super().__init__(**{"name": "predictive"} | options)

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "table": self.table}

    def _s(self, x: np.ndarray) -> np.ndarray:
        t = np.log(x) if self.logged else x
        return np.arcsinh((t - self.centre) / self.unit).clip(*self.ends)

    def _at_score(self, z: np.ndarray) -> np.ndarray:
        t = self.centre + self.unit * np.sinh(self.place(z.clip(*self.z_ends)))
        return np.exp(t) if self.logged else t

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        s = self._s(x)
        stretch = np.log(self.unit * np.cosh(s)) + (np.log(x) if self.logged else 0)
        return stats.norm.logpdf(self.score(s)) + self.log_slope(s) - stretch

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return np.exp(self._logpdf(x))

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(self.score(self._s(x)))

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return special.ndtr(-self.score(self._s(x)))

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self._at_score(special.ndtri(q))

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return self._at_score(-special.ndtri(q))

    def _stats(self) -> tuple[float, float, None, None]:
        """Report no finite moments: the tails are those of a Student law, or of its exponential."""
        return np.inf, np.inf, None, None
