"""Values with their units and SI prefixes, such as 22 µA.

Matplotlib's `EngFormatter` would prefix any unit, and text for a terminal must not wait for it.
"""

import math
import re
from typing import NamedTuple, Self

PREFIXES = dict(zip(range(-18, 15, 3), [*"afpnµm", "", *"kMGT"], strict=True))

PREFIXED = re.compile(
    r"(V|A|W|VA|Wh|Ah|F|H|S|T|Wb|Hz|[\u03a9\u2126]|[Oo]hms?|N|Nm|Pa|J|eV|m|s|rad|mol|Gy|Sv|bit|bps)"
    r"($|[/·*])"
)
"""Matches the units that take a prefix, alone or as the first factor: V, A/V² or N·m, but not m².

Any other is written as it is given. That covers dB, % and mm, and the symbols that have two
readings: C may be Celsius, and g an acceleration.
"""

CLOSE_UP = ("%", "°")
"""These follow their number without a space."""


class Scale(NamedTuple):
    """A unit with its prefix, and its size in the user's unit."""

    symbol: str
    size: float = 1.0

    @classmethod
    def of(cls, value: float, unit: str) -> Self:
        """Return the scale on which `value` lies between 1 and 1000, if the unit allows one."""
        if not (PREFIXED.match(unit) and value and math.isfinite(value)):
            return cls(unit)
        power = 3 * math.floor(math.log10(abs(value)) / 3 + 1e-12)
        if power not in PREFIXES or (unit == "s" and power > 0):
            return cls(unit)
        return cls(PREFIXES[power] + unit, 10.0**power)

    def written(self, value: float, form: str) -> str:
        """Write a value in the user's unit on this scale. `form` is a format such as ".3g"."""
        space = " " * (self.symbol not in ("", *CLOSE_UP))
        return f"{value / self.size:{form}}{space}{self.symbol}"

    def label(self, name: str) -> str:
        """Return the title of an axis whose numbers are on this scale."""
        return f"{name} ({self.symbol})" if self.symbol else name


def quantity(value: float, unit: str, digits: int = 4) -> str:
    """Write a value to so many significant digits, with its unit and any prefix."""
    rounded = float(f"{value:.{digits}g}")  # first, so that 999.99 mV becomes 1 V
    form = f"z.{max(digits, 6) if unit else digits}g"
    return Scale.of(rounded, unit).written(rounded, form)


def mean_and_std(mean: float, std: float, unit: str) -> tuple[str, str]:
    """Write a std to three digits, and the mean as far as the second of those."""
    scale = Scale.of(float(f"{max(abs(mean), std):.3g}"), unit)
    if not (0 < std < math.inf and math.isfinite(mean)):
        return quantity(mean, unit), quantity(std, unit, 3)
    decimals = 1 - math.floor(math.log10(std / scale.size))
    if 1e-3 <= max(abs(mean), std) / scale.size < 1e6 and decimals < 10:
        return scale.written(mean, f"z.{max(decimals, 0)}f"), quantity(std, unit, 3)
    rounded = round(mean, 1 - math.floor(math.log10(std)))
    digits = math.floor(math.log10(abs(rounded) or std)) - math.floor(math.log10(std)) + 2
    return quantity(rounded, unit, min(max(digits, 1), 15)), quantity(std, unit, 3)
