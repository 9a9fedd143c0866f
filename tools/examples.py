"""Run the examples of a page of the manual, and bring their output and pictures up to date.

    python -m tools.examples docs/curves.md

A page's fenced blocks are taken in order, in one folder and one namespace:

- A block with `title="NAME"` is written to that file.
- A `python` block is run. A `text` block straight after it is what it prints.
- In a `console` block, each line after `$` is a `gprisk` command or a `cd`, followed by what it
  prints. A line of three dots stands for any lines that are left out.

A picture that an example saves replaces the one of its name in docs/images, if the page shows it.
"""

import argparse
import io
import os
import re
import shlex
import shutil
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n'
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
COMMAND = re.compile(r"^\$ (?P<line>.*)\n(?P<output>(?:(?!\$ ).*\n)*)", re.MULTILINE)
NUMBER = re.compile(r"(-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?)")

TOLERANCE = 0.05
"""Another processor rounds otherwise, and a fit amplifies that. Figures may move by this share."""


class Output(NamedTuple):
    """What a page shows for an example, where it stands in the page, and what was printed."""

    shown: str
    span: tuple[int, int]
    printed: str

    @property
    def agrees(self) -> bool:
        return _lines_agree(self.shown.splitlines(), self.printed.splitlines())


def run_examples(page: Path) -> Iterator[Output]:
    """Run a page's examples in the current folder, and yield each output that the page shows."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        if block["file"]:
            Path(block["file"]).write_text(block["code"], encoding="utf-8")
        elif block["language"] == "python":
            with redirect_stdout(io.StringIO()) as printed:
                exec(compile(block["code"], str(page), "exec"), namespace)
            if block["output"] is not None:
                yield Output(block["output"], block.span("output"), printed.getvalue())
        elif block["language"] == "console":
            for command in COMMAND.finditer(text, *block.span("code")):
                yield Output(command["output"], command.span("output"), _run(command["line"]))


def _run(line: str) -> str:
    """Run a command line in this process, and return both of its streams as a terminal would."""
    from gprisk.cli import main

    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed), suppress(SystemExit):
        match shlex.split(line):
            case ["cd", folder]:
                os.chdir(folder)
            case ["gprisk", *arguments]:
                main(arguments)
            case _:
                raise ValueError(f'"{line}" is neither cd nor gprisk. Put it in an sh block.')
    return printed.getvalue()


def _lines_agree(shown: list[str], printed: list[str]) -> bool:
    if shown[:1] == ["..."]:
        return any(_lines_agree(shown[1:], printed[at:]) for at in range(len(printed) + 1))
    if not shown or not printed:
        return shown == printed
    return _line_agrees(shown[0], printed[0]) and _lines_agree(shown[1:], printed[1:])


def _line_agrees(shown: str, printed: str) -> bool:
    ours, theirs = NUMBER.split(shown), NUMBER.split(printed)
    if [words.split() for words in ours[::2]] != [words.split() for words in theirs[::2]]:
        return False
    figures = ([float(x.replace(",", "")) for x in parts[1::2]] for parts in (ours, theirs))
    return all(abs(a - b) <= TOLERANCE * abs(a) for a, b in zip(*figures, strict=True))


def refresh(page: Path) -> None:
    """Rewrite a page's outputs and pictures. An excerpt that still agrees is left as it is."""
    text = page.read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        for output in reversed(list(run_examples(page))):
            if not (output.agrees and "..." in output.shown.splitlines()):
                text = text[: output.span[0]] + output.printed + text[output.span[1] :]
        for picture in Path(folder).rglob("*.png"):
            if f"](images/{picture.name})" in text:
                shutil.copy(picture, page.parent / "images")
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", type=Path, nargs="+")
    for page in parser.parse_args().pages:
        refresh(page.resolve())


if __name__ == "__main__":
    main()
