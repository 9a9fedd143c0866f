"""Reading outputs from what a simulator printed. An ambiguous line gives no number at all."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables.cells import SPICE, Suffixes, polar_parts, suffix_powers
from gprisk.study.tables.spice import LTSPICE_FAILURE, read_measures
from gprisk.study.tables.table import TableOptions

NUMBER = re.compile(
    r"(?P<digits>[+-]?(\d+(\.\d*)?|\.\d+))([eEdD](?P<exponent>[+-]?\d{1,9}))?(?P<suffix>[a-zA-Zµμ]{0,6})",
    re.ASCII,
)
SURE_SUFFIXES = SPICE | {"G": 9, "Meg": 6, "MEG": 6, "µ": -6, "μ": -6}
"""The suffixes that HSPICE prints, and others that no simulator reads in a second way."""

UNIT_LIKE = {"m", "g", "t", "x", "G"}
"""The suffixes that other programs print for metres, grams, tonnes, times and gauss."""

HSPICE_RESULT = re.compile(
    r"\w= +[+-]?\d+\.\d+(meg|[afpnumkxgt])\b|\s(targ|trig|from|at)= *\S*\d[afpnum]\b"
)
"""Matches what shows that HSPICE printed a text, such as `tpd= 23.45p` or `trig= 1.0n`."""

ASSIGNMENT = re.compile(
    r"^[ \t]*([^\s=]{1,200}(?: [^\s=]{1,200}){0,4})[ \t]*=[ \t]*(.{0,400})$", re.MULTILINE
)
QUALIFIERS = re.compile(r"(\s+((at|for|with|and) )?\w+\s*=\s*(not found|[^\s=]+))+$")
"""Matches further assignments after a value, such as ngspice's `at=4.99e-06`."""

LTSPICE_RESULT = re.compile(
    r"(?P<name>[^\s:=]+)(: (?P<expression>.+))?=(?P<value>[^\s=]+)"
    r"(?P<place> FROM \S+ TO \S+| at \S+| AT (?P<crossing>\S+))?"
)
"""Matches `name: expression=1.2 FROM 0 TO 1`. With AT in capitals, the result is what follows it:
the time or the frequency at which the expression reached the value."""

LTSPICE_LOG = re.compile(r"^(LTspice |Total elapsed time: [\d.]+ seconds\.)", re.MULTILINE)

FLAGS = {"false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
"""A simulator that prints "fail" may mean that it has no value, so that word is not among these."""

MOST_EXTRA_OUTPUTS = 2000


def number(text: str, suffixes: Suffixes | None = None, *, is_hspice: bool = False) -> float:
    """Return the value of a finite number or of a flag, or else raise a `ValueError`.

    A suffix that could mean two things, such as M, is read only under a convention, `suffixes`.
    One that could be a unit, such as m, is also read if the text `is_hspice`'s.
    """
    if text.casefold() in FLAGS:
        return FLAGS[text.casefold()]
    value = math.nan
    if match := NUMBER.fullmatch(text):
        power = _power(text, match["suffix"], suffixes, is_hspice) if match["suffix"] else 0
        if power is not None:
            value = float(f"{match['digits']}e{int(match['exponent'] or 0) + power}")
    elif polar_parts(text):
        raise ValueError(
            f'is "{text[:60]}", which is complex; add _db, _mag, _deg or _re to its name'
        )
    if not math.isfinite(value):
        raise ValueError(f'is "{text[:60]}", which is not a finite real number')
    return value


def _power(text: str, suffix: str, suffixes: Suffixes | None, is_hspice: bool) -> int | None:
    """Return the power of ten that a suffix stands for, or None if it is not a scale."""
    powers = suffix_powers(suffix)
    if suffixes is not None:
        return powers.get(suffixes)
    is_sure = suffix in SURE_SUFFIXES and (is_hspice or suffix not in UNIT_LIKE)
    if powers and not is_sure:
        raise ValueError(
            f'is "{text[:60]}", whose suffix could mean two things; print a plain number, or set '
            "spice_suffixes (M is milli) or cadence_suffixes (M is mega) under [table]"
        )
    return SURE_SUFFIXES.get(suffix)


@lru_cache(maxsize=1)
def _is_hspice(text: str) -> bool:
    return bool(HSPICE_RESULT.search(text))


def assignments(text: str) -> dict[str, list[str]]:
    """Return the values of each result that was printed with its name, by name."""
    return _results(text)[0]


@lru_cache(maxsize=1)  # each of a run's outputs is looked for in the same text
def _results(text: str) -> tuple[dict[str, list[str]], dict[str, list[str]]]:
    """Return the printed values by name, and by the other names that their lines could give."""
    text = text.replace("\0", "").lstrip("\ufffd\ufeff")  # UTF-16, if it was read as UTF-8
    found, others = defaultdict[str, list[str]](list), defaultdict[str, list[str]](list)
    for name, value, is_sure in _measured(text) or _printed(text):
        (found if is_sure else others)[name].append(value)
        for part, figure in (polar_parts(value) or {}).items() if is_sure else ():
            found[f"{name}_{part}"].append(repr(figure))
    return dict(found), dict(others)


def _measured(text: str) -> list[tuple[str, str, bool]]:
    """Return the values in the text, if it is HSPICE's measure file or LTspice's stepped log."""
    is_hspice = text.lstrip().startswith("$DATA")
    if not is_hspice and "Measurement: " not in text:
        return []
    try:
        table = read_measures(Path("output"), text.split("\n"), TableOptions())
    except InputError:
        return []
    if table is None:
        return []
    pairs = (pair for row in table.rows for pair in zip(table.names, row.cells, strict=True))
    values = [(name, cell, True) for name, cell in pairs]
    return values if is_hspice else [*values, *_printed(text)]


def _printed(text: str) -> Iterator[tuple[str, str, bool]]:
    """Yield each line's name and value, and whether that is the likeliest reading of the line."""
    is_ltspice = bool(LTSPICE_LOG.search(text))
    for line in text.split("\n"):
        if failure := LTSPICE_FAILURE.fullmatch(line):
            yield failure[1], "failed", True
        if "=" not in line:
            continue
        result = LTSPICE_RESULT.fullmatch(line.strip()) if len(line) < 1000 else None
        is_measure = bool(result and (result["place"] or (is_ltspice and result["expression"])))
        # Outside LTspice's log, "stress: retries=3" says nothing of the stress.
        if result and (is_measure or re.search(r"[(*/+-]", result["expression"] or "")):
            yield result["name"], result["crossing"] or result["value"], is_measure
        if match := ASSIGNMENT.match(line):
            yield match[1], QUALIFIERS.sub("", match[2].strip()), not is_measure


def single_value(
    texts: list[str], suffixes: Suffixes | None = None, *, is_hspice: bool = False
) -> float:
    """Return the one number that all `texts` state, to the digits that are usually printed."""
    if not texts:
        raise ValueError("was not printed")
    values = [number(text.strip(), suffixes, is_hspice=is_hspice) for text in texts]
    if not math.isclose(min(values), max(values), rel_tol=1e-5):
        raise ValueError(
            f"was printed as {min(values):g} and as {max(values):g}; give it a pattern"
        )
    return values[-1]


def read_output(
    name: str, text: str, pattern: str | None, *, own_file: bool, suffixes: Suffixes | None = None
) -> float:
    """Return one output's value in `text`, or raise a `ValueError` that says why there is none.

    It is found by the `pattern`, or else by its name. A file that is the output's own may hold
    just the number.
    """
    is_hspice = _is_hspice(text)
    if pattern is not None:
        matches = re.finditer(pattern, text, re.MULTILINE)
        return single_value(
            [_whole_token(match) for match in matches], suffixes, is_hspice=is_hspice
        )
    for found in _results(text):
        alike = [x for key in found if key.casefold() == name.casefold() for x in found[key]]
        if alike:
            return single_value(found.get(name) or alike, suffixes, is_hspice=is_hspice)
    if own_file and "=" not in text:
        return number(text.strip(), suffixes)
    raise ValueError("was not printed")


def extra_outputs(text: str, suffixes: Suffixes | None = None) -> dict[str, float]:
    """Return every sound result that has a name, so that a spec added later finds its runs."""
    values = {}
    for name, texts in list(assignments(text).items())[:MOST_EXTRA_OUTPUTS]:
        try:
            values[name] = single_value(texts, suffixes, is_hspice=_is_hspice(text))
        except ValueError:
            continue
    return values


def _whole_token(match: re.Match[str]) -> str:
    """Return a pattern's value with what clings to it, so that half a number is not taken."""
    rest = match.string[match.end(1) : match.end(1) + 200]
    clinging = re.match(r"[\w.]*( failed)?", rest) if match.end(1) == match.end() else None
    return (match[1] or "") + (clinging[0].rstrip(".") if clinging else "")
