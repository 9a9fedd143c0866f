"""The families of laws for measured inputs. Each is a location-scale family in x or in log x."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats
from torch import Tensor

Named = dict[str, np.ndarray]


@dataclass(frozen=True)
class Family:
    """The law of t = μ + σ·e, where e follows `standard`, and t is x or, if `logged`, log x."""

    standard: Any
    logged: bool
    named: Callable[[Any, Any], Named]  # from μ and σ to the parameters as users know them
    law: Callable[..., Any]  # from those to a SciPy law
    has_scale: bool = True  # if not, σ is 1

    def log_density(self, e: Tensor) -> Tensor:
        """Return the log density of the `standard` law at `e`."""
        if self.standard is stats.norm:
            return e.square().add_(math.log(2 * math.pi)).mul_(-0.5)
        e = -e if self.standard is stats.gumbel_r else e
        return e - e.clamp_max(700).exp()

    def exponentials(self, named: Named) -> list[str]:
        """Return the names of the parameters that are exp(±μ) or exp(±log σ).

        That is all of them but a plain location. Their priors need a Jacobian.
        """
        return list(named)[0 if self.logged else 1 :]


FAMILIES = {
    "normal": Family(
        stats.norm,
        False,
        lambda m, s: {"mean": m, "std": s},
        lambda mean, std: stats.norm(mean, std),
    ),
    "lognormal": Family(
        stats.norm,
        True,
        lambda m, s: {"median": np.exp(m), "sigma_log": s},
        lambda median, sigma_log: stats.lognorm(sigma_log, scale=median),
    ),
    "exponential": Family(
        stats.gumbel_l,
        True,
        lambda m, s: {"mean": np.exp(m)},
        lambda mean: stats.expon(scale=mean),
        has_scale=False,
    ),
    "weibull": Family(
        stats.gumbel_l,
        True,
        lambda m, s: {"shape": 1 / s, "scale": np.exp(m)},
        lambda shape, scale: stats.weibull_min(shape, scale=scale),
    ),
    "gumbel": Family(
        stats.gumbel_r,
        False,
        lambda m, s: {"mode": m, "scale": s},
        lambda mode, scale: stats.gumbel_r(mode, scale),
    ),
}
