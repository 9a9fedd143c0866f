"""The words of an expression, and mistakes that name their place in it."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Literal, NamedTuple

MOST_CHARACTERS, MOST_DEPTH = 4000, 40
"""The limits on an expression's length, and on how deeply its parts are nested."""

SHOWN = 30
"""A message quotes so many characters on each side of a mistake."""

TOKEN = re.compile(
    r"(?P<number>([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?)(?P<clinging>[\w.]*)"
    r"|(?P<name>[^\W\d]\w*(\[\s*([0-9]+|\*)\s*\])?)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<sign>\*\*|[-+*/^(),])"
)
TYPESET = str.maketrans("−×·÷", "-**/")
"""The signs that a formula has when it is pasted from a document."""

ADVICE = {
    "`": "this backtick encloses no name. Write a name between two, as in `v(out)`.",
    "[": "an index is a whole number, as in ax[3]. Group terms with round brackets.",
    "&": 'write "and" to combine specs, under [system].',
    "|": 'write "or" to combine specs under [system], or abs(x) for a magnitude.',
    **dict.fromkeys("<>=", "there are no comparisons. Give limits under [specs]."),
}


class Token(NamedTuple):
    """One word or sign. `at` counts the characters before it."""

    kind: Literal["number", "name", "quoted", "sign", "end"]
    text: str
    at: int

    def __str__(self) -> str:
        return "the end" if self.kind == "end" else f'"{self.text}"'


class ExpressionError(ValueError):
    """A mistake in the expression `text`, after `at` of its characters."""

    def __init__(self, text: str, at: int, cause: str) -> None:
        start, end = max(at - SHOWN, 0), at + SHOWN
        excerpt = "…" * bool(start) + re.sub(r"\s", " ", text[start:end]) + "…" * (end < len(text))
        super().__init__(f'at character {at + 1} of "{excerpt}": {cause}')


class Cursor:
    """Walks along the tokens of a text, for a parser. `next` is the one that is not yet taken."""

    def __init__(self, text: str) -> None:
        if len(text) > MOST_CHARACTERS:
            raise ExpressionError(
                text,
                MOST_CHARACTERS,
                f"it is longer than {MOST_CHARACTERS:,} characters. Shorten it, with a pattern "
                "such as `v_*` or with parts that have their own names.",
            )
        self.text, self._tokens, self._depth = text, _tokens(text), 0
        self.next = next(self._tokens)

    def take(self) -> Token:
        token, self.next = self.next, next(self._tokens, self.next)
        return token

    def accept(self, *words: str) -> Token | None:
        """Take the next token if it is one of these signs, or of these words in any letter case."""
        is_wanted = self.next.kind != "quoted" and self.next.text.lower() in words
        return self.take() if is_wanted else None

    def close(self, opening: Token, advice: str) -> None:
        """Take the bracket that closes this one. `advice` is for a token that is in its way."""
        if self.next.kind == "end":
            raise self.error(opening, 'this bracket is not closed. Add ")".')
        if not self.accept(")"):
            raise self.error(self.next, f"{self.next} cannot follow here. {advice}")

    def finish(self, advice: str) -> None:
        """Refuse whatever follows a whole expression."""
        if closing := self.accept(")"):
            raise self.error(closing, 'this bracket closes nothing. Remove it, or add "(".')
        if self.next.kind != "end":
            raise self.error(self.next, f"{self.next} cannot follow here. {advice}")

    @contextmanager
    def deeper(self) -> Iterator[None]:
        """Enter a nested part."""
        self._depth += 1
        if self._depth > MOST_DEPTH:
            raise self.error(self.next, f"it is nested over {MOST_DEPTH} deep. Simplify it.")
        yield
        self._depth -= 1

    def error(self, token: Token, cause: str) -> ExpressionError:
        return ExpressionError(self.text, token.at, cause)


def _tokens(text: str) -> Iterator[Token]:
    plain, at = text.translate(TYPESET), 0
    while (at := len(plain) - len(plain[at:].lstrip())) < len(plain):
        match = TOKEN.match(plain, at)
        if match is None:
            usual = f"{text[at]!r} has no meaning here. Put a name that holds it in backticks."
            raise ExpressionError(text, at, ADVICE.get(text[at], usual))
        if match["clinging"]:
            raise ExpressionError(
                text,
                at,
                f'"{match[0]}" is neither a number nor a name. Write a number as in 5e-12, a '
                "product with *, and a name that starts with a digit in backticks.",
            )
        if match["quoted"]:
            yield Token("quoted", text[at + 1 : match.end() - 1], at)
        elif match["name"]:
            yield Token("name", re.sub(r"\s", "", match[0]), at)
        else:
            yield Token("number" if match["number"] else "sign", match[0], at)
        at = match.end()
    yield Token("end", "", len(text))
