"""Derived outputs: what the names in their expressions mean, and their values in a run."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

from gprisk.study.expressions.arithmetic import Expression, NoValue, Operand
from gprisk.study.expressions.tokens import MOST_DEPTH, ExpressionError


class DerivedError(ValueError):
    """A mistake in the expression of the derived output `name`."""

    def __init__(self, name: str, error: ExpressionError) -> None:
        super().__init__(str(error))
        self.name = name


@dataclass(frozen=True)
class Scope:
    """The names that expressions may use. Any other is taken for an output of the simulator."""

    expressions: Mapping[str, Expression]
    columns: Sequence[str]  # the inputs and the settings
    texts: Collection[str]  # those of them that are not numbers
    arrays: Mapping[str, Sequence[str]]
    known: Sequence[str] | None  # the simulator's outputs, if they have been found
    matching: Callable[[str, Sequence[str]], list[str]]  # the names that fit a pattern

    def meaning(self, owner: str, operand: Operand) -> Sequence[str]:
        """Return the names that an operand of `owner` stands for, or raise a `ValueError`.

        A pattern stands for none while no outputs are `known`.
        """
        name, names = operand.name, self._names(owner, operand.name)
        if len(names) > 1 and not operand.may_be_many:
            raise ValueError(
                f'"{name}" stands for {len(names):,} values. Name one, such as {names[0]}, or put '
                "it in min, max, sum, mean or hypot."
            )
        for text in (x for x in names if x in self.texts):
            raise ValueError(f'"{text}" is text. Use an input or a setting that is a number.')
        return names

    def _names(self, owner: str, name: str) -> Sequence[str]:
        if name in self.expressions or name in self.columns:
            return [name]
        if (array := name.removesuffix("[*]")) in self.arrays:
            return self.arrays[array]
        if elements := self.arrays.get(name.rpartition("[")[0]):
            raise ValueError(f'there is no "{name}". Choose from {elements[0]} to {elements[-1]}.')
        if "*" not in name or name in (self.known or ()):
            return [name]
        if self.known is None:
            return []
        others = [x for x in self.expressions if x != owner]
        if found := self.matching(name, self.known) or self.matching(name, others):
            return found
        raise ValueError(
            f'"{name}" matches no output. Correct it: only * is special, and inputs are never '
            "matched."
        )


class Formula(NamedTuple):
    """An expression, with the names that each of its operands stands for."""

    expression: Expression
    meanings: dict[str, Sequence[str]]


@dataclass(frozen=True)
class Derivation:
    """How a run's `outputs` follow from its `columns` and from what the simulator gave.

    `formulas` holds just the derived outputs that are needed, each after those that it uses.
    """

    columns: Sequence[str]
    outputs: Sequence[str]
    formulas: Mapping[str, Formula]

    @classmethod
    def of(cls, outputs: Sequence[str], scope: Scope) -> Self:
        """Return that of these outputs, derived or not, or raise a `DerivedError`."""
        formulas: dict[str, Formula] = {}
        for name in (name for name in outputs if name in scope.expressions):
            _add_formula([name], scope, formulas)
        return cls(scope.columns, outputs, formulas)

    @cached_property
    def measured(self) -> list[str]:
        """The outputs that a table or a simulator must give: those with specs, then operands."""
        plain = [name for name in self.outputs if name not in self.formulas]
        return list(dict.fromkeys([*plain, *(x for each in self.needs for x in each)]))

    @cached_property
    def needs(self) -> list[list[str]]:
        """For each output, the measured ones on which it rests."""
        found: dict[str, list[str]] = {name: [] for name in self.columns}
        for name, formula in self.formulas.items():
            used = (x for names in formula.meanings.values() for x in names)
            found[name] = list(dict.fromkeys(y for x in used for y in found.get(x, [x])))
        return [found[name] if name in self.formulas else [name] for name in self.outputs]

    def patterns(self) -> Iterator[tuple[str, str]]:
        """Yield each derived output that has a pattern with no outputs yet, and that pattern."""
        for name, formula in self.formulas.items():
            unmatched = (x for x, names in formula.meanings.items() if "*" in x and not names)
            yield from ((name, pattern) for pattern in unmatched)

    def blame(self, measured: str, cause: str) -> DerivedError | None:
        """Return an error at the first use of a measured output, if some expression uses it."""
        for name, (expression, meanings) in self.formulas.items():
            for operand in (x for x in expression.operands if measured in meanings[x.name]):
                return DerivedError(name, expression.error(operand, cause))
        return None

    def __call__(
        self, point: Sequence[float], readings: Mapping[str, float]
    ) -> tuple[tuple[float, ...], str]:
        """Return a run's outputs, and a message if some operation was outside its domain."""
        values, faults = {**readings, **dict(zip(self.columns, point, strict=True))}, []
        for name, (expression, meanings) in self.formulas.items():
            numbers = {
                operand: [values[x] for x in names] or [math.nan]
                for operand, names in meanings.items()
            }
            try:
                values[name] = expression.value(numbers)
            except NoValue as error:
                values[name] = math.nan
                faults.append(f'derived output "{name}" has no value, since {error} has none')
        found = (values[x] if x in self.formulas else readings[x] for x in self.outputs)
        return tuple(found), "; ".join(faults)


def _add_formula(path: list[str], scope: Scope, formulas: dict[str, Formula]) -> None:
    """Add the formula of the last name on a `path` of uses, after those that it needs."""
    name = path[-1]
    if name in formulas:
        return
    expression, meanings = scope.expressions[name], {}
    for operand in expression.operands:
        try:
            meanings[operand.name] = scope.meaning(name, operand)
            derived = [x for x in meanings[operand.name] if x in scope.expressions]
            for used in derived:
                _check_path(path, used)
        except ValueError as error:
            raise DerivedError(name, expression.error(operand, str(error))) from None
        for used in derived:
            _add_formula([*path, used], scope, formulas)
    formulas[name] = Formula(expression, meanings)


def _check_path(path: list[str], used: str) -> None:
    if used == path[-1]:
        raise ValueError(f'"{used}" is defined by itself. Give the derived output another name.')
    if used in path:
        circle = " needs ".join([*path[path.index(used) :], used])
        raise ValueError(f"it goes in a circle: {circle}. Define one of them without the others.")
    if len(path) >= MOST_DEPTH:
        raise ValueError(f"derived outputs rest on each other over {MOST_DEPTH} deep. Join some.")
