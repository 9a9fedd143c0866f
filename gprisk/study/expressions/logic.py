"""When a system is good, as in "td and at_least(2, left, middle, right)"."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self, TypeAlias

from gprisk.study.expressions.tokens import Cursor, ExpressionError, Token

BETWEEN = 'Put "and" or "or" between two specs, and a name with spaces or signs in backticks.'
FORMS = 'Combine specs with "and", "or" and at_least(k, ...).'

Member: TypeAlias = "str | Quorum"


class Quorum(NamedTuple):
    """Good when at least `least` of the members are, or all of them if that is None."""

    least: int | None
    members: tuple[Member, ...]

    def names(self) -> Iterator[str]:
        """Yield the names at the leaves, depth first."""
        for member in self.members:
            yield from [member] if isinstance(member, str) else member.names()


class _Clause(NamedTuple):
    """A quorum as it is written. If it has a `number`, it is a call of at_least."""

    least: int | None
    parts: list["Token | _Clause"]
    number: Token | None = None


@dataclass(frozen=True)
class Condition:
    """A parsed condition, whose names may still be patterns."""

    text: str
    root: Token | _Clause

    @classmethod
    def parse(cls, text: str) -> Self:
        """Return the condition in `text`, or raise an `ExpressionError`."""
        cursor = Cursor(text)
        root = _any_of(cursor)
        cursor.finish(BETWEEN)
        return cls(text, root)

    def quorum(self, meaning: Callable[[str], Sequence[str]]) -> Quorum:
        """Return it as all of some members, with each name replaced by its `meaning`.

        That may be several names, or raise a `ValueError`. In at_least each of several counts by
        itself, and elsewhere all of them must be good.
        """
        return self._resolved(_Clause(None, [self.root]), meaning)

    def _resolved(self, clause: _Clause, meaning: Callable[[str], Sequence[str]]) -> Quorum:
        members: list[Member] = []
        for part in clause.parts:
            if isinstance(part, _Clause):
                inner = self._resolved(part, meaning)
            else:
                try:
                    inner = Quorum(None, tuple(meaning(part.text)))
                except ValueError as error:
                    raise ExpressionError(self.text, part.at, str(error)) from None
            is_counted = clause.number is not None and isinstance(part, Token)
            is_flat = inner.least is clause.least is None or len(inner.members) == 1
            members += inner.members if is_counted or is_flat else [inner]
        if clause.number is not None and not 1 <= int(clause.number.text) <= len(members):
            cause = f"at_least has {len(members)} to count. Ask for 1 to {len(members)} of them."
            raise ExpressionError(self.text, clause.number.at, cause)
        return Quorum(clause.least, tuple(members))


def _any_of(cursor: Cursor) -> Token | _Clause:
    with cursor.deeper():
        return _joined(cursor, _all_of, "or", 1)


def _all_of(cursor: Cursor) -> Token | _Clause:
    return _joined(cursor, _member, "and", None)


def _joined(
    cursor: Cursor, part: Callable[[Cursor], Token | _Clause], word: str, least: int | None
) -> Token | _Clause:
    parts = [part(cursor)]
    while cursor.accept(word):
        parts.append(part(cursor))
    return parts[0] if len(parts) == 1 else _Clause(least, parts)


def _member(cursor: Cursor) -> Token | _Clause:
    if opening := cursor.accept("("):
        inner = _any_of(cursor)
        cursor.close(opening, BETWEEN)
        return inner
    if word := cursor.accept("not"):
        raise cursor.error(word, 'there is no "not". Give the spec the limits of a good part.')
    misplaced = cursor.accept("and", "or")
    token = misplaced or cursor.take()
    if misplaced or token.kind not in ("name", "quoted"):
        raise cursor.error(token, f"the name of a spec is needed before {token}. {FORMS}")
    if token.kind == "name" and (opening := cursor.accept("(")):
        return _at_least(cursor, token, opening)
    return token


def _at_least(cursor: Cursor, name: Token, opening: Token) -> _Clause:
    if name.text.lower() != "at_least":
        raise cursor.error(
            name, f"{name} is not a function. {FORMS} A name with brackets goes in backticks."
        )
    count, parts = cursor.take(), []
    is_whole = count.kind == "number" and count.text.isdecimal()
    while is_whole and cursor.accept(","):
        parts.append(_any_of(cursor))
    if not parts:
        cause = "at_least takes a whole number, and then specs. Write at_least(2, a, b, c)."
        raise cursor.error(count, cause)
    cursor.close(opening, BETWEEN)
    return _Clause(int(count.text), parts, count)
