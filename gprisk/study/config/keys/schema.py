"""The keys of the study file."""

import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator, Field, field_validator, model_validator

from gprisk.study.config.keys.design_section import DesignSection
from gprisk.study.config.keys.law_entry import LawEntry
from gprisk.study.config.keys.model_section import ModelSection
from gprisk.study.config.keys.section import Number, Positive, Section, Value, one_of


class SpecEntry(Section):
    """One entry under [specs]: the limits on an output."""

    lower: Number | None = None
    upper: Number | None = None
    outside: Annotated[list[Number], Field(min_length=2, max_length=2)] | None = None
    missing: Annotated[str, one_of("unknown", "fail", "pass", "ignore")] = "unknown"
    unit: str = ""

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


class SettingEntry(Section):
    """One setting of a corner: a number or text, by itself or with its unit."""

    value: Value
    unit: str = ""

    @model_validator(mode="wrap")
    @classmethod
    def _read_bare_value(cls, data: Any, handler: Any) -> Any:
        return handler(data if isinstance(data, dict | cls) else {"value": data})


def _as_corner(settings: Any) -> Any:
    if not isinstance(settings, dict):
        raise ValueError(
            "it is not a corner. Give each corner a name and its settings, as in "
            'ss_hot = { process = "ss", temp = 125 }.'
        )
    return settings


Corner = Annotated[dict[str, SettingEntry], BeforeValidator(_as_corner)]


class SystemSection(Section):
    """The section [system]: which specs must hold for a part to be good."""

    good: str


class TableSection(Section):
    """The section [table], which says how tables are read."""

    decimal: Annotated[str, one_of(".", ",")] | None = None
    spice_suffixes: bool = False
    cadence_suffixes: bool = False
    sheet: str | Annotated[int, Field(ge=1)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.spice_suffixes and self.cadence_suffixes:
            raise ValueError(
                "M is milli under spice_suffixes, and mega under cadence_suffixes. Keep the one "
                "for the tool that wrote the table."
            )
        return self


class SeparateFiles(Section):
    """The value of `runs` when the inputs and the outputs are in two tables."""

    inputs: str
    outputs: str


class CurveSection(Section):
    """The section [curve]: the input of a risk curve, its grid, and the crossings to report."""

    along: str
    lower: Number
    upper: Number
    points: Annotated[int, Field(ge=2, le=1000)] = 31
    log: bool = False
    aim: Annotated[str, one_of("curve", "a90")] | None = None
    levels: list[Number] = Field([0.9], min_length=1)
    confidence: Number = 0.95

    @field_validator("levels", "confidence")
    @classmethod
    def _are_shares(cls, value: Any) -> Any:
        for share in value if isinstance(value, list) else [value]:
            if not 0 < share < 1:
                raise ValueError(f"{share:g} is not between 0 and 1. Give 0.95 for 95%.")
        return value

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower >= self.upper:
            raise ValueError("lower is not below upper. Swap them.")
        if self.log and self.lower <= 0:
            raise ValueError("log = true needs a lower end above 0. Raise it.")
        return self

    def grid(self, points: int | None = None) -> list[float]:
        last = (points or self.points) - 1
        shares = [at / last for at in range(last + 1)]
        if self.log:
            return [self.lower ** (1 - share) * self.upper**share for share in shares]
        return [self.lower * (1 - share) + self.upper * share for share in shares]


class FromSamplesSection(Section):
    """The section [from_samples]: inputs whose joint law is fitted to a table."""

    table: str
    inputs: Annotated[list[str], Field(min_length=1)]


def _with_one_group(pattern: str) -> str:
    if _compiled(pattern).groups != 1:
        raise ValueError(r"it needs one group around the number, as in 'gain: (\S+)'.")
    return pattern


def _compiled(pattern: str) -> re.Pattern[str]:
    try:
        return re.compile(pattern)
    except (re.error, OverflowError) as error:
        raise ValueError(f"it is not a regular expression ({error}). Correct it.") from None


class OutputEntry(Section):
    """Where a simulator's output is read: by a `pattern`, in a `file`, or both."""

    pattern: Annotated[str, AfterValidator(_with_one_group)] | None = None
    file: str | None = None


class SimulatorSection(Section):
    """The section [simulator]: the command to run, its files and its outputs."""

    command: Annotated[list[str], Field(min_length=1)]
    templates: list[str] = Field(default_factory=list)
    files: list[str] = Field(default_factory=list)
    timeout: Positive | None = None
    jobs: Annotated[int, Field(ge=1, le=1000)] = 1
    outputs: dict[str, OutputEntry] = Field(default_factory=dict)
    failure_pattern: Annotated[str, AfterValidator(lambda text: _compiled(text).pattern)] | None = (
        None
    )


class StopSection(Section):
    """The section [stop], which says when `gprisk run` ends."""

    max_runs: Annotated[int, Field(ge=3, le=5000)] = 200
    relative_width: Positive | None = None

    @property
    def width(self) -> float | None:
        """The stop rule's relative width: 0.2 by default, and None if only `max_runs` is given."""
        return self.relative_width if self.model_fields_set else 0.2


class Content(Section):
    """The whole of a study file."""

    runs: str | SeparateFiles | None = None
    journal: str | None = None
    strategy: Annotated[str, one_of("sur", "entropy", "u", "eff")] = "sur"
    bounds: dict[str, Annotated[list[float], Field(min_length=2, max_length=2)]] = Field(
        default_factory=dict
    )
    simulator: SimulatorSection | None = None
    stop: StopSection = Field(default_factory=StopSection)
    table: TableSection = Field(default_factory=TableSection)
    inputs: dict[str, LawEntry] = Field(default_factory=dict)
    from_samples: FromSamplesSection | None = None
    correlation: list[list[Number]] | dict[str, dict[str, Number]] | None = None
    curve: CurveSection | None = None
    design: DesignSection | None = None
    corners: dict[str, Corner] = Field(default_factory=dict)
    derived: dict[str, str] = Field(default_factory=dict)
    specs: dict[str, SpecEntry] = Field(default_factory=dict)
    system: SystemSection | None = None
    model: ModelSection = Field(default_factory=ModelSection)
