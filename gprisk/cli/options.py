"""Arguments and options that mean the same in every command."""

from pathlib import Path
from typing import Annotated

import typer


def _count(text: str) -> int:
    """Read a count, which may be written as 1e6."""
    try:
        if float(text).is_integer() and float(text) >= 1:
            return int(float(text))
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a count. Give one such as 100000 or 1e6.")


def _probability(text: str) -> float:
    try:
        if 0 < float(text) < 1:
            return float(text)
    except ValueError:
        pass
    raise typer.BadParameter(f"{text!r} is not a number between 0 and 1. For 5%, write 0.05.")


Study = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file, in TOML.")]
Runs = Annotated[
    Path | None, typer.Option(metavar="FILE", help="A table to use in place of the study's.")
]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object in place of the text.")]
Samples = Annotated[
    int | None,
    typer.Option(
        metavar="N", parser=_count, help="Points to sample. By default, as many as are needed."
    ),
]
Seed = Annotated[
    int, typer.Option(metavar="N", min=0, max=2**32 - 1, help="The seed of all random draws.")
]
Device = Annotated[str, typer.Option(metavar="NAME", help="Where to compute: cpu, cuda, cuda:1...")]
MaxRisk = Annotated[
    float | None,
    typer.Option(
        metavar="P",
        parser=_probability,
        help="Exit with status 3 if the upper end of the risk's 90% interval exceeds P.",
    ),
]
