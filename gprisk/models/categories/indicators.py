"""The indicator columns that stand for the levels of each category.

A category's own column comes to mark any level that the runs lack, and one column for each of its
levels is appended. So the first D columns keep their places, and nothing that follows can take the
levels' codes for an order.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from gprisk.errors import InputError

MOST_LEVELS = 200
SAME_LEVEL = 1e-6
"""A value within this share of a level's code is that level: a float32 may have rounded it."""


class Category(NamedTuple):
    """One input without an order."""

    column: int
    name: int | str  # its index, if the inputs have no names
    labels: tuple[str, ...] | None = None  # what its codes stand for, if it is text
    levels: tuple[float, ...] = ()  # the codes that the runs have

    @property
    def written(self) -> list[float | str]:
        """The levels as the user wrote them."""
        return [x if self.labels is None else self.labels[round(x)] for x in self.levels]


@dataclass(frozen=True)
class Categories:
    """The categories among a model's `inputs`, which is their number. Without any it is false."""

    each: tuple[Category, ...] = ()
    inputs: int = 0

    @classmethod
    def from_record(cls, record: Mapping[str, Any] | None) -> Self:
        """Undo `dataclasses.asdict`, after a way through JSON."""
        if not record:
            return cls()
        each = (Category(at, name, x and tuple(x), tuple(y)) for at, name, x, y in record["each"])
        return cls(tuple(each), record["inputs"])

    def __bool__(self) -> bool:
        return bool(self.each)

    def of_runs(self, X: Tensor) -> Self:
        """Return the categories with the levels of `... x n x D` runs."""
        return replace(self, each=tuple(_with_levels(x, X[..., x.column]) for x in self.each))

    def places(self) -> Iterator[tuple[Category, slice]]:
        """Yield each category, with the columns of its levels."""
        start = self.inputs
        for category in self.each:
            yield category, slice(start, start := start + len(category.levels))

    @property
    def columns(self) -> list[int]:
        """All the columns that are indicators."""
        added = sum(len(category.levels) for category in self.each)
        return [*(x.column for x in self.each), *range(self.inputs, self.inputs + added)]

    def owners(self, width: int) -> tuple[int, ...]:
        """Return the input that each of `width` columns belongs to. Later ones are new inputs."""
        own = [*range(self.inputs), *(x.column for x in self.each for _ in x.levels)]
        return (*own, *range(self.inputs, self.inputs + width - len(own)))

    def __call__(self, points: Tensor) -> Tensor:
        """Give `... x D` points their indicators. Wider points have them already."""
        if not self.each or points.shape[-1] > self.inputs:
            return points
        unseen, added = {}, []
        for category in self.each:
            codes, levels = points[..., category.column, None], points.new_tensor(category.levels)
            gaps = (codes - levels).abs()
            is_near = gaps <= SAME_LEVEL * levels.abs()
            added.append((is_near & (gaps == gaps.amin(-1, keepdim=True))).to(points.dtype))
            unseen[category.column] = 1 - added[-1].sum(-1) + 0 * codes[..., 0]  # keeps NaN
        found = torch.cat([points, *added], -1)
        for column, marks in unseen.items():
            found[..., column] = marks
        return found

    def check_known(self, points: Tensor) -> None:
        """Refuse new runs, with their indicators, at levels that the kernel has no place for."""
        for category in (x for x in self.each if points[..., x.column].any()):
            raise InputError(
                f"X has a level of input {category.name!r} that the model's first runs lacked. "
                "Fit the model anew to all the runs."
            )

    def coded(self, points: Tensor) -> Tensor:
        """Undo the call, for points at known levels."""
        if not self.each:
            return points
        columns = list(points[..., : self.inputs].unbind(-1))
        for category, place in self.places():
            columns[category.column] = points[..., place] @ points.new_tensor(category.levels)
        return torch.stack(columns, -1)


def _with_levels(category: Category, codes: Tensor) -> Category:
    levels: Sequence[float] = codes[codes.isfinite()].unique().tolist()
    if len(levels) > MOST_LEVELS:
        raise InputError(
            f"categories: input {category.name!r} has {len(levels):,} levels, and a fit takes at "
            f"most {MOST_LEVELS}. If it only names the runs, leave it out."
        )
    if category.labels is not None and not set(levels) <= set(range(len(category.labels))):
        raise InputError(
            f"categories: input {category.name!r} has {len(category.labels)} labels, and X has "
            f"other codes for it than 0 to {len(category.labels) - 1}. Give each label's place."
        )
    return category._replace(levels=tuple(levels))
