"""What all parts of the study file share: strict types, and no unknown keys."""

from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, model_validator

from gprisk.errors import way_out

Number = Annotated[float, Field(allow_inf_nan=False)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class UnknownKey(ValueError):
    """A key that its section does not have."""

    def __init__(self, key: str, known: list[str]) -> None:
        super().__init__(f"this key is not known. {way_out(key, known)}")
        self.key = key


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
