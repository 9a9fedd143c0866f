"""The law of one input, as the study file writes it."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from gprisk.errors import way_out
from gprisk.study.config.keys.section import Number, Positive, Section, Value
from gprisk.study.tables.cells import PLAIN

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

DISCRETE: dict[str, list[tuple[str, ...]]] = {
    "choice": [("values",), ("values", "weights")],
    "poisson": [("mean",)],
    "binomial": [("n", "p")],
    "integers": [("lower", "upper")],
}
"""The same for the laws of separate values, which cannot be truncated."""

FAMILIES = PARAMETERS | DISCRETE

MOST_ELEMENTS = 2000
"""An array has at most this many inputs."""

MEASURABLE = ("normal", "lognormal", "exponential", "weibull", "gumbel")
EULER = 0.5772156649015329


class LawEntry(Section):
    """One entry under [inputs]: a constant, or a family with its parameters or measurements."""

    distribution: str = ""
    value: Value = None
    values: list[Value] | None = None
    weights: list[Annotated[Number, Field(ge=0)]] | None = None
    n: Annotated[int, Field(ge=1, le=2**53)] | None = None
    p: Annotated[float, Field(gt=0, lt=1)] | None = None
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
    unit: str = ""
    count: Annotated[int, Field(ge=1, le=MOST_ELEMENTS)] | None = None
    guessed: bool = False
    measurements: list[Number] | str | None = None
    column: str | None = None
    prior: dict[str, "LawEntry"] | None = None

    @property
    def family(self) -> str:
        return self.distribution.strip().lower()

    @property
    def levels(self) -> list[Any]:
        """The values that it lists: a constant's one, or those of a choice."""
        return [self.value] if self.value is not None else self.values or []

    @model_validator(mode="wrap")
    @classmethod
    def _read_bare_constant(cls, data: Any, handler: Any) -> Any:
        if isinstance(data, list):
            raise ValueError(
                'a list is no law. Write { distribution = "choice", values = [1, 2] }, or '
                '{ distribution = "uniform", lower = 1, upper = 2 }.'
            )
        if isinstance(data, str) and re.fullmatch(rf"(?i)({'|'.join(FAMILIES)}|n|u) *\(.*\)", data):
            raise ValueError(
                'text is a constant, and no law. Write { distribution = "normal", mean = 0, '
                'std = 1 }; or { value = "..." } if the text is meant.'
            )
        if isinstance(data, str) and PLAIN.fullmatch(data):
            raise ValueError(
                f'it is a number in quotes. Write {data}; or {{ value = "{data}" }} for a label.'
            )
        return handler(data if isinstance(data, dict | cls) else {"value": data})

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set - {"distribution", "guessed", "unit", "count"}
        if not self.family and given != {"value"}:
            raise ValueError(
                'it has no distribution. Add one, such as distribution = "normal"; or give a '
                "constant's value alone."
            )
        if not self.family:
            return self
        if self.family not in FAMILIES:
            raise ValueError(
                f'"{self.family}" is not a known law. {way_out(self.family, FAMILIES)}'
            )
        if given & {"measurements", "column", "prior"}:
            return self._check_measured(given)
        ends = () if self.family in DISCRETE else ("lower", "upper")
        if not any(set(keys) <= given <= {*keys, *ends} for keys in FAMILIES[self.family]):
            ways = ", or ".join(" and ".join(keys) for keys in FAMILIES[self.family])
            raise ValueError(
                f"it has {', '.join(sorted(given)) or 'no numbers'}. "
                f"A {self.family} law needs {ways}."
            )
        if self.lower is not None and self.upper is not None and self.lower >= self.upper:
            raise ValueError("lower is not below upper. Swap them.")
        is_positive = self.family in ("lognormal", "exponential", "poisson")
        if is_positive and self.mean is not None and self.mean <= 0:
            raise ValueError(f"a {self.family} law is positive. Give a mean above 0.")
        if self.family == "integers" and any(
            end is None or end % 1 or abs(end) > 2**53 for end in (self.lower, self.upper)
        ):
            raise ValueError("its ends are not whole numbers of at most 15 digits. Give such ends.")
        return self._check_choice() if self.family == "choice" else self

    def _check_choice(self) -> Self:
        values = self.levels
        if len({isinstance(value, str) for value in values}) != 1:
            raise ValueError(
                'its values are not all numbers, or all text. Give [1, 2] or ["S235", "S355"].'
            )
        if len(set(values)) < len(values):
            twice = next(value for value in values if values.count(value) > 1)
            raise ValueError(f"{twice!r} is among its values twice. Give it once, with a weight.")
        if self.weights is not None and len(self.weights) != len(values):
            raise ValueError(
                f"it has {len(values)} values and {len(self.weights)} weights. Give a weight for "
                "each value."
            )
        if self.weights is not None and not any(self.weights):
            raise ValueError("all its weights are 0. Give some value a weight above 0.")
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
        if any(x.family not in PARAMETERS or x.count for x in (self.prior or {}).values()):
            raise ValueError("a prior is not one continuous law. Give one, such as a lognormal.")
        if self.count is not None:
            raise ValueError(
                "an array cannot share measurements, since its inputs are independent. Give the "
                "law's parameters, or an entry for each input."
            )
        return self

    def law(self) -> Any:
        """Return what `Inputs` takes: a constant, a `Choice` or a frozen SciPy law."""
        from gprisk.inputs import truncated

        if self.value is not None:
            return self.value
        keys = self.model_dump(exclude_none=True)
        if self.family in DISCRETE:
            return _discrete(self.family, **keys)
        return truncated(_untruncated(self.family, **keys), self.lower, self.upper)


def _discrete(family: str, **p: Any) -> Any:
    from scipy import stats

    from gprisk.inputs import Choice

    match family:
        case "poisson":
            return stats.poisson(p["mean"])
        case "binomial":
            return stats.binom(p["n"], p["p"])
        case "integers":
            return stats.randint(int(p["lower"]), int(p["upper"]) + 1)
        case _:
            weights = p.get("weights", [1] * len(p["values"]))
            return Choice(dict(zip(p["values"], weights, strict=True)))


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
