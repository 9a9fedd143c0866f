"""The exception for a user's mistake, the warning about a result, and help with typos."""

import difflib
import importlib
from collections.abc import Iterable
from typing import Any

__all__ = ["InputError", "ReliabilityWarning"]


class InputError(ValueError):
    """A mistake in what was given. The message names the place, the cause and the way out."""


class ReliabilityWarning(UserWarning):
    """A reason to distrust a result. The result keeps the same text in its `warnings`."""

    @property
    def code(self) -> str | None:
        """Its short stable name, as in a result's `warning_codes`; None for a user's own."""
        return getattr(self.args[0], "code", None) if self.args else None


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
