"""The keys of a study file."""

import math
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, ValidationInfo, field_validator, model_validator

from gprisk.errors import way_out
from gprisk.study.laws import LawEntry
from gprisk.study.section import Section, require_choice, require_order

if TYPE_CHECKING:
    from gprisk.risk import Spec

# Repeated from `gprisk.models`, which cannot be imported without torch. A test keeps them equal.
CHOICES = {
    "kernel": (
        *("auto", "matern12", "matern32", "matern52"),
        *("rbf", "gamma_exponential", "rational_quadratic"),
    ),
    "trend": ("constant", "linear", "quadratic"),
    "field": ("student", "gaussian", "simple"),
}


class SpecEntry(Section):
    """One line of `[specs]`."""

    lower: float | None = None
    upper: float | None = None
    outside: list[float] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.outside is None) == (self.lower is None and self.upper is None):
            raise ValueError("give lower, upper or both; or else outside = [a, b] alone.")
        if self.outside is not None and (len(ends := self.outside) != 2 or ends[0] >= ends[1]):
            raise ValueError(f"outside is {ends}. Give two numbers, the smaller first.")
        require_order(self.lower, self.upper)
        return self

    def spec(self, output: str) -> "Spec":
        from gprisk.risk import Spec

        if self.outside:
            return Spec.outside(*self.outside, output=output)
        return Spec(self.lower, self.upper, output=output)


class ModelSection(Section):
    """`[model]`: the keywords of `fit`."""

    kernel: str = "auto"
    trend: str | list[str] = "constant"
    noise: str | float | dict[str, float] = "auto"
    field: str = "student"

    @field_validator("kernel", "trend", "field", mode="before")
    @classmethod
    def _check_choice(cls, given: Any, info: ValidationInfo) -> Any:
        if info.field_name == "trend" and isinstance(given, list):
            return [str(name) for name in given]
        require_choice(given, CHOICES[str(info.field_name)])
        return given

    @field_validator("noise", mode="before")
    @classmethod
    def _check_noise(cls, given: Any) -> Any:
        stds = given.values() if isinstance(given, dict) else [given]
        if given != "auto" and not all(type(x) in (int, float) and 0 <= x < math.inf for x in stds):
            raise ValueError(
                f'{given!r} is not a noise level. Write "auto", a standard deviation of 0 or more, '
                "or one for each output, as in { y = 0.1, z = 0 }."
            )
        return given


class StudyFile(Section):
    """A whole study file. `inputs` and `specs` are named after columns of the table."""

    runs: str | None = Field(default=None, min_length=1)
    inputs: dict[str, LawEntry] = Field(default_factory=dict)
    specs: dict[str, SpecEntry] = Field(default_factory=dict)
    model: ModelSection = ModelSection()

    @model_validator(mode="after")
    def _check_names(self) -> Self:
        if not self.inputs:
            raise ValueError(
                "[inputs] lists no input. Add a line for each, such as "
                'x = { distribution = "normal", mean = 0, std = 1 }.'
            )
        if not self.specs:
            raise ValueError(
                "[specs] sets no limit. Add a line for each output that has one, such as "
                "y = { upper = 10 }, with no # before it."
            )
        for name in self.specs:
            if name in self.inputs:
                raise ValueError(f'"{name}" is under both [inputs] and [specs]. Remove one.')
        for name in self.model.trend if isinstance(self.model.trend, list) else ():
            if name not in self.inputs:
                raise ValueError(f'model.trend: "{name}" is no input. {way_out(name, self.inputs)}')
        if isinstance(self.model.noise, dict) and self.model.noise.keys() != self.specs.keys():
            raise ValueError(
                f"model.noise names {', '.join(self.model.noise) or 'nothing'}. "
                f"Give a standard deviation for each of {', '.join(self.specs)}."
            )
        return self

    def fit_options(self) -> dict[str, Any]:
        """Return the keywords for `fit`, with the outputs in the order of `specs`."""
        options = self.model.model_dump()
        if isinstance(self.model.noise, dict):
            options["noise"] = [[self.model.noise[name] for name in self.specs]]
        return options | {"input_names": list(self.inputs), "output_names": list(self.specs)}
