"""What one cell of a table means."""

import math
import re

_NUMBER = re.compile(r"[+-]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_NO_VALUE = re.compile(r"|[+-]?(?:nan|inf|infinity)|#?n/a|na|null|none|failed", re.IGNORECASE)
_SUFFIXED = re.compile(r"([+-]?\d+(?:\.\d*)?)(meg|[fpnumk])")
_EXPONENTS = {"f": -15, "p": -12, "n": -9, "u": -6, "m": -3, "k": 3, "meg": 6}


def read_number(cell: str) -> float | None:
    """Return the cell's number, NaN if it says that there is none, or None if it is other text."""
    if _NUMBER.fullmatch(cell):
        return value if math.isfinite(value := float(cell)) else None
    return math.nan if _NO_VALUE.fullmatch(cell) else None


def number_advice(cell: str) -> str:
    """Return a sentence on how to write a cell that is not a number."""
    if suffixed := _SUFFIXED.fullmatch(cell):
        return f"Write {suffixed[1]}e{_EXPONENTS[suffixed[2]]}."
    if re.fullmatch(r"[\d.eE+-]*[,' \xa0][\d.,' \xa0eE+-]+", cell):
        return "Write it with a decimal point, and with no thousands separator."
    return "Write a plain number such as 1.5e-3, or nan for the output of a failed run."
