"""The piece that the terminal and the page are both made of."""

from collections.abc import Collection
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Block:
    """Sentences, then a table whose first row is its head, then notes on it. Any may be empty.

    `marked` holds the row and the column of each cell that the page sets off.
    """

    lines: list[str]
    rows: list[list[str]] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    marked: Collection[tuple[int, int]] = ()

    def __bool__(self) -> bool:
        return bool(self.lines or self.rows or self.notes)
