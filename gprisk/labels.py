"""Inputs whose values are text. In a tensor each label is a number, its code."""

import re
import unicodedata
from collections.abc import Iterator, Mapping, Sequence

DECIMAL = re.compile(r"[+-]?[0-9]{1,12}(\.0*)?")


class Labels(Mapping[str, tuple[str, ...]]):
    """The labels of each text column, by the column's name. A label's code is its place there.

    A table or a journal may hold a label that the study no longer lists. Its runs still tell what
    the levels have in common, so it gets the next free code.
    """

    def __init__(self, known: Mapping[str, Sequence[str]] | None = None) -> None:
        self._known = {name: tuple(labels) for name, labels in (known or {}).items()}
        self._listed = {name: len(labels) for name, labels in self._known.items()}

    def __getitem__(self, name: str) -> tuple[str, ...]:
        return self._known[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._known)

    def __len__(self) -> int:
        return len(self._known)

    def code(self, name: str, label: str) -> float:
        """Return the code of a label in a text column, and add the label if it is new."""
        if label not in self._known[name]:
            self._known[name] += (label,)
        return float(self._known[name].index(label))

    def are_listed(self, names: Sequence[str], point: Sequence[float]) -> bool:
        """Whether a point has no label that was added, whose code no simulator knows."""
        pairs = zip(names, point, strict=True)
        return all(x < self._listed[name] for name, x in pairs if name in self)

    def written(self, names: Sequence[str], point: Sequence[float]) -> dict[str, float | str]:
        """Return a point's values by name, with labels in the place of their codes."""
        pairs = zip(names, point, strict=True)
        return {name: self[name][round(x)] if name in self else x for name, x in pairs}

    def __repr__(self) -> str:
        return f"Labels({self._known})"


def same_label(text: str, labels: Sequence[str]) -> str | None:
    """Return the one of `labels` that `text` is: as written, or else in any letter case.

    A spreadsheet may also have written "01" as 1, taken off an apostrophe, or changed a space.
    """
    if text in labels:
        return text
    alike = [label for label in labels if _loose(label) == _loose(text)]
    return alike[0] if len(alike) == 1 else None


def _loose(label: str) -> str | float:
    if DECIMAL.fullmatch(label):
        return float(label)
    return " ".join(unicodedata.normalize("NFKC", label).strip("'").casefold().split())
