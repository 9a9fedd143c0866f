"""How numbers and the user's names are written for a reader."""

from collections.abc import Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import Any
from unicodedata import bidirectional, category, east_asian_width

from gprisk.report.units import quantity
from gprisk.study.commands.appraisal.shares import percent as percent


def printable(text: str) -> str:
    """Return `text` with control characters spelled out, so that a terminal shows them as text."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def left_to_right(text: str) -> str:
    """Keep a name in Arabic or Hebrew from drawing the figures after it into its own order."""
    kinds = [bidirectional(c) for c in text]
    ends: list[int] = []
    for at, kind in enumerate(kinds):
        if kind in ("R", "AL", "NSM") and ends and set(kinds[ends[-1] : at]) <= {"WS"}:
            ends[-1] = at + 1
        elif kind in ("R", "AL"):
            ends.append(at + 1)
    return "\N{LEFT-TO-RIGHT MARK}".join(text[a:b] for a, b in pairwise([0, *ends, len(text)]))


def ppm(share: float) -> str:
    return f"{1e6 * share:,.0f}" if share >= 1e-4 else f"{1e6 * share:.3g}"


def sigma(share: float) -> float:
    """Return the distance, in standard deviations, beyond which a normal tail has this share."""
    return -NormalDist().inv_cdf(min(max(share, 1e-300), 1 - 1e-16))


def stated(value: float, unit: str) -> str:
    """Write a value that the user gave, such as a limit, with its own digits, up to ten."""
    digits = next((x for x in range(6, 11) if float(f"{value:.{x}g}") == value), 10)
    return quantity(value, unit, digits)


def limits(spec: Any, unit: str = "") -> str:
    """Write the values of the output for which a part is good."""
    ends = " to ".join(stated(limit, unit) for limit in spec.limits())
    if spec.lower is None or spec.upper is None:
        return f"{'≥' if spec.upper is None else '≤'} {ends}"
    return f"outside {ends}" if spec.is_outside else ends


def level_name(level: float | str) -> str:
    """Write a category's level, which is a text or a number."""
    return level if isinstance(level, str) else f"{level:.10g}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Return the lines of a table, with its columns aligned."""
    cells = [[printable(cell).replace("\n", " ") for cell in row] for row in rows]
    widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(_padded, row, widths)).rstrip() for row in cells]


def _padded(cell: str, width: int) -> str:
    return cell + " " * (width - _width(cell))


def _width(text: str) -> int:
    """Count a terminal's columns: two for a Chinese character, and none for a combining mark."""
    return sum(1 + (east_asian_width(c) in "WF") for c in text if category(c) not in ("Mn", "Me"))


def moved(result: Any) -> str:
    """Say what the deltas of a PLI are."""
    if result.deltas.dim() > 1:
        return f"new {result.moment}"
    if result.moment == "variance":
        return "change of the variance, as a share of itself"
    return f"shift of the {result.moment}, in std"


def landmark(value: float | None, unit: str = "") -> str:
    return "not reached" if value is None else quantity(value, unit, 5)


def crossing_name(level: float, confidence: float | None = None) -> str:
    """Name a crossing as its field does: a90, or with a confidence a90/95."""
    return f"a{100 * level:.10g}" + ("" if confidence is None else f"/{100 * confidence:.10g}")
