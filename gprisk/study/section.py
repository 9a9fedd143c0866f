"""What all the tables of a study file have in common."""

import json
import re
from collections.abc import Iterable
from typing import Any

from pydantic import BaseModel, ConfigDict, model_validator

from gprisk.errors import way_out


class Section(BaseModel):
    """A TOML table. Text is never taken for a number, and an unknown key is an error."""

    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)

    @classmethod
    def known_keys(cls, given: dict[str, Any]) -> Iterable[str]:
        return cls.model_fields

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            known = list(cls.known_keys(given))
            for key in given:
                if key not in known:
                    raise ValueError(f'the key "{key}" is not known. {way_out(key, known)}')
        return given


def require_choice(given: Any, choices: Iterable[str]) -> None:
    choices = list(choices)
    if given not in choices:
        raise ValueError(f'"{given}" is not known. {way_out(given, choices)}')


def require_order(lower: float | None, upper: float | None) -> None:
    if lower is not None and upper is not None and lower >= upper:
        raise ValueError(f"lower ({lower:g}) is not below upper ({upper:g}). Correct one of them.")


def toml_string(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")


def toml_key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else toml_string(name)
