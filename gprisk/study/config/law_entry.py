"""The law of one input, as the study file writes it."""

import math
from typing import Any, Self

from pydantic import model_validator

from gprisk.errors import way_out
from gprisk.study.config.section import Number, Positive, Section

PARAMETERS: dict[str, list[tuple[str, ...]]] = {
    "normal": [("mean", "std")],
    "uniform": [("lower", "upper")],
    "lognormal": [("median", "sigma_log"), ("mean", "std")],
    "gumbel": [("mode", "scale"), ("mean", "std")],
    "weibull": [("shape", "scale")],
    "beta": [("a", "b", "lower", "upper"), ("a", "b")],
    "exponential": [("mean",)],
    "gamma": [("shape", "scale")],
    "triangular": [("lower", "mode", "upper")],
}
"""The sets of keys that define each law. `lower` and `upper` truncate one without such ends."""

MEASURABLE = ("normal", "lognormal", "exponential", "weibull", "gumbel")
EULER = 0.5772156649015329


class LawEntry(Section):
    """One entry under [inputs]: a family with its parameters, or with measurements."""

    distribution: str
    mean: Number | None = None
    std: Positive | None = None
    median: Positive | None = None
    sigma_log: Positive | None = None
    mode: Number | None = None
    scale: Positive | None = None
    shape: Positive | None = None
    a: Positive | None = None
    b: Positive | None = None
    lower: Number | None = None
    upper: Number | None = None
    guessed: bool = False
    measurements: list[Number] | str | None = None
    column: str | None = None
    prior: dict[str, "LawEntry"] | None = None

    @property
    def family(self) -> str:
        return self.distribution.strip().lower()

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.family not in PARAMETERS:
            raise ValueError(
                f'"{self.family}" is not a known law. {way_out(self.family, PARAMETERS)}'
            )
        given = self.model_fields_set - {"distribution", "guessed"}
        if given & {"measurements", "column", "prior"}:
            return self._check_measured(given)
        if not any(
            set(keys) <= given <= {*keys, "lower", "upper"} for keys in PARAMETERS[self.family]
        ):
            ways = ", or ".join(" and ".join(keys) for keys in PARAMETERS[self.family])
            raise ValueError(
                f"it has {', '.join(sorted(given)) or 'no numbers'}. "
                f"A {self.family} law needs {ways}."
            )
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError("lower is not below upper. Swap them.")
        if self.family in ("lognormal", "exponential") and self.mean is not None and self.mean <= 0:
            raise ValueError(f"a {self.family} law is positive. Give a mean above 0.")
        return self

    def _check_measured(self, given: set[str]) -> Self:
        if self.family not in MEASURABLE:
            raise ValueError(f"measurements go with one of these laws: {', '.join(MEASURABLE)}.")
        if self.measurements is None or given - {"measurements", "column", "prior"}:
            raise ValueError(
                "it mixes measurements and parameters. Give measurements, with column and prior "
                "if need be, and no other number."
            )
        if any(entry.measurements is not None for entry in (self.prior or {}).values()):
            raise ValueError("a prior has measurements of its own. Give its parameters.")
        return self

    def law(self) -> Any:
        """Return the frozen SciPy law."""
        from gprisk.inputs import truncated

        law = _untruncated(self.family, **self.model_dump(exclude_none=True))
        return truncated(law, self.lower, self.upper)


def _untruncated(family: str, lower: float = 0.0, upper: float = 1.0, **p: Any) -> Any:
    from scipy import stats

    match family:
        case "normal":
            return stats.norm(p["mean"], p["std"])
        case "uniform":
            return stats.uniform(lower, upper - lower)
        case "lognormal" if "mean" in p:
            ratio = p["std"] / p["mean"]
            return stats.lognorm(
                math.log1p(ratio * ratio) ** 0.5, scale=p["mean"] / math.hypot(1, ratio)
            )
        case "lognormal":
            return stats.lognorm(p["sigma_log"], scale=p["median"])
        case "gumbel" if "mean" in p:
            scale = p["std"] * 6**0.5 / math.pi
            return stats.gumbel_r(p["mean"] - EULER * scale, scale)
        case "gumbel":
            return stats.gumbel_r(p["mode"], p["scale"])
        case "weibull":
            return stats.weibull_min(p["shape"], scale=p["scale"])
        case "beta":
            return stats.beta(p["a"], p["b"], lower, upper - lower)
        case "exponential":
            return stats.expon(scale=p["mean"])
        case "gamma":
            return stats.gamma(p["shape"], scale=p["scale"])
        case _:
            return stats.triang((p["mode"] - lower) / (upper - lower), lower, upper - lower)
