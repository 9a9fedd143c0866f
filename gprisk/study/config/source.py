"""A study file as its author sees it: a place on the disk, and lines that an error can name."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.config.keys.patterns import UnfitKey
from gprisk.study.config.keys.section import Misfit
from gprisk.study.expressions.derived import DerivedError
from gprisk.study.expressions.tokens import ExpressionError


@dataclass(frozen=True)
class Source:
    """The path and the text of a study file."""

    path: Path
    text: str

    def beside(self, name: str) -> Path:
        """Return a path that the file gives, which is relative to the file."""
        written, windows = self.path.parent / name, self.path.parent / name.replace("\\", "/")
        try:
            return windows if windows.exists() and not written.exists() else written
        except (OSError, ValueError):
            return written

    def error(self, keys: tuple[str, ...], cause: str) -> InputError:
        """Return an error that names the file, the keys, and the line of the last that it holds."""
        text, position = self.text, None
        if keys[:1] == ("inputs",) and keys[1:] and keys[1] not in text:  # an array's element
            keys = "inputs", keys[1].rpartition("[")[0] or keys[1], *keys[2:]
        for key in keys:
            pattern = rf"""(?m)^[^#\n]*?(?<![\w-])(["']?{re.escape(key)}["']?)\s*[]=.]"""
            start = 0 if position is None else text.rfind("\n", 0, position) + 1
            found = re.compile(pattern).search(text, start)
            position = found.start(1) if found else position
        line = "" if position is None else f", line {text.count(chr(10), 0, position) + 1}"
        return InputError(f"{self.path}{line}, {'.'.join(keys)}: {cause}")

    @contextmanager
    def blaming(self, *keys: str) -> Iterator[None]:
        """Name these keys in any mistake that the library finds."""
        try:
            yield
        except InputError as error:
            raise self.error(keys, str(error)) from None

    @contextmanager
    def placing(self, *keys: str) -> Iterator[None]:
        """Give its place, under these keys, to a mistake in an entry or an expression."""
        try:
            yield
        except Misfit as error:
            raise self.error((*keys, *error.keys), str(error)) from None
        except UnfitKey as error:
            raise self.error((*keys, *filter(None, [error.key])), str(error)) from None
        except DerivedError as error:
            raise self.error((*keys, error.name), str(error)) from None
        except ExpressionError as error:
            raise self.error(keys, str(error)) from None
