"""Guessing which columns of a table are inputs, which are outputs, and which are counters."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from gprisk.study.tables import Table
from gprisk.study.tables.cells import flag_words, is_number, is_word, looks_numeric
from gprisk.study.tables.table import plain_name

COUNTER = re.compile(
    r"(run|sample|case|trial|eval|point|design|sim|row|job|part|mc)?(id|no\.?|nr|num(ber)?|index|#)"
    r"|run|sample|case|trial|point|row|idx|step(num)?|(mc)?iter(ation)?|seed|alter#|serial"
)
"""Matches the plain name of a column that numbers the runs."""

REMARK = re.compile(
    r"(.*\W)?(id|name|label|tag|title|notes?|comments?|remarks?|description|status|state|result"
    r"|verdict|message|date|time|timestamp|user|operator|host|node|file|path|folder|version"
    r"|interface|design|group|lot|batch|wafer|test|runs|journal|strategy)"
)
"""Matches the name of a column that identifies or describes runs, and does not enter them."""

MOST_LABELS, LEAST_REPEATS = 32, 3
"""A column of text is a choice if it has at most so many labels, each this often on average."""

CORNER_NAMES = ("corner", "pvt")

EXPLAINED, EXACT, FREE = 0.9, 0.9999, 0.5
"""A column follows from others if they explain the first share of it, and is a formula of them at
the second. Below the third it may have been chosen freely."""


def numeric_columns(table: Table) -> dict[str, np.ndarray]:
    """Return the named columns of numbers, without those that only number the runs."""
    columns = {}
    for at, name in enumerate(table.names):
        cells = [row.cells[at] for row in table.rows if at < len(row.cells)]
        numbers = sum(map(looks_numeric, cells))
        words = sum(is_word(cell) and not looks_numeric(cell) for cell in cells)
        has_numbers = 5 * numbers >= max(len(cells), 1) and numbers > words
        is_labels = not any(map(is_number, cells)) and len(set(cells)) < len(cells) / 2
        if not name or not ((has_numbers and not is_labels) or flag_words(cells)):
            continue
        if COUNTER.fullmatch(plain_name(name)) and any(map(is_word, cells)):
            continue
        values = np.array(table.numbers(table.column(name), may_fail=True))
        is_first = at == 0 and len(table.names) > 2
        varies = np.nanmin(values) < np.nanmax(values)
        if not varies and (np.isnan(values).any() or _is_remark(name)):
            continue
        if not _is_counter(name, values, is_first and varies):
            columns[name] = values
    return columns


def text_columns(table: Table) -> dict[str, list[str]]:
    """Return the named columns of a few labels, without those that identify or describe runs."""
    columns = {}
    for at, name in enumerate(table.names):
        spellings: dict[str, str] = {}
        cells = [spellings.setdefault(cell.casefold(), cell) for cell in table.cells(at)]
        most = MOST_LABELS if plain_name(name) not in CORNER_NAMES else len(cells)
        are_few = len(spellings) <= min(most, len(cells) / LEAST_REPEATS)
        are_labels = all(cell and cell.isprintable() for cell in spellings)
        is_text = sum(map(is_word, cells)) > sum(map(is_number, cells)) and not flag_words(cells)
        if name and are_few and are_labels and is_text and not _is_remark(name):
            columns[name] = cells
    return columns


def _is_remark(name: str) -> bool:
    spaced = re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name).casefold()
    return bool(REMARK.fullmatch(spaced) or COUNTER.fullmatch(plain_name(name)))


def guess_corners(inputs: Mapping[str, Sequence[float | str]]) -> tuple[str, list[str]] | None:
    """Return the column that names the corners, if one does, and the settings that it decides.

    A column that decides no other, or whose corners those do not tell apart, is a setting itself.
    """
    counts = {name: len(set(values)) for name, values in inputs.items()}
    named = [x for x in inputs if plain_name(x) in CORNER_NAMES and isinstance(inputs[x][0], str)]
    column = max(named, key=counts.__getitem__, default=None)
    if column is None or counts[column] < 2:
        return None

    def combinations(*names: str) -> int:
        return len(set(zip(*(inputs[name] for name in names), strict=True)))

    others = (name for name in inputs if name != column and counts[name] > 1)
    settings = [name for name in others if combinations(column, name) == counts[column]]
    return column, settings if combinations(*settings) == counts[column] else [column, *settings]


def _is_counter(name: str, values: np.ndarray, is_first: bool) -> bool:
    """Whether whole numbers are named as a counter, or come first and rise by one but for gaps."""
    held = values[np.isfinite(values)]
    if (held != np.round(held)).any() or held.min() < 0:
        return False
    steps = np.diff(held)
    rises = (steps > 0).all() and (steps == 1).sum() > 0.7 * len(steps) and held[0] <= 1
    return bool(COUNTER.fullmatch(plain_name(name)) or (is_first and rises))


def guess_outputs(columns: dict[str, np.ndarray]) -> list[str]:
    """Return the columns from the first that has gaps, is a flag, or follows from those before it.

    A column that follows from earlier ones is an input after all, if a later one is an input.
    """
    names, data = list(columns), np.column_stack(list(columns.values()))
    has_gaps = np.isnan(data).any(0)
    if has_gaps[0] and not has_gaps.all():  # an input has no gaps, so the outputs come first
        return [name for name, has_gap in zip(names, has_gaps, strict=True) if has_gap]
    is_flag = [set(x.tolist()) == {0, 1} and len(np.unique(data[:, 0])) > 3 for x in data.T]
    end = next((at for at in range(1, len(names)) if has_gaps[at] or is_flag[at]), len(names) - 1)
    for at in range(1, 0 if has_gaps[0] else end):
        share = _explained(data[:, :at], data[:, at])
        if share > EXPLAINED and not any(_is_input(data, x, share) for x in range(at + 1, end)):
            return names[at:]
    return names[end:]


def derived_inputs(inputs: dict[str, np.ndarray]) -> list[str]:
    """Return the inputs that are a formula of the inputs before them."""
    names, data = list(inputs), np.array(list(inputs.values())).T
    return [
        names[at] for at in range(1, len(names)) if _explained(data[:, :at], data[:, at]) > EXACT
    ]


def _is_input(data: np.ndarray, at: int, share: float) -> bool:
    """Whether a column was chosen freely, although an earlier one is explained to this `share`.

    Unless that one is a mere formula, the column must also help to explain the last.
    """
    if _explained(data[:, :at], data[:, at]) > FREE:
        return False
    others = np.delete(data[:, :-1], at, axis=1)
    with_it, without = (1 - _explained(x, data[:, -1]) for x in (data[:, :-1], others))
    return share > EXACT or (with_it < 1 - FREE and without > 2 * with_it + 1e-9)


def _explained(X: np.ndarray, y: np.ndarray) -> float:
    """Return the adjusted R² of a plane or of a product of powers, whichever is higher."""
    data = np.column_stack([X, y])
    data = data[np.isfinite(data).all(1)]
    spare = len(data) - data.shape[1]
    if spare <= 4:
        return 0.0
    shares = [0.0]
    for form in (data, np.where((data > 0).all(0), np.log(np.abs(data) + 1e-300), data)):
        form = form / np.maximum(np.abs(form).max(0), 1e-300)
        form = (form - form.mean(0)) / np.maximum(form.std(0), 1e-300)
        left = (
            form[:, -1] - form[:, :-1] @ np.linalg.lstsq(form[:, :-1], form[:, -1], rcond=None)[0]
        )
        shares.append(1 - float(left @ left) / spare)
    return max(shares)
