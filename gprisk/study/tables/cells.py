"""What one cell of a table means."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import Literal, TypeAlias

Suffixes: TypeAlias = Literal["spice", "cadence"]

_SMALL = {"m": -3, "u": -6, "n": -9, "p": -12, "f": -15, "a": -18}
SPICE = {"t": 12, "g": 9, "meg": 6, "x": 6, "k": 3} | _SMALL
"""SPICE ignores letter case, and any letters that follow. Only HSPICE has x and a."""

CADENCE = {"P": 15, "T": 12, "G": 9, "M": 6, "K": 3, "k": 3} | _SMALL | {"z": -21, "y": -24}
UNIT_SYMBOL = re.compile(r"|[VAFHSWCJNsmg]|Hz|[Oo]hms?|Pa|dBm?|deg|sec|%")

PLAIN = re.compile(r"[+-]?\d{1,30}(\.\d{0,30})?([eE][+-]?\d{1,3})?", re.ASCII)

FAILED = re.compile(
    r"[+-]?(|nan(\(\w*\))?|inf(inity)?|∞|1\.#\w+)|n/?a|null|none"
    r"|nil|<na>|fail(ed|ure)?|((eval|sim)[ _]?)?err(or)?|err: ?\d{3}|#.*|\*+|-+|[?–—.]",
    re.IGNORECASE,
)
"""Matches a cell which says that its run gave no value, or which is empty."""

FLAGS = (("false", "true"), ("no", "yes"), ("fail", "pass"))
"""The pairs of words that stand for 0 and 1."""

_FLAG_WORDS = {word for pair in FLAGS for word in pair}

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
_COMPLEX = re.compile(
    r"\((?P<first>[^,()]{1,40}?)(?P<decibels>dB)?,(?P<second>[^,()]{1,40}?)(?P<degrees>Â?[°\ufffd])?\)"
)


class Formula(str):
    """The text of a workbook's formula, which stands in its cell because no value was saved."""


def looks_numeric(cell: str) -> bool:
    """Whether the cell holds a number in some notation: enough to tell data from names."""
    return bool(PLAIN.fullmatch(cell) or isinstance(cell, Formula) or decimal_marks(cell))


def is_number(cell: str) -> bool:
    """Whether the cell is a number with at most a scale and a unit, as "5pF" is and "3 SS" not."""
    if PLAIN.fullmatch(cell.replace(",", ".")) or isinstance(cell, Formula):
        return True
    if cell[:1].isalpha() or not decimal_marks(cell):
        return False
    suffix = suffix_of(cell)
    if " " + suffix in cell and suffix.isupper() and len(suffix) > 1:
        return bool(UNIT_SYMBOL.fullmatch(suffix))  # a corner, such as "3 FF"
    scaled = re.sub(r"(?i)^(meg|[tgxkmuµμnpfazy])", "", suffix)
    return bool(UNIT_SYMBOL.fullmatch(suffix) or UNIT_SYMBOL.fullmatch(scaled))


@lru_cache(maxsize=4096, typed=True)  # labels repeat
def is_word(cell: str) -> bool:
    """Whether the cell is text: neither a number, nor a flag, nor empty or a failed run's mark."""
    return not (is_number(cell) or FAILED.fullmatch(cell) or is_flag(cell))


def is_flag(cell: str) -> bool:
    return _flag_word(cell) in _FLAG_WORDS


def significant_digits(cell: str) -> int:
    """Return how many digits a number has, without the zeros before and after them."""
    match = _NUMBER.fullmatch(cell.translate(_TIDY))
    return len(re.sub(r"\D", "", match["digits"]).strip("0")) if match else 0


def suffix_of(cell: str) -> str:
    """Return the letters after a number, if the cell is one."""
    match = _NUMBER.fullmatch(cell.translate(_TIDY))
    return match["suffix"] if match else ""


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
    word = cell.casefold()
    return word[:4] if word in ("passed", "failed") else word


def decimal_marks(cell: str) -> set[str]:
    """Return the decimal marks under which the cell is a number: "1,234" is one under both."""
    match = _NUMBER.fullmatch(cell.translate(_TIDY))
    if match is None:
        return set()
    digits = match["digits"]
    marks = {mark for mark, pattern in _GROUPED.items() if pattern.fullmatch(digits)}
    scientific = match["exponent"] or match["bare"]
    return (marks & set(digits) or marks) if scientific else marks


def read_number(cell: str, mark: str, suffixes: Suffixes | None) -> float:
    """Return the cell's value, or raise a `ValueError` that says what to write instead."""
    if isinstance(cell, Formula):
        raise ValueError(
            "is a formula without a saved value, as in a workbook that a script wrote. Open the "
            "workbook in Excel or LibreOffice, recalculate it and save it; or write the values."
        )
    match = _NUMBER.fullmatch(cell.translate(_TIDY))
    if match is None and polar_parts(cell):
        raise ValueError(
            "is a complex number. Add _db, _mag, _deg or _re to the name of an LTspice measure, "
            "for its decibels, its magnitude, its phase or its real part."
        )
    if match is None or mark not in decimal_marks(cell):
        raise ValueError("is not a number. Write one such as 1.5e-3.")
    if match["bare"] and mark not in match["digits"]:
        raise ValueError("is not a number. Write one such as 1.5e-3.")
    digits = match["sign"] + re.sub(rf"[^\d{mark}]", "", match["digits"]).replace(",", ".")
    exponent = int(match["exponent"] or match["bare"] or 0)
    if suffix := match["suffix"]:
        powers = suffix_powers(suffix)
        if suffixes not in powers:
            readings = {kind: f"{digits}e{exponent + power}" for kind, power in powers.items()}
            raise ValueError(_advice_on_suffix(suffix, readings, suffixes))
        exponent += powers[suffixes]
    value = float(f"{digits}e{exponent}")
    if math.isinf(value):
        raise ValueError("is too large a number. Check it.")
    return value


def suffix_powers(suffix: str) -> dict[Suffixes, int]:
    """Return the power of ten that a suffix stands for, under each convention that knows it."""
    suffix = suffix.replace("µ", "u").replace("μ", "u")
    powers: dict[Suffixes, int] = {}
    letters = suffix.lower()
    scale = "meg" if letters.startswith("meg") else letters[0]
    if suffix in ("a", "x") or (scale in SPICE and scale not in "ax" and letters[:3] != "mil"):
        powers["spice"] = SPICE[scale]
    if suffix[0] in CADENCE and UNIT_SYMBOL.fullmatch(suffix[1:]) and suffix != "Pa":
        powers["cadence"] = CADENCE[suffix[0]]
    return powers


def _advice_on_suffix(suffix: str, readings: dict[Suffixes, str], chosen: Suffixes | None) -> str:
    """Say how to have a suffix read. Both keys are always named, since either may be the wrong one.

    The first suffix of a table seldom tells which tool wrote it, and a later M depends on that.
    """
    if not readings:
        return f'is not a number. Write it without "{suffix}".'
    keys = (
        "under [table] in the study file: cadence_suffixes = true if Spectre or another Cadence "
        "tool wrote it, where M is mega; or spice_suffixes = true if SPICE did, where M is milli."
    )
    if len(set(readings.values())) > 1:
        return (
            f"is {readings['cadence']} to Cadence, and {readings['spice']} to SPICE. Write the one "
            f"that is meant, or set a key {keys}"
        )
    kind, value = next(iter(readings.items()))
    if chosen is not None:
        return f"is not a number under {chosen}_suffixes. Under {kind}_suffixes it is {value}."
    return f"is not a number. Write {value}, or set a key {keys}"


def polar_parts(cell: str) -> dict[str, float] | None:
    """Return the real figures of a complex number as LTspice prints it, such as (-3dB,-45°)."""
    match = _COMPLEX.fullmatch(cell)
    if match is None:
        return None
    first, second = (
        float(x) if PLAIN.fullmatch(x) else math.nan for x in (match["first"], match["second"])
    )
    if match["decibels"] and match["first"].lower() in ("-inf", "-1.#inf"):
        return {"db": math.nan, "mag": 0.0, "deg": math.nan, "re": 0.0}
    if match["degrees"]:
        size = 10 ** min(first / 20, 308) if match["decibels"] else first
        angle = second if math.isfinite(second) else math.nan  # its cosine needs that
    else:
        size, angle = math.hypot(first, second), math.degrees(math.atan2(second, first))
    decibels = first if match["decibels"] else 20 * math.log10(size) if size > 0 else math.nan
    return {"db": decibels, "mag": size, "deg": angle, "re": size * math.cos(math.radians(angle))}
