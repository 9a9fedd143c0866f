"""Corners: the conditions, such as process, voltage and temperature, at which a part must work."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, Self

from gprisk.errors import InputError
from gprisk.inputs.choice import is_number
from gprisk.labels import Labels

MAX_CORNERS = 1000
EXAMPLE = '{"hot": {"temp": 125, "vdd": 1.62}, "cold": {"temp": -40, "vdd": 1.98}}'


@dataclass(frozen=True)
class Corners:
    """Checked corners. Text is numbered as it first appears."""

    names: tuple[str, ...]
    settings: tuple[str, ...]
    values: tuple[tuple[float, ...], ...]  # corners x settings
    labels: Labels

    @classmethod
    def of(cls, corners: Any, inputs: Collection[str] = ()) -> Self | None:
        """Check a user's `corners`, beside the names of the `inputs`. None stands for none."""
        if isinstance(corners, cls):
            return corners
        if corners is None or (isinstance(corners, Mapping) and not corners):
            return None
        if not _is_named(corners) or not all(map(_is_named, corners.values())):
            raise InputError(f"corners: map each corner's name to its settings, as {EXAMPLE}.")
        if len(corners) > MAX_CORNERS:
            raise InputError(f"corners: there are {len(corners):,}. Give at most {MAX_CORNERS:,}.")
        settings = tuple(dict.fromkeys(name for each in corners.values() for name in each))
        columns = {name: _column(corners, name, inputs) for name in settings}
        labels = Labels({name: () for name, x in columns.items() if isinstance(x[0], str)})
        coded = (
            [labels.code(name, x) if name in labels else float(x) for x in column]
            for name, column in columns.items()
        )
        return cls(tuple(corners), settings, tuple(zip(*coded, strict=True)), labels)

    @property
    def by_setting(self) -> dict[str, tuple[float, ...]]:
        """Each setting's value at each corner."""
        return dict(zip(self.settings, zip(*self.values, strict=True), strict=True))


def _is_named(given: Any) -> bool:
    return isinstance(given, Mapping) and bool(given) and all(isinstance(x, str) for x in given)


def _column(corners: Mapping[str, Any], setting: str, inputs: Collection[str]) -> list[Any]:
    """Return a setting's value at each corner."""
    if setting in inputs:
        raise InputError(
            f'corners: "{setting}" is both a setting and an input. Leave it out of one of them.'
        )
    for name in (name for name, each in corners.items() if setting not in each):
        raise InputError(f'corners: "{name}" has no "{setting}". Give every corner every setting.')
    column = [each[setting] for each in corners.values()]
    if not (all(map(is_number, column)) or all(isinstance(x, str) for x in column)):
        raise InputError(
            f'corners: "{setting}" is {repr(column)[:80]}. Give it a finite number at every '
            "corner, or a text at every corner."
        )
    return column
