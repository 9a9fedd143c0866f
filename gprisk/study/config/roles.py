"""Guessing which columns of a table are inputs, which are outputs, and which are counters."""

import re

import numpy as np

from gprisk.study.tables import Table
from gprisk.study.tables.cells import flag_words, is_number, is_word, looks_numeric
from gprisk.study.tables.table import plain_name

COUNTER = re.compile(
    r"(run|sample|case|trial|eval|point|design|sim|row|job|part|mc)?(id|no\.?|nr|num(ber)?|index|#)"
    r"|run|sample|case|trial|point|row|idx|step(num)?|(mc)?iter(ation)?|seed|alter#|serial"
)
"""Matches the plain name of a column that numbers the runs."""

EXPLAINED, EXACT, FREE = 0.9, 0.9999, 0.5
"""A column follows from others if they explain the first share of it, and is a formula of them at
the second. Below the third it may have been chosen freely."""


def numeric_columns(table: Table) -> dict[str, np.ndarray]:
    """Return the named columns of numbers that vary, without those that only number the runs."""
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
        if np.nanmin(values) < np.nanmax(values) and not _is_counter(name, values, is_first):
            columns[name] = values
    return columns


def _is_counter(name: str, values: np.ndarray, is_first: bool) -> bool:
    """Whether whole numbers are named as a counter, or come first and rise by one but for gaps."""
    held = values[np.isfinite(values)]
    if (held != np.round(held)).any() or held.min() < 0:
        return False
    steps = np.diff(held)
    rises = (steps > 0).all() and (steps == 1).mean() > 0.7 and held[0] <= 1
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
