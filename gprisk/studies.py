"""The labels of a batch's studies: finding one, and naming some in a sentence."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

from gprisk.errors import InputError

MOST_SHOWN = 5


class Places:
    """The place of each label among a batch's studies."""

    def __init__(self, labels: Sequence[Hashable]) -> None:
        self._labels, self._places = labels, {label: at for at, label in enumerate(labels)}
        are_numbers = any(isinstance(label, numbers.Real) for label in labels)
        self._has_positions = not are_numbers or list(labels) == list(range(len(labels)))

    def __contains__(self, key: Any) -> bool:
        try:
            return _plain_key(key) in self._places
        except TypeError:  # it cannot be hashed
            return False

    def of(self, key: Any) -> int:
        """Return the place of the study with this label, or else at this position.

        If the labels are numbers, a number is never taken for a position.
        """
        key, count = _plain_key(key), len(self._labels)
        if key in self:
            return self._places[key]
        if self._has_positions and isinstance(key, int) and -count <= key < count:
            return key % count
        raise InputError(
            f"There is no study {key!r} in this batch. Give one of {shown_labels(self._labels)}."
        )


def _plain_key(key: Any) -> Any:
    """Return a key with Python's own values in the place of NumPy's and torch's scalars."""
    if isinstance(key, tuple):
        return tuple(map(_plain_key, key))
    return key.item() if getattr(key, "shape", None) == () else key


def shown_labels(labels: Sequence[Hashable]) -> str:
    """Write the first few labels, with quotes around text, and a count of the rest."""
    shown = [f'"{x}"' if isinstance(x, str) else str(x) for x in labels[:MOST_SHOWN]]
    rest = len(labels) - len(shown)
    return ", ".join(shown) + (f" and {rest:,} more" if rest else "")


def plain_label(label: Any) -> Any:
    """Return a label as JSON can hold it: a tuple as a list, and anything unusual as text."""
    if isinstance(label, tuple):
        return [plain_label(part) for part in label]
    return label if isinstance(label, str | int | float) else str(label)
