"""The labels of a batch's studies: finding one, and naming some in a sentence."""

import numbers
from collections.abc import Hashable, Sequence
from typing import Any

from gprisk.errors import InputError

MOST_SHOWN = 5


def place_of_study(key: Any, labels: Sequence[Hashable]) -> int:
    """Return the place of the study with this label, or else at this position.

    If the labels are numbers, a number is never taken for a position.
    """
    key = key.item() if getattr(key, "shape", None) == () else key
    if isinstance(key, Hashable) and key in labels:
        return labels.index(key)
    has_positions = not any(isinstance(label, numbers.Real) for label in labels)
    is_position = isinstance(key, numbers.Integral) and -len(labels) <= int(key) < len(labels)
    if is_position and (has_positions or list(labels) == list(range(len(labels)))):
        return int(key) % len(labels)
    raise InputError(f"There is no study {key!r} in this batch. It has {shown_labels(labels)}.")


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
