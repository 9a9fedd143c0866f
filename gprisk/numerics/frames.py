"""The text in a data frame, or in a mapping of columns, and the codes that stand for it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.labels import Labels
from gprisk.numerics.arguments import column_names

MANY_NUMBERS = 8
"""A column with more different numbers than this, and few words, is one of readings."""


def columns_of(data: Any) -> dict[str, Any] | None:
    """Return the columns of a data frame or of a mapping by name, or None for other data."""
    names = column_names(data) if isinstance(data, Mapping) or hasattr(data, "columns") else None
    return None if names is None else {name: data[name] for name in names}


def has_words(column: Any) -> bool:
    """Whether any cell of a column is text, even if that is a number's."""
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT":
        return False
    return any(isinstance(cell, str) for cell in np.asarray(column, object).flat)


def is_text(argument: str, name: str, column: Any) -> bool:
    """Whether a column has text that is not a number. A stray word among readings is refused."""
    cells = np.asarray(column, object).ravel().tolist() if has_words(column) else []
    words = {cell for cell in cells if isinstance(cell, str) and as_number(cell) is None}
    numbers = len(set(cells) - words)
    if words and numbers > MANY_NUMBERS and numbers > 4 * len(words):
        row = min(map(cells.index, words))
        raise InputError(
            f'{argument}: "{name}" holds numbers, but row {row + 1} has {cells[row]!r}. Correct '
            "it, or leave out that row. If they are all labels, name it as a category."
        )
    return bool(words)


def as_number(text: str) -> float | None:
    try:
        return float(text)
    except ValueError:
        return None


def coded(data: Any, argument: str, names: Sequence[str] | None, labels: Labels) -> Any:
    """Return `data` with codes in the place of the text in the columns that have `labels`.

    Rows without names are taken to be in the order of `names`. A new label gets a new code.
    """
    columns = columns_of(data) if labels else None
    if labels and columns is None and names and isinstance(data, list | tuple | np.ndarray):
        rows = np.asarray(data, object)
        if rows.shape[-1:] == (len(names),):
            columns = dict(zip(names, np.moveaxis(rows, -1, 0), strict=True))
    if columns is None:
        return data
    for name in labels.keys() & columns.keys():
        cells = np.asarray(columns[name], object)
        is_label = [isinstance(cell, str) for cell in cells.flat]
        if any(is_label) and not all(is_label):
            row = is_label.index(False)
            raise InputError(
                f'{argument}: "{name}" is text, but row {row + 1} has {cells.flat[row]!r}. Give '
                "that row a label, or leave it out."
            )
        if any(is_label):
            columns[name] = np.reshape([labels.code(name, str(x)) for x in cells.flat], cells.shape)
    return columns
