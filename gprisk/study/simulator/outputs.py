"""Reading outputs from what a simulator printed. An ambiguous line gives no number at all."""

import math
import re
from collections import defaultdict
from functools import lru_cache

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?", re.ASCII)
ASSIGNMENT = re.compile(
    r"^[ \t]*([^\s=]{1,200}(?: [^\s=]{1,200}){0,4})[ \t]*=[ \t]*(.{0,400})$", re.MULTILINE
)
QUALIFIERS = re.compile(r"(\s+\w+\s*=\s*\S+)+$")
"""Matches further assignments after a value, such as ngspice's `at=4.99e-06`."""

FLAGS = {"false": 0.0, "true": 1.0, "no": 0.0, "yes": 1.0}
"""A simulator that prints "fail" may mean that it has no value, so that word is not among these."""

MOST_EXTRA_OUTPUTS = 2000


def number(text: str) -> float:
    """Return the value of a plain finite number or of a flag, or else raise a `ValueError`."""
    if text.casefold() in FLAGS:
        return FLAGS[text.casefold()]
    value = float(text.lower().replace("d", "e")) if NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        raise ValueError(f'is "{text[:60]}", which is not a finite real number')
    return value


@lru_cache(maxsize=1)  # each of a run's outputs is looked for in the same text
def assignments(text: str) -> dict[str, list[str]]:
    """Return the values of each `name = value` line, by name."""
    found = defaultdict(list)
    for name, value in ASSIGNMENT.findall(text):
        found[name].append(QUALIFIERS.sub("", value.strip()))
    return dict(found)


def single_value(texts: list[str]) -> float:
    """Return the one number that all `texts` state, to the digits that are usually printed."""
    if not texts:
        raise ValueError("was not printed")
    values = [number(text.strip()) for text in texts]
    if not math.isclose(min(values), max(values), rel_tol=1e-5):
        raise ValueError(
            f"was printed as {min(values):g} and as {max(values):g}; give it a pattern"
        )
    return values[-1]


def read_output(name: str, text: str, pattern: str | None, *, own_file: bool) -> float:
    """Return one output's value in `text`, or raise a `ValueError` that says why there is none.

    It is found by the `pattern`, or else in a `name = value` line. A file that is the output's own
    may hold just the number.
    """
    if pattern is not None:
        matches = re.finditer(pattern, text, re.MULTILINE)
        return single_value([_whole_token(match) for match in matches])
    if own_file and "=" not in text:
        return number(text.strip())
    found = assignments(text)
    alike = [value for key in found if key.casefold() == name.casefold() for value in found[key]]
    return single_value(found.get(name) or alike)


def extra_outputs(text: str) -> dict[str, float]:
    """Return every sound `name = number`, so that a spec added later finds its runs."""
    values = {}
    for name, texts in list(assignments(text).items())[:MOST_EXTRA_OUTPUTS]:
        try:
            values[name] = single_value(texts)
        except ValueError:
            continue
    return values


def _whole_token(match: re.Match[str]) -> str:
    """Return a pattern's value with what clings to it, so that half a number is not taken."""
    rest = match.string[match.end(1) : match.end(1) + 200]
    clinging = re.match(r"[\w.]*( failed)?", rest) if match.end(1) == match.end() else None
    return (match[1] or "") + (clinging[0].rstrip(".") if clinging else "")
