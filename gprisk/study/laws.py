"""The laws that a study file can name, and their SciPy forms."""

import math
from collections.abc import Callable, Iterable
from typing import Any, Self

from pydantic import PositiveFloat, model_validator

from gprisk.study.section import Section, require_choice, require_order

EULER_GAMMA = 0.5772156649015329


def _lognormal_by_moments(stats: Any, mean: float, std: float) -> Any:
    ratio = std / mean
    return stats.lognorm(math.sqrt(math.log1p(ratio * ratio)), scale=mean / math.hypot(1, ratio))


def _gumbel_by_moments(stats: Any, mean: float, std: float) -> Any:
    scale = std * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - EULER_GAMMA * scale, scale)


FORMS: dict[str, dict[tuple[str, ...], Callable[..., Any]]] = {
    "normal": {("mean", "std"): lambda stats, mean, std: stats.norm(mean, std)},
    "uniform": {("lower", "upper"): lambda stats, low, high: stats.uniform(low, high - low)},
    "lognormal": {
        ("median", "sigma_log"): lambda stats, median, sigma: stats.lognorm(sigma, scale=median),
        ("mean", "std"): _lognormal_by_moments,
    },
    "gumbel": {
        ("mode", "scale"): lambda stats, mode, scale: stats.gumbel_r(mode, scale),
        ("mean", "std"): _gumbel_by_moments,
    },
    "weibull": {
        ("shape", "scale"): lambda stats, shape, scale: stats.weibull_min(shape, scale=scale)
    },
    "exponential": {
        ("mean",): lambda stats, mean: stats.expon(scale=mean),
        ("rate",): lambda stats, rate: stats.expon(scale=1 / rate),
    },
    "beta": {
        ("a", "b"): lambda stats, a, b: stats.beta(a, b),
        ("a", "b", "lower", "upper"): (
            lambda stats, a, b, low, high: stats.beta(a, b, low, high - low)
        ),
    },
}
"""For each law, the sets of keys that define it. Each builder is handed `scipy.stats`."""

_FOR_ANY_LAW = ("distribution", "lower", "upper", "guessed")


class LawEntry(Section):
    """One line of `[inputs]`. `lower` and `upper` truncate a law that they do not define."""

    distribution: str
    mean: float | None = None
    std: PositiveFloat | None = None
    median: PositiveFloat | None = None
    sigma_log: PositiveFloat | None = None
    mode: float | None = None
    scale: PositiveFloat | None = None
    shape: PositiveFloat | None = None
    rate: PositiveFloat | None = None
    a: PositiveFloat | None = None
    b: PositiveFloat | None = None
    lower: float | None = None
    upper: float | None = None
    guessed: bool = False

    @classmethod
    def known_keys(cls, given: dict[str, Any]) -> Iterable[str]:
        if "distribution" not in given:
            return cls.model_fields
        require_choice(given["distribution"], FORMS)
        own = (key for form in FORMS[given["distribution"]] for key in form)
        return dict.fromkeys((*own, *_FOR_ANY_LAW))

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._form()
        require_order(self.lower, self.upper)
        positive = self.distribution in ("lognormal", "exponential")
        if positive and self.mean is not None and self.mean <= 0:
            raise ValueError(
                f"mean is {self.mean:g}, but this law's values are positive. "
                "Give the mean of the input itself."
            )
        if self.distribution == "beta" and (self.lower is None) != (self.upper is None):
            raise ValueError("a beta law has two ends. Give lower and upper, or neither for 0, 1.")
        return self

    def law(self) -> Any:
        """Return the frozen SciPy law."""
        from scipy import stats

        from gprisk.inputs import truncated

        form = self._form()
        law = FORMS[self.distribution][form](stats, *(getattr(self, key) for key in form))
        if "lower" in form or (self.lower is None and self.upper is None):
            return law
        return truncated(law, self.lower, self.upper)

    def _form(self) -> tuple[str, ...]:
        forms, given = FORMS[self.distribution], self.model_fields_set
        fitting = [form for form in forms if {*form} <= given <= {*form, *_FOR_ANY_LAW}]
        if not fitting:
            choices = ", or else ".join(" and ".join(form) for form in forms)
            raise ValueError(
                f"these keys do not define the {self.distribution} law. Give {choices}."
            )
        return max(fitting, key=len)
