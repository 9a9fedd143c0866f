"""What all parts of the study file share: strict types, and no unknown keys."""

import math
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from gprisk.errors import way_out

Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


def _checked_value(value: Any) -> Any:
    if isinstance(value, str):
        if not value or value != value.strip() or not value.isprintable():
            raise ValueError(
                f"{value[:60]!r} could not stand in a table's cell. Give text that is not empty, "
                "on one line, and without spaces at its ends."
            )
    elif type(value) not in (int, float) or not abs(value) < math.ldexp(1, 1023):
        raise ValueError(
            f"{repr(value)[:60]} is neither a finite number nor text in quotes. Give one."
        )
    return value


Value = Annotated[Any, AfterValidator(_checked_value)]
"""A number or a label. A whole number stays an `int`, so that it is written as it was given."""


class UnknownKey(ValueError):
    """A key that its section does not have."""

    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"this key is not known. {way_out(key, known)}")
        self.key = key


class Misfit(ValueError):
    """An entry, under these `keys`, that disagrees with another part of the file."""

    def __init__(self, keys: tuple[str, ...], cause: str) -> None:
        super().__init__(cause)
        self.keys = keys


class Section(BaseModel):
    """The base of every part of the study file."""

    model_config = ConfigDict(strict=True, frozen=True, protected_namespaces=(), defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, data: Any) -> Any:
        for key in data if isinstance(data, dict) else ():
            if key not in cls.model_fields:
                raise UnknownKey(key, list(cls.model_fields))
        return data


def one_of(*choices: str) -> AfterValidator:
    """Return a check that a text is one of `choices`. Values of other types pass."""

    def check(value: Any) -> Any:
        if isinstance(value, str) and value not in choices:
            raise ValueError(f'"{value}" is not known. {way_out(value, choices)}')
        return value

    return AfterValidator(check)
