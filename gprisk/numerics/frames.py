"""The text in a data frame, or in a mapping of columns, and the codes that stand for it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gprisk.errors import InputError
from gprisk.labels import Labels
from gprisk.numerics.arguments import column_names


def columns_of(data: Any) -> dict[str, Any] | None:
    """Return the columns of a data frame or of a mapping by name, or None for other data."""
    names = column_names(data) if isinstance(data, Mapping) or hasattr(data, "columns") else None
    return None if names is None else {name: data[name] for name in names}


def is_text(column: Any) -> bool:
    """Whether a column has text that is not a number."""
    if getattr(getattr(column, "dtype", None), "kind", "O") not in "OUT":
        return False
    words = [cell for cell in np.asarray(column, object).flat if isinstance(cell, str)]
    try:
        np.array(words, float)
    except ValueError:
        return True
    return False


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
