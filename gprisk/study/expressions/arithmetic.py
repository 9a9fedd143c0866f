"""Arithmetic on named numbers, such as "20 * log10(vout / vin)". Python never runs the text."""

import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

from gprisk.errors import way_out
from gprisk.study.expressions.tokens import Cursor, ExpressionError, Token

CONSTANTS = {"pi": math.pi}
"""What these names mean, unless they are in backticks or the user has given them a meaning."""


class Operation(NamedTuple):
    """A sign or a function. It takes `arity` numbers, or any number of them if that is None."""

    name: str
    function: Callable[..., float]
    arity: int | None


_OF_ONE = "sqrt exp log log10 log2 sin cos tan asin acos atan sinh cosh tanh degrees radians"
FUNCTIONS = {
    each.name: each
    for each in (
        Operation("abs", abs, 1),
        Operation("min", lambda *x: min(x), None),
        Operation("max", lambda *x: max(x), None),
        Operation("sum", lambda *x: math.fsum(x), None),
        Operation("mean", lambda *x: math.fsum(x) / len(x), None),
        Operation("hypot", math.hypot, None),
        Operation("ln", math.log, 1),
        *(Operation(name, getattr(math, name), 1) for name in _OF_ONE.split()),
        Operation("atan2", math.atan2, 2),
    )
}
SIGNS = {
    "+": Operation("+", operator.add, 2),
    "-": Operation("-", operator.sub, 2),
    "*": Operation("*", operator.mul, 2),
    "/": Operation("/", operator.truediv, 2),
    "^": Operation("^", math.pow, 2),
    "**": Operation("^", math.pow, 2),
}
NEGATION = Operation("-", operator.neg, 1)

BETWEEN = "Put + - * / or ^ between two terms, and a name with spaces in backticks."


class Operand(NamedTuple):
    """A name in an expression.

    It `may_be_many` numbers if it is a whole argument of a function such as `max`.
    """

    name: str
    at: int
    may_be_many: bool = False


class Apply(NamedTuple):
    """The step that applies an operation to the last `arity` results."""

    operation: Operation
    arity: int


class NoValue(ArithmeticError):
    """An operation has no finite result. The message shows it, with its numbers."""


@dataclass(frozen=True)
class Expression:
    """A parsed expression. Its `steps` are in postfix order, so no length makes them recurse."""

    text: str
    steps: tuple[float | Operand | Apply, ...]
    constants: tuple[Operand, ...]  # the names that were read as numbers

    @classmethod
    def parse(cls, text: str, taken: Collection[str] = ()) -> Self:
        """Return the expression in `text`, or raise an `ExpressionError`.

        No name that is `taken` is read as a constant.
        """
        parser = _Parser(Cursor(text), taken)
        parser.sum()
        parser.cursor.finish(BETWEEN)
        return cls(text, tuple(parser.steps), tuple(parser.constants))

    @property
    def operands(self) -> list[Operand]:
        return [step for step in self.steps if isinstance(step, Operand)]

    def error(self, operand: Operand, cause: str) -> ExpressionError:
        return ExpressionError(self.text, operand.at, cause)

    def value(self, numbers: Mapping[str, Sequence[float]]) -> float:
        """Return its value, given the one or many `numbers` that each name stands for.

        It is NaN if any of those is. An operation outside its domain raises `NoValue`.
        """
        results: list[Sequence[float]] = []
        for step in self.steps:
            if isinstance(step, Operand):
                results.append(numbers[step.name])
                if not all(map(math.isfinite, results[-1])):
                    return math.nan
            elif isinstance(step, Apply):
                arguments = [x for result in results[-step.arity :] for x in result]
                results[-step.arity :] = [[_applied(step.operation, arguments)]]
            else:
                results.append([step])
        return results[0][0]


def _applied(operation: Operation, arguments: Sequence[float]) -> float:
    try:
        result = operation.function(*arguments)
    except (ArithmeticError, ValueError):
        result = math.nan
    if math.isfinite(result):
        return result
    shown = [f"{x:g}" for x in arguments[:4]]
    if operation.name in FUNCTIONS:
        raise NoValue(f"{operation.name}({', '.join(shown)})")
    raise NoValue(f" {operation.name} ".join(f"({x})" if x[0] == "-" else x for x in shown))


class _Parser:
    """Recursive descent with the usual precedence: -2^2 is -4, and 2^3^2 is 512."""

    def __init__(self, cursor: Cursor, taken: Collection[str]) -> None:
        self.cursor, self.taken = cursor, taken
        self.constants: list[Operand] = []
        self.steps: list[float | Operand | Apply] = []

    def sum(self) -> None:
        self._chain(self._product, "+", "-")

    def _product(self) -> None:
        self._chain(self._signed, "*", "/")

    def _chain(self, part: Callable[[], None], *signs: str) -> None:
        part()
        while sign := self.cursor.accept(*signs):
            part()
            self.steps.append(Apply(SIGNS[sign.text], 2))

    def _signed(self) -> None:
        with self.cursor.deeper():
            if sign := self.cursor.accept("+", "-"):
                self._signed()
                self.steps += [Apply(NEGATION, 1)] * (sign.text == "-")
                return
            self._term()
            if sign := self.cursor.accept("^", "**"):
                self._signed()
                self.steps.append(Apply(SIGNS[sign.text], 2))

    def _term(self) -> None:
        cursor = self.cursor
        if opening := cursor.accept("("):
            self.sum()
            return cursor.close(opening, BETWEEN)
        token = cursor.take()
        if token.kind == "number":
            if math.isinf(float(token.text)):
                raise cursor.error(token, f"{token} is too large a number. Check it.")
            self.steps.append(float(token.text))
        elif token.kind == "name" and (opening := cursor.accept("(")):
            self._call(token, opening)
        elif token.kind == "name" and token.text in CONSTANTS and token.text not in self.taken:
            self.steps.append(CONSTANTS[token.text])
            self.constants.append(Operand(token.text, token.at))
        elif token.kind in ("name", "quoted"):
            self.steps.append(Operand(token.text, token.at))
        else:
            raise cursor.error(
                token,
                f'a number, a name or "(" is needed before {token}. Add one; a pattern goes in '
                "backticks, as in max(`v_*`).",
            )

    def _call(self, name: Token, opening: Token) -> None:
        cursor, count = self.cursor, 0
        operation = FUNCTIONS.get(name.text.lower())
        if operation is None:
            raise cursor.error(
                name,
                f"{name} is not a function. {way_out(name.text, FUNCTIONS)} A name with brackets "
                "goes in backticks, as in `v(out)`.",
            )
        while not count or cursor.accept(","):
            self.sum()
            count += 1
            if operation.arity is None and isinstance(last := self.steps[-1], Operand):
                self.steps[-1] = last._replace(may_be_many=True)
        cursor.close(opening, BETWEEN)
        if operation.arity not in (None, count):
            wanted = "one argument" if operation.arity == 1 else f"{operation.arity} arguments"
            raise cursor.error(name, f"{name} has {count} here, and takes {wanted}. Correct it.")
        self.steps.append(Apply(operation, count))
