"""The keys of the study file."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from gprisk.study.law_entry import LawEntry
from gprisk.study.section import Number, Section, one_of

KERNELS = ("matern12", "matern32", "matern52", "rbf", "gamma_exponential", "rational_quadratic")


class SpecEntry(Section):
    lower: Number | None = None
    upper: Number | None = None
    outside: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        limits = [limit for limit in (self.lower, self.upper) if limit is not None]
        if bool(limits) == bool(self.outside):
            raise ValueError(
                "it needs limits. Give lower, upper or both; or outside = [a, b] alone."
            )
        ends = self.outside or limits
        if len(ends) == 2 and ends[0] >= ends[1]:
            raise ValueError("the lower limit is not below the upper. Swap them.")
        return self


class ModelSection(Section):
    """Keywords of `fit`."""

    kernel: Annotated[str, one_of("auto", *KERNELS)] = "auto"
    trend: Annotated[str | list[str], one_of("constant", "linear", "quadratic")] = "constant"
    noise: Any = "auto"
    field: Annotated[str, one_of("student", "gaussian", "simple")] = "student"

    @field_validator("noise")
    @classmethod
    def _check_noise(cls, noise: Any) -> Any:
        stds = (
            noise.values()
            if isinstance(noise, dict)
            else noise
            if isinstance(noise, list)
            else [noise]
        )
        if noise != "auto" and not all(type(s) in (int, float) and 0 <= s < math.inf for s in stds):
            raise ValueError(
                'it is not "auto" or a standard deviation of 0 or more. Give one, or one for '
                "each output, as in { ugf = 1e3, pm = 0.1 }."
            )
        return noise


class TableSection(Section):
    decimal: Annotated[str, one_of(".", ",")] | None = None
    spice_suffixes: bool = False


class Content(Section):
    runs: str | None = None
    table: TableSection = Field(default_factory=TableSection)
    inputs: dict[str, LawEntry] = Field(default_factory=dict)
    specs: dict[str, SpecEntry] = Field(default_factory=dict)
    model: ModelSection = Field(default_factory=ModelSection)
