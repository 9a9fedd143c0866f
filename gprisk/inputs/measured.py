"""An input known through measurements, whose law is itself uncertain (Keller et al.)."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from scipy import stats

from gprisk.errors import InputError, check_choice
from gprisk.inputs.families import FAMILIES, Family
from gprisk.inputs.laws import as_law
from gprisk.inputs.mixture_law import Parameters, mixture_law
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.devices import HOST, on_the_host
from gprisk.numerics.quadrature import fitted_grid

KINDS = ("posterior", "maximum_likelihood", "normal", "prior")
LEAST_VALUES, MOST_VALUES = 3, 20_000
GRID = 112


class Measured:
    """Measurements of an input and the family of its law. It stands in `Inputs` for a law.

    Args:
        values: Independent measurements.
        family: With the names of its parameters: "normal" (mean, std), "lognormal" (median,
            sigma_log), "exponential" (mean), "weibull" (shape, scale) or "gumbel" (mode, scale).
        prior: A SciPy law for some or all of the parameters, by name; or a function that takes
            them all as keyword arrays, and returns their log density. The default is flat in a
            location and in the logarithm of every other parameter, which makes the intervals
            of a quantile exact.
    """

    def __init__(
        self,
        values: Any,
        family: str,
        *,
        prior: Mapping[str, Any] | Callable[..., Any] | None = None,
    ) -> None:
        check_choice("family", family, FAMILIES)
        self.family = family
        self.values = as_tensor(values, "values").detach().cpu().numpy().copy()
        x = self.values
        if x.ndim != 1 or not LEAST_VALUES <= len(x) <= MOST_VALUES or not np.isfinite(x).all():
            raise InputError(
                f"values: give a list of {LEAST_VALUES} to {MOST_VALUES:,} finite measurements. "
                "With more, the law is certain: give it as a SciPy law."
            )
        if self._family.logged and x.min() <= 0:
            raise InputError(
                f"values: {x.min():g} is not above 0, as a {family} law is. Use "
                '"normal" or "gumbel".'
            )
        if np.abs(x).max() > 1e100 or (self._family.logged and x.max() > 1e40 * x.min()):
            raise InputError(f"values: {x.min():g} to {x.max():g} is too wide a range. Check them.")
        if np.ptp(x) < 1e-100:
            raise InputError("values: they are all the same, so they show no spread. Add more.")
        self._t = np.log(x) if self._family.logged else x
        self.prior = prior if prior is None or callable(prior) else self._checked(prior)

    @property
    def maximum_likelihood(self) -> dict[str, float]:
        """The most likely parameters, by name."""
        return {name: float(x) for name, x in self._family.named(*self._likeliest).items()}

    def posterior(self) -> tuple[dict[str, torch.Tensor], torch.Tensor]:
        """Return the parameters at the nodes of a quadrature, by name, and the nodes' weights."""
        location, scale, weights = self._posterior
        named = self._family.named(location, scale)
        return {name: _tensor(x) for name, x in named.items()}, _tensor(weights)

    def law(self, kind: str = "posterior") -> Any:
        """Return one SciPy law for the input.

        "maximum_likelihood" plugs in the most likely parameters. The others are predictive: they
        average over the "posterior", over its "normal" approximation, or over a proper "prior".
        """
        check_choice("kind", kind, KINDS)
        if kind == "maximum_likelihood":
            return self._family.law(**self.maximum_likelihood)
        if kind == "posterior":
            return self._predictive
        return mixture_law(self._family, self._normal() if kind == "normal" else self._prior())

    def __repr__(self) -> str:
        figures = ", ".join(f"{name} {x:.4g}" for name, x in self.maximum_likelihood.items())
        return f"Measured({len(self.values)} values, {self.family}: {figures})"

    @property
    def _family(self) -> Family:
        return FAMILIES[self.family]

    def _checked(self, prior: Any) -> dict[str, Any]:
        if not isinstance(prior, Mapping):
            raise InputError("prior: give SciPy laws by the parameters' names, or a function.")
        for name in prior:
            check_choice("prior", name, self.maximum_likelihood)
        return {name: as_law(f"the prior of {name}", law) for name, law in prior.items()}

    @cached_property
    def _likeliest(self) -> tuple[float, float]:
        """The maximum likelihood estimates of μ and σ."""
        if not self._family.has_scale:
            return float(np.log(self.values.mean())), 1.0
        centre, spread = self._t.mean(), self._t.std()
        location, scale = self._family.standard.fit((self._t - centre) / spread)
        return centre + spread * location, spread * scale

    def _log_likelihood(self, location: np.ndarray, scale: np.ndarray) -> np.ndarray:
        m, s = (_tensor(x)[..., None] for x in (location, scale))
        parts = torch.from_numpy(self._t).split(64)
        total = sum(self._family.log_density((t - m) / s).sum(-1).numpy() for t in parts)
        return total - len(self._t) * np.log(scale)

    def _log_prior(self, location: np.ndarray, scale: np.ndarray) -> np.ndarray | float:
        """Return the log density of μ and log σ."""
        if self.prior is None:
            return 0.0
        named = self._family.named(location, scale)
        exponentials = self._family.exponentials(named)
        if callable(self.prior):
            return np.asarray(self.prior(**named)) + sum(np.log(named[k]) for k in exponentials)
        return sum(
            law.logpdf(named[k]) + (np.log(named[k]) if k in exponentials else 0)
            for k, law in self.prior.items()
        )

    def _on_grid(self, *, with_data: bool) -> Parameters | None:
        """Return a quadrature of the posterior, or of the prior; None if that is improper.

        With data, the grid is even in (μ − μ̂)/σ, in which the likelihood keeps its width.
        """
        centre, unit = self._likeliest

        def placed(u: np.ndarray, s: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            scale = unit * np.exp(s)
            return centre + u * (scale if with_data else unit), scale

        def log_density(u: np.ndarray, s: np.ndarray) -> np.ndarray:
            data = self._log_likelihood(*placed(u, s)) + s if with_data else 0 * s
            return data + self._log_prior(*placed(u, s))

        reach, has_scale = 12 / len(self._t) ** 0.5, self._family.has_scale
        box = reach * np.array([[-1.0, 1], [-has_scale, has_scale]])
        found = fitted_grid(log_density, (GRID, GRID) if has_scale else (8 * GRID, 1), box)
        return None if found is None else Parameters(*placed(*found[:2]), found[2])

    @cached_property
    def _posterior(self) -> Parameters:
        found = self._on_grid(with_data=True)
        if found is None:
            raise InputError("prior: with it, the measurements give no proper posterior. Check it.")
        return found

    @cached_property
    def _predictive(self) -> Any:
        return mixture_law(self._family, self._posterior)

    def _prior(self) -> Parameters:
        found = None if self.prior is None else self._on_grid(with_data=False)
        if found is None:
            raise InputError(
                'The "prior" law needs a proper prior of moderate tails. Give one for '
                "each parameter."
            )
        return found

    def _normal(self) -> Parameters:
        """Return a quadrature of the normal approximation about the most likely μ and log σ."""
        (centre, unit), count = self._likeliest, 1 + self._family.has_scale
        e = torch.from_numpy((self._t - centre) / unit)

        def loss(x: torch.Tensor) -> torch.Tensor:
            return (x[1] - self._family.log_density((e - x[0]) / x[1].exp())).sum()

        with on_the_host():
            information = torch.autograd.functional.hessian(loss, e.new_zeros(2))[:count, :count]
        z = np.stack(np.meshgrid(*[np.linspace(-8, 8, 49)] * count)).reshape(count, -1)
        u, *s = np.linalg.cholesky(np.linalg.inv(information.numpy())) @ z
        weights = stats.norm.pdf(z).prod(0)
        return Parameters(
            centre + unit * u, unit * np.exp(s[0] if s else 0 * u), weights / weights.sum()
        )


def _tensor(values: np.ndarray) -> torch.Tensor:
    return torch.tensor(values, device=HOST)
