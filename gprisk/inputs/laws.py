"""SciPy laws as the inputs take them: checked, frozen, and truncated if need be."""

import math
from typing import Any

import numpy as np
from scipy import stats

from gprisk.errors import InputError


def as_law(name: str, law: Any, others: str = "") -> Any:
    """Return `law` as a frozen continuous SciPy law of one number. `others` would also do."""
    advice = "Give a continuous SciPy law with its parameters, such as stats.norm(4, 1)"
    advice += f"; or {others}." if others else "."
    if hasattr(law, "iccdf") and not isinstance(law, type):
        continuous = np.all(law.pdf(law.median()) < math.inf)
        law = _Modern(law) if continuous and np.ndim(law.median()) == 0 else None
    if isinstance(law, stats.rv_histogram | _Modern):
        law = law()
    if not isinstance(getattr(law, "dist", None), stats.rv_continuous):
        raise InputError(f'inputs: "{name}" is not a frozen continuous law. {advice}')
    with np.errstate(all="ignore"):
        quartiles = np.array([law.ppf(0.25), law.ppf(0.75)])
    if quartiles.shape != (2,):
        raise InputError(f'inputs: "{name}" is a law of several numbers. Give each its own name.')
    if not (np.isfinite(quartiles).all() and quartiles[0] < quartiles[1]):
        raise InputError(
            f'inputs: "{name}" has impossible parameters, or no spread. Give a scale above 0.'
        )
    return law


def truncated(law: Any, lower: float | None = None, upper: float | None = None) -> Any:
    """Return the frozen SciPy law of `law` given that it lies between `lower` and `upper`."""
    law = as_law("the law to truncate", law)
    least, most = law.support()
    a, b = (
        least if lower is None else max(lower, least),
        most if upper is None else min(upper, most),
    )
    if (a, b) == (least, most):
        return law
    if not a < b or not _between(law, np.array(a), np.array(b)) > 0:
        raise InputError(
            f"The law has no mass between {a:g} and {b:g}. Check lower, upper and their units."
        )
    return _Truncated(law, a=a, b=b)()


def _between(law: Any, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Return P(low < X < high), from the tail that keeps its digits."""
    return np.where(law.cdf(low) < 0.5, law.cdf(high) - law.cdf(low), law.sf(low) - law.sf(high))


class _Wrapping(stats.rv_continuous):
    """A law made from another. Freezing makes a new instance, which must get that law too."""

    def __init__(self, law: Any, **options: Any) -> None:
        self.law = law
        least, most = law.support()
        super().__init__(
            **{"a": least, "b": most, "name": type(self).__name__[1:].lower()} | options
        )

    def _updated_ctor_param(self) -> dict[str, Any]:
        return {**super()._updated_ctor_param(), "law": self.law}

    def _stats(self) -> tuple[float, float, None, None]:
        """Integrate over normal scores: SciPy's own quadrature loses a law in small units."""
        z = np.linspace(-8, 8, 1601)
        tail, weights = stats.norm.sf(np.abs(z)), stats.norm.pdf(z)
        x = np.where(z < 0, self.ppf(tail), self.isf(tail))
        mean = np.average(x, weights=weights)
        return mean, np.average((x - mean) ** 2, weights=weights), None, None


class _Truncated(_Wrapping):
    """The law `law`, given that it lies between `a` and `b`."""

    def _mass(self) -> np.ndarray:
        return _between(self.law, np.array(self.a), np.array(self.b))

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self.law.pdf(x) / self._mass()

    def _logpdf(self, x: np.ndarray) -> np.ndarray:
        return self.law.logpdf(x) - np.log(self._mass())

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return _between(self.law, np.array(self.a), x) / self._mass()

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return _between(self.law, x, np.array(self.b)) / self._mass()

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self._quantile(q, 1 - q)

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return self._quantile(1 - q, q)

    def _quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        below = self.law.cdf(self.a) + below * self._mass()
        above = self.law.sf(self.b) + above * self._mass()
        x = np.where(below < 0.5, self.law.ppf(below), self.law.isf(above))
        return x.clip(self.a, self.b)


class _Modern(_Wrapping):
    """One of SciPy's newer random variables, such as `stats.Normal()`."""

    def _pdf(self, x: np.ndarray) -> np.ndarray:
        return self.law.pdf(x)

    def _cdf(self, x: np.ndarray) -> np.ndarray:
        return self.law.cdf(x)

    def _sf(self, x: np.ndarray) -> np.ndarray:
        return self.law.ccdf(x)

    def _ppf(self, q: np.ndarray) -> np.ndarray:
        return self.law.icdf(q)

    def _isf(self, q: np.ndarray) -> np.ndarray:
        return self.law.iccdf(q)
