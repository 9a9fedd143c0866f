"""Finding the rows of statistics and of limits that people put among their runs."""

import math
import re
import statistics
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from itertools import pairwise, takewhile

import numpy as np

from gprisk.study.tables.cells import (
    PLAIN,
    decimal_marks,
    is_number,
    is_word,
    read_number,
    significant_digits,
)
from gprisk.study.tables.table import UNIT, Kind, Row

_CENTRE = r"mean|average|avg|median|mittelwert|moyenne|promedio|media"
_SPREAD = r"st(an)?d?(ard)? ?(dev(iation)?|err(or)?)( [sp])?|standardabweichung|[ée]cart type"
_STATISTIC = (
    rf"{_CENTRE}|{_SPREAD}|min|max|minimum|maximum|sum|summe|somme|total|gesamt|count|n|range|std"
    r"|sd|sigma|σ|μ|µ|var|variance|rms|cv|cov|skew(ness)?|kurt(osis)?|cpk?|ppk?|yield|iqr|sem"
)
STATISTIC = re.compile(
    rf"((grand|sub|overall|sample|column) ?)?({_STATISTIC}|(total|average|mean|sum)s)"
    r"( (values?|of .*|all( runs)?))?"
    rf"|(({_CENTRE}|μ|µ|mu) ?)?[+±−]? ?\d(\.\d+)? ?\*? ?(sigma|σ|std|sd)"
    r"|\d+(th|st|nd|rd)? (percentile|quantile|quartile)|summary|statistics"
    r"|(pass|fail)\w* (count|rate)"
)
LIMIT = re.compile(
    r"[lu][sct]l|target|tolerance|lower|upper|low|high"
    r"|(lower|upper|low|high|lo|hi|min|max)? ?(spec(ification)?s?( ?limits?)?|limits?|lim|bounds?)"
    r"( ?(lower|upper|low|high|lo|hi|min|max|l|u|h))?"
)
NEVER_A_RUN = re.compile(rf"(grand|sub) ?total|{_SPREAD}|[lu][sct]l|.+ (limits?|specs?)")
"""Matches the labels that no one gives to a corner or a design, as one might "max" or "target"."""

SIGMAS = re.compile(r"([+−]?) ?(\d(?:\.\d+)?) ?(?:sigma|σ)")
CORNER = re.compile(
    rf"min|max|minimum|maximum|mean|median|low|high|lower|upper|target|yield|{SIGMAS.pattern}"
)
"""Matches the labels that people give to single runs as well as to summaries and limits."""

DIGITS = re.compile(r"\d+")
PERCENTILE = re.compile(r"[\d.]+ ?%|[pq] ?[\d.]+")
TYPICAL = re.compile(r"typ(ical)?|nom(inal)?|mid(dle)?|medium|base(line)?|cent(re|er)|ref(erence)?")
"""Matches the label of a run at the middle, beside which "min" and "high" are runs too."""

SUBTOTAL = re.compile(rf"(.* )?({_STATISTIC}|subtotal)")

FIGURES = {
    "min|minimum|low|lower": {"min"},
    "max|maximum|high|upper": {"max"},
    "mean|average|avg": {"mean"},
    "median": {"median"},
    "count|n": {"count"},
    "range": {"range"},
    "std|sd|stdev": {"sample std", "std"},
}
"""The statistics that a label with one of these words may hold. Any other label may hold any."""

MOST_COLUMNS, LAST_ROWS, MOST_TRIES, LEAST_TRIES = 8, 12, 50, 5
"""Numbers are compared in so many columns. A row with no label is compared only among the last
rows, and the search among the others ends after so many misses."""

MANY_ROWS = 20_000
"""Beyond so many rows, fewer misses are allowed, and a sample shows whether values repeat."""

NEARLY = 0.15
"""A statistic that was taken before a run or two were removed is within so many deviations."""

COINCIDENCE = 1e-7
"""A row without a telling label is a summary if it would match by chance less often than this."""

CORNER_COINCIDENCE = 1e-3
"""The same for a label that only ends in "min" or "max", as those of corners do."""


def label_kind(row: Row) -> Kind | None:
    """Return "summary" or "limit" if that is what the row's label names."""
    return _kind_of(_label(row))


@lru_cache(maxsize=4096)
def shape_of(label: str) -> str:
    """Return a label without its numbers, so that "DP 3" and "DP 12" are alike."""
    return DIGITS.sub("0", label)


def find_summaries(rows: Sequence[Row], numeric: Sequence[int]) -> dict[int, Kind]:
    """Return the kind of each row that is no run, by its place. `numeric` are columns of numbers.

    Either its label says so, or its numbers are a statistic of the runs above it. A label such as
    "max" is a run's if it names a group of runs, or if its row is written like a run and is not
    their maximum.
    """
    labels = [_label(row) for row in rows]
    named = {at: kind for at, label in enumerate(labels) if (kind := _kind_of(label))}
    shapes = Counter(map(shape_of, labels))
    numbers = _Numbers(rows, numeric)
    for group in list(_groups(labels, named, numbers)):
        named = {at: kind for at, kind in named.items() if labels[at] != group}
    found = _by_numbers(rows, labels, named, shapes, numbers)

    runs = [at for at in range(len(rows)) if at not in named and at not in found]
    has_corners = any(map(TYPICAL.fullmatch, set(labels)))
    for at, kind in named.items():
        at_an_end = not runs or not runs[0] < at < runs[-1]
        is_corner = has_corners and labels[at] in ("min", "max", "low", "high", "lower", "upper")
        if at_an_end and not is_corner and at not in found and CORNER.fullmatch(labels[at]):
            is_corner = numbers.is_like_a_run(at, runs, labels[at])
        if NEVER_A_RUN.fullmatch(labels[at]) or (at_an_end and not is_corner and labels[at] != "n"):
            found[at] = kind

    # A summary is a block of rows, so its neighbours with labels unlike the runs' belong to it.
    usual = [at for at in runs if shapes[shape_of(labels[at])] > 1 or not labels[at]]
    are_regular = 2 * len(usual) > len(runs)

    def belongs(at: int, is_inward: bool) -> bool:
        label, alike = labels[at], shapes[shape_of(labels[at])]
        is_percentile = bool(PERCENTILE.fullmatch(label)) and 2 * alike < len(runs)
        is_odd = bool(label) and alike == 1 and are_regular and not TYPICAL.match(label)
        is_between = at - 1 in found and at + 1 in found and bool(TYPICAL.fullmatch(label))
        return at in named or is_percentile or is_between or (is_odd and not is_inward)

    for start in sorted(found):
        is_head = not usual or start < usual[0]
        is_tail = not usual or start > usual[-1]
        for step, is_inward in ((1, not is_tail), (-1, not is_head)):
            at = start + step
            while 0 <= at < len(rows) and at not in found and belongs(at, is_inward):
                found[at] = named.get(at, found[start])
                at += step
    return found


def _label(row: Row) -> str:
    """Return a row's label, in small letters and without punctuation."""
    words = _words(row)
    return _joined(tuple(words)) if words else ""


@lru_cache(maxsize=4096)
def _joined(words: tuple[str, ...]) -> str:
    first = _plain(words[0]) if words else ""
    if len(words) < 2:
        return first
    whole = _plain(" ".join(words))
    return first if _kind_of(first) and not _kind_of(whole) else whole


def _words(row: Row) -> list[str]:
    """Return the words before a row's first number; or else the last cell, if that is a word."""
    first, last = row.cells[0], row.cells[-1]
    if first.isdecimal():
        return []
    if PLAIN.fullmatch(first):
        return [last] if not PLAIN.fullmatch(last) and is_word(last) else []
    return [cell for cell in takewhile(_is_label, row.cells[:4]) if cell]


def _is_label(cell: str) -> bool:
    return not PLAIN.fullmatch(cell) and (not cell or cell.endswith("%") or is_word(cell))


def _plain(label: str) -> str:
    if label.replace("_", "").replace(" ", "").isalnum():  # most labels, and quick to tell
        return " ".join(label.casefold().replace("_", " ").split())
    label = re.sub(r"(?<=\w)-(?= ?\d(\.\d+)? ?(sigma|σ|std|sd))|^-", "−", label.casefold())
    return (
        re.sub(r"[\s_:=-]+|\.(?!\d)", " ", UNIT.sub("", label) or label).replace("  ", " ").strip()
    )


@lru_cache(maxsize=4096)
def _kind_of(label: str) -> Kind | None:
    return "summary" if STATISTIC.fullmatch(label) else "limit" if LIMIT.fullmatch(label) else None


def _groups(labels: list[str], named: dict[int, Kind], numbers: "_Numbers") -> Iterator[str]:
    """Yield the labels that sound like a statistic or a limit, and are those of groups of runs."""
    counts = Counter(labels)
    repeats = Counter(label for label, following in pairwise(labels) if label == following)
    others = [count for label, count in counts.items() if not _kind_of(label)]
    are_groups = (not others or statistics.median(others) > 1) and "" not in counts
    for label in {labels[at] for at in named if counts[labels[at]] > 2}:
        if repeats[label] > 1 or (are_groups and not NEVER_A_RUN.fullmatch(label)):
            first = labels.index(label)
            above = [at for at in range(first) if at not in named]
            if not numbers.sums_up(first, above, 0, is_named=True):
                yield label


def _by_numbers(
    rows: Sequence[Row],
    labels: list[str],
    named: dict[int, Kind],
    shapes: Counter[str],
    numbers: "_Numbers",
) -> dict[int, Kind]:
    """Return the rows that are a statistic of the runs above, or of those since the last one."""
    found: dict[int, Kind] = {}
    runs: list[int] = []
    start, misses = 0, Counter[bool]()
    tries = max(MOST_TRIES * MANY_ROWS // max(len(rows), MANY_ROWS), LEAST_TRIES)
    for at, row in enumerate(rows):
        is_named = at in named or bool(labels[at] and _mentions_a_statistic(row))
        is_odd = bool(labels[at]) and shapes[shape_of(labels[at])] < 3
        is_last = at >= len(rows) - LAST_ROWS and (is_odd or not labels[at])
        if is_last or ((is_named or is_odd) and misses[is_named] < tries):
            if numbers.sums_up(at, runs, start, is_named=is_named):
                found[at] = "summary"
                continue
            misses[is_named] += 1
        if at not in named:
            start = len(runs) if at - 1 in found or at - 1 in named else start
            runs.append(at)
    return found


def _mentions_a_statistic(row: Row) -> bool:
    """Whether a row's words end as a spreadsheet's subtotals do, such as "TT Average"."""
    return any(SUBTOTAL.fullmatch(_plain(word)) for word in _words(row))


def _figures_named(label: str) -> set[str]:
    """Return the statistics that the words of a label name."""
    words = set(label.split())
    return {x for key, figures in FIGURES.items() if words & set(key.split("|")) for x in figures}


class _Numbers:
    """The values in some rows, which are read when they are first compared."""

    def __init__(self, rows: Sequence[Row], numeric: Sequence[int]) -> None:
        self.rows, self.numeric = rows, numeric[:MOST_COLUMNS]
        self.columns: dict[int, np.ndarray] = {}

    def sums_up(self, at: int, runs: list[int], start: int, *, is_named: bool) -> bool:
        """Whether the row is a statistic of the `runs`: all, those from `start`, or its group's."""
        words = {x for word in _words(self.rows[at]) for x in (word, word.rsplit(" ", 1)[0])}
        label, latest = _label(self.rows[at]), runs[start:] if start else []
        meant = _figures_named(label)

        def peers(among: Iterable[int]) -> Iterator[int]:
            return (
                run for run in among if words and not words.isdisjoint(self.rows[run].cells[:4])
            )

        is_an_end = meant in ({"min"}, {"max"}, {"min", "max"}) and not _kind_of(label)
        may_be_corner = is_an_end and next(peers(reversed(runs)), None) is None
        limit = CORNER_COINCIDENCE if may_be_corner else math.inf

        def matches(block: list[int]) -> bool:
            return self._chance(at, block, meant, is_named=is_named) < limit

        # The latest runs come first, so that many subtotals cost one pass over the table in all.
        return matches(latest) or matches(list(peers(runs if words else ()))) or matches(runs)

    def is_like_a_run(self, at: int, runs: Sequence[int], label: str) -> bool:
        """Whether the row is written like the `runs`, and is not the statistic in its `label`.

        A limit is a round figure, and a summary is near its statistic even if it is out of date.
        """
        is_fine = False
        are_near: dict[bool, list[bool]] = {True: [], False: []}  # by whether a column is scattered
        places = np.array(runs, int)
        for column in self.numeric:
            values = self._column(column)
            held = places[~np.isnan(values[places])]
            cell, value = "".join(self.rows[at].cells[column : column + 1]), float(values[at])
            if is_word(cell) or (not cell and len(held) == len(runs)):
                return False
            if math.isnan(value) or len(held) < 2:
                continue
            sampled = (self.rows[run].cells[column] for run in held[:50])
            usual = statistics.median(map(significant_digits, sampled))
            is_fine |= significant_digits(cell) >= max(usual - 1, min(usual, 4), 3)
            others = values[held]
            are_near[_is_scattered(others)].append(_is_near(label, value, others))
        telling = are_near[True] or are_near[False]  # a corner shares its inputs with a grid's end
        return is_fine and 2 * sum(telling) <= len(telling)

    def _chance(self, at: int, runs: Sequence[int], meant: set[str], *, is_named: bool) -> float:
        """Return how often a run would match a statistic of the `runs` as the row does.

        It is infinite if the row holds no one statistic in all columns, to the digits shown; or
        if its label names none, and the match is not beyond chance.
        """
        cells = self.rows[at].cells
        if len(runs) < (2 if is_named else 5):
            return math.inf
        chances: dict[str, float] | None = None
        places = np.array(runs, int)
        for column in self.numeric:
            values = self._column(column)
            has_value = ~np.isnan(values[places])
            above, value = values[places[has_value]], float(values[at])
            if math.isnan(value) or len(above) < 2 or not (is_named or _is_scattered(above)):
                continue
            sampled = (self.rows[run].cells[column] for run in places[:20][has_value[:20]])
            rounding = min(map(_last_digit, sampled), default=0)
            own = _matches(value, above, _last_digit(cells[column]) / 2, rounding)
            own = {name: chance for name, chance in own.items() if name in meant or not meant}
            chances = (
                own if chances is None else {k: chances[k] * own[k] for k in chances.keys() & own}
            )
            if not chances:
                break
        chance = min(chances.values()) if chances else math.inf
        if is_named or not chances:
            return chance
        repeats = places
        for values in map(self._column, self.numeric):
            if _is_scattered(np.nan_to_num(values[places[:50]])):
                both_lack = np.isnan(values[repeats]) & np.isnan(values[at])
                repeats = repeats[(values[repeats] == values[at]) | both_lack]
        below = min(len(self.rows) - at, LAST_ROWS)  # a summary is likeliest at the very end
        return chance if chance * below**2 < COINCIDENCE and not len(repeats) else math.inf

    def _column(self, column: int) -> np.ndarray:
        """Return a column's values, with NaN where a cell holds none."""
        if column not in self.columns:
            cells = (x.cells[column] if column < len(x.cells) else "" for x in self.rows)
            self.columns[column] = np.array(list(map(_value, cells)), float)
        return self.columns[column]


def _is_scattered(values: np.ndarray) -> bool:
    """Whether few values repeat, and they are not placed evenly about their mean as by a design."""
    values = values[:: -(-len(values) // MANY_ROWS)]
    low, high = values.min(), values.max()
    is_off_centre = abs(values.mean() - (low / 2 + high / 2)) > 1e-4 * (high - low)
    return bool(len(np.unique(values)) > 0.8 * len(values) and is_off_centre)


def _is_near(label: str, value: float, others: np.ndarray) -> bool:
    """Whether a value is about the statistic of the `others` that the label names."""
    mean, std = others.mean(), others.std(ddof=1)
    if sigmas := SIGMAS.fullmatch(label):
        spread = float(sigmas[2]) * std
        figures = [spread, mean - spread if sigmas[1] == "−" else mean + spread]
    elif label.startswith(("min", "low")):
        figures = [others.min()]
    elif label.startswith(("max", "high", "upper")):
        figures = [others.max()]
    else:
        figures = {"mean": [mean], "median": [np.median(others)]}.get(label, [])
    return any(abs(value - figure) <= NEARLY * std for figure in figures)


def _matches(value: float, above: np.ndarray, shown: float, rounding: float) -> dict[str, float]:
    """Return the statistics of `above` that equal `value`, each with the chance of such a match.

    `shown` is the error of the value as it is written, and `rounding` that of the others.
    """
    count, low, high = len(above), float(above.min()), float(above.max())
    mean = math.fsum(above.tolist()) / count
    squares = float(np.square(above - mean).sum())
    figures = {
        "mean": mean,
        "median": float(np.median(above)),
        "min": low,
        "max": high,
        "range": high - low,
        "sum": mean * count,
        "count": count,
        "sample std": math.sqrt(squares / (count - 1)),
        "std": math.sqrt(squares / count),
        "variance": squares / (count - 1),
    }
    found = {}
    for name, figure in figures.items():
        error = shown + rounding * (math.sqrt(count) if name == "sum" else 1) + 1e-12 * abs(figure)
        if name in ("min", "max"):  # it is one of the values, so it cannot be a whole digit off
            error = 0.99 * (shown + rounding / 2) + 1e-12 * abs(figure)
        if abs(value - figure) <= error:
            found[name] = min(error / (high - low), 1) if high > low else 1
    return found


def _value(cell: str) -> float | None:
    """Return a cell's value for a comparison, in which a suffix or a comma may be guessed."""
    try:
        if PLAIN.fullmatch(cell):
            value = float(cell)
        elif is_number(cell):
            value = read_number(cell, _mark(cell), "cadence")
        else:
            return None
    except ValueError:
        return None
    return value if abs(value) < 1e100 else None


def _mark(cell: str) -> str:
    return "," if "," in cell and "," in decimal_marks(cell) else "."


def _last_digit(cell: str) -> float:
    """Return the worth of one in the last digit that a number is written with."""
    one = re.sub(r"^[^eEdD]*\d", lambda digits: re.sub(r"\d", "0", digits[0])[:-1] + "1", cell)
    return abs(_value(one) or 0)
