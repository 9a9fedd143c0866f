"""Run the examples of the manual, and bring the output and the pictures that it shows up to date.

    python -m tools.examples                  # every page
    python -m tools.examples docs/curves.md

A page's fenced blocks are taken in order, in one new folder and one namespace:

- A block with `title="NAME"` is written to that file.
- A `python` block is run. A `text` block straight after it is what it prints.
- In a `console` block, each line after `$` is a `gprisk` command, a `cd` or `make demo`, followed
  by what it prints. A line of three dots stands for any lines that are left out.
- Other blocks, such as `sh`, are not run.

If the page shows images/NAME.png, that is replaced by the NAME.png that an example saves, or by the
top of its NAME.html. A command in an `sh` block that writes such a file is run for that purpose.
tests/test_docs.py fails if a page's output is out of date.
"""

import argparse
import io
import os
import re
import shlex
import shutil
import sys
from collections.abc import Iterator
from contextlib import chdir, redirect_stderr, redirect_stdout, suppress
from decimal import Decimal
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple
from unittest.mock import patch

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]

BLOCK = re.compile(
    r'^```(?P<language>\w+)(?: title="(?P<file>[^"]+)")?\n(?P<code>.*?)^```\n'
    r"(?:\n```text\n(?P<output>.*?)^```\n)?",
    re.DOTALL | re.MULTILINE,
)
COMMAND = re.compile(r"^\$ (?P<line>.*)\n(?P<output>(?:(?!\$ ).*\n)*)", re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
DRAWING = re.compile(r"^gprisk .* --(?:plot|report) (?P<name>\w+)\.(?:png|html)$", re.MULTILINE)
GAP = "..."

TOLERANCE = Decimal("0.05")
"""Another processor rounds otherwise, and a fit amplifies that. So a figure may move by this share,
or by one in its last digit."""


class Output(NamedTuple):
    """What a page shows for an example, where that stands in the page, and what was printed."""

    shown: str
    span: tuple[int, int]
    printed: str

    @property
    def fresh(self) -> str:
        """What the page should show: the same excerpt, or everything if its words have changed."""
        lines = _excerpt(self.shown.splitlines(), self.printed.splitlines())
        return self.printed if lines is None else "".join(f"{line}\n" for line in lines)

    @property
    def agrees(self) -> bool:
        """Whether the page has the words that were printed, and nearly the figures."""
        fresh = self.fresh
        return _words(self.shown) == _words(fresh) and all(
            map(_close, _figures(self.shown), _figures(fresh))
        )


def _close(shown: Decimal, printed: Decimal) -> bool:
    last_digit = Decimal(1).scaleb(int(shown.as_tuple().exponent))
    return abs(shown - printed) <= max(TOLERANCE * abs(shown), last_digit)


def _words(text: str) -> list[list[str]]:
    return [between.split() for between in NUMBER.split(text)]


def _figures(text: str) -> list[Decimal]:
    return [Decimal(number.replace(",", "")) for number in NUMBER.findall(text)]


def _excerpt(shown: list[str], printed: list[str]) -> list[str] | None:
    """Return the printed lines that have the words of those shown, with the same gaps."""
    if shown[:1] == [GAP]:
        rests = (_excerpt(shown[1:], printed[at:]) for at in range(len(printed) + 1))
        return next(([GAP, *rest] for rest in rests if rest is not None), None)
    if not shown or not printed:
        return [] if shown == printed else None
    rest = _excerpt(shown[1:], printed[1:]) if _words(shown[0]) == _words(printed[0]) else None
    return None if rest is None else [printed[0], *rest]


def run_examples(page: Path) -> Iterator[Output]:
    """Run a page's examples in the current folder, and yield each output that the page shows."""
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "example"}
    for block in BLOCK.finditer(text):
        if block["file"]:
            Path(block["file"]).write_text(block["code"], encoding="utf-8")
        elif block["language"] == "python":
            with redirect_stdout(io.StringIO()) as printed:
                above = "\n" * text.count("\n", 0, block.start("code"))  # for true line numbers
                exec(compile(above + block["code"], str(page), "exec"), namespace)
            if block["output"] is not None:
                yield Output(block["output"], block.span("output"), printed.getvalue())
        elif block["language"] == "console":
            for command in COMMAND.finditer(text, *block.span("code")):
                yield Output(command["output"], command.span("output"), _run(command["line"]))


def _run(line: str) -> str:
    """Run a command line in this process, and return both of its streams as a terminal would."""
    from gprisk.cli import main

    # As in an activated environment, a simulator's `python3` is this Python.
    path = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    with (
        patch.dict(os.environ, PATH=path),
        redirect_stdout(io.StringIO()) as printed,
        redirect_stderr(printed),
        suppress(SystemExit),
    ):
        match shlex.split(line, comments=True):
            case ["cd", folder]:
                os.chdir(folder)
            case ["gprisk", *arguments]:
                main(arguments)
            case ["make", "demo"]:
                main(["assess", str(ROOT / "examples/opamp/opamp.toml")])
            case _:
                raise ValueError(f'"{line}" cannot be run as an example. Put it in an sh block.')
    return printed.getvalue()


def _screenshot(html: Path) -> bytes:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 860, "height": 860})
        tab.goto(html.as_uri())
        return tab.screenshot()


def _keep_picture(made: Path, picture: Path) -> None:
    """Save a plot, or the top of a web page, with few colours so that the file is small."""
    from PIL import Image

    with Image.open(io.BytesIO(_screenshot(made)) if made.suffix == ".html" else made) as image:
        image.convert("RGB").quantize(128, Image.Quantize.MAXCOVERAGE).save(picture, optimize=True)


def refresh(page: Path) -> None:
    """Rewrite a page's outputs and pictures."""
    text = page.read_text(encoding="utf-8")
    with TemporaryDirectory() as folder, chdir(folder):
        for output in reversed(list(run_examples(page))):
            if not output.agrees:
                line = text.count("\n", 0, output.span[0]) + 1
                print(f"{page.name}, line {line}: the output has changed. Check the text about it.")
            text = text[: output.span[0]] + output.fresh + text[output.span[1] :]
        for command in DRAWING.finditer(text):
            if f"](images/{command['name']}.png)" in text:
                _run(command[0])
        for made in Path(folder).rglob("*"):
            if made.suffix in (".png", ".html") and f"](images/{made.stem}.png)" in text:
                _keep_picture(made, page.parent / "images" / f"{made.stem}.png")
    page.write_text(text, encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("pages", type=Path, nargs="*", default=PAGES)
    for page in parser.parse_args().pages:
        refresh(page.resolve())


if __name__ == "__main__":
    main()
