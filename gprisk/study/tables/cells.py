"""What one cell of a table means."""

import math
import re
from collections.abc import Sequence

SPICE_SUFFIXES = {"t": 12, "g": 9, "meg": 6, "k": 3, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}

FAILED = re.compile(
    r"[+-]?(|nan(\(\w*\))?|inf(inity)?|∞|1\.#\w+)|n/?a|null|none"
    r"|fail(ed|ure)?|err(or)?|#.*|-+|[?–—.]",
    re.IGNORECASE,
)
"""Matches a cell which says that its run gave no value, or which is empty."""

FLAGS = (("false", "true"), ("no", "yes"), ("fail", "pass"))
"""The pairs of words that stand for 0 and 1."""

_TIDY = str.maketrans({"−": "-", "–": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})
_NUMBER = re.compile(
    r"(?P<sign>[+-]?)(?P<digits>\d[\d.,' ]{0,400}?|[.,]\d{1,400})"
    r"(?:[edED](?P<exponent>[+-]?\d{1,4})|(?<=\d)(?P<bare>[+-]\d{3}))?"
    r" ?(?P<suffix>[a-zA-Zµμ%]{0,6})",
    re.ASCII,
)
_GROUPED = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}([{other}' ])\d{{3}}(\2\d{{3}})*)([{mark}]\d*)?")
    for mark, other in (".,", ",.")
}


def looks_numeric(cell: str) -> bool:
    """Whether the cell holds a number in some notation: enough to tell data from names."""
    return bool(decimal_marks(cell))


def flag_words(cells: Sequence[str]) -> tuple[str, str] | None:
    """Return the pair of `FLAGS` that most cells of a column hold, if any.

    Cells that mark a failed run do not count. So "fail" is 0 only where some run says "pass".
    """
    said = [_flag_word(cell) for cell in cells if not FAILED.fullmatch(cell)]
    return next((x for x in FLAGS if 2 * sum(word in x for word in said) > len(said)), None)


def read_flag(cell: str, words: tuple[str, str]) -> float | None:
    """Return 0 or 1 for one of the `words`, and else None."""
    word = _flag_word(cell)
    return float(words.index(word)) if word in words else None


def _flag_word(cell: str) -> str:
    return re.sub(r"^(pass|fail)ed$", r"\1", cell.casefold())


def decimal_marks(cell: str) -> set[str]:
    """Return the decimal marks under which the cell is a number: "1,234" is one under both."""
    match = _NUMBER.fullmatch(cell.translate(_TIDY))
    if match is None:
        return set()
    digits = match["digits"]
    marks = {mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(digits)}
    scientific = match["exponent"] or match["bare"]
    return (marks & set(digits) or marks) if scientific else marks


def read_number(cell: str, mark: str, suffixes: bool) -> float:
    """Return the cell's value, or raise a `ValueError` that says what to write instead."""
    match = _NUMBER.fullmatch(cell.translate(_TIDY))
    if match is None or mark not in decimal_marks(cell):
        raise ValueError("is not a number. Write one such as 1.5e-3.")
    if match["bare"] and mark not in match["digits"]:
        raise ValueError("is not a number. Write one such as 1.5e-3.")
    digits = re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    exponent = int(match["exponent"] or match["bare"] or 0)
    if match["suffix"]:
        exponent += _suffix_exponent(
            match["suffix"], f"{match['sign']}{digits}", exponent, suffixes
        )
    value = float(f"{match['sign']}{digits}e{exponent}")
    if math.isinf(value):
        raise ValueError("is too large a number. Check it.")
    return value


def _suffix_exponent(suffix: str, digits: str, exponent: int, allowed: bool) -> int:
    letters = suffix.lower().replace("µ", "u").replace("μ", "u")
    scale = SPICE_SUFFIXES.get("meg" if letters.startswith("meg") else letters[0])
    if scale is None or letters.startswith("mil"):
        raise ValueError(f'is not a number. Write it without "{suffix}".')
    if not allowed:
        raise ValueError(
            f"is not a number. Write {digits}e{exponent + scale}, or set spice_suffixes = true "
            "under [table] in the study file."
        )
    return scale
