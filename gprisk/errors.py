"""The user's mistakes, and doubts about a result."""

import difflib
import importlib
import warnings
from collections.abc import Iterable
from typing import Any

__all__ = ["InputError", "ReliabilityWarning"]


class InputError(ValueError):
    """A mistake in what was given. The message names the place, the cause and the way out."""


class ReliabilityWarning(UserWarning):
    """A reason to doubt a result. The result keeps the same text in its `warnings`."""


def warn(messages: Iterable[str]) -> tuple[str, ...]:
    """Issue each distinct message as a `ReliabilityWarning`, and return them for the result."""
    distinct = tuple(dict.fromkeys(messages))
    for message in distinct:
        warnings.warn(message, ReliabilityWarning, stacklevel=3)
    return distinct


def way_out(given: object, choices: Iterable[str]) -> str:
    """Return a sentence that offers the choice nearest to `given`, or else lists the choices."""
    by_lower_case = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(given).lower(), by_lower_case, n=1)
    if nearest:
        return f'Did you mean "{by_lower_case[nearest[0]]}"?'
    return "Choose from " + ", ".join(f'"{choice}"' for choice in by_lower_case.values()) + "."


def check_choice(argument: str, given: object, choices: Iterable[str]) -> None:
    """Raise an `InputError` unless `given` is one of `choices`."""
    choices = list(choices)
    if not isinstance(given, str) or given not in choices:
        raise InputError(f"{argument}: {given!r} is not known. {way_out(given, choices)}")


def needs_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or say how to get it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module.partition('.')[0]}, which is not installed. Install gprisk "
            f'with its extra "{extra}": in its folder, pip install ".[{extra}]".'
        ) from None
