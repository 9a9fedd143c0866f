"""`gprisk init`."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from gprisk.report.terminal import printable


def init(
    runs: Annotated[Path, typer.Argument(metavar="RUNS", help="A table with a row for each run.")],
    output: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME", help="A column that is an output; repeat it. By default, a guess."
        ),
    ] = None,
    study: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The file to write. By default, RUNS ending in .toml."),
    ] = None,
) -> None:
    """Draft a study file from a table of runs."""
    from gprisk.study.draft import write_draft

    study = study or runs.parent / f"{runs.stem}.toml"
    inputs, outputs = write_draft(runs, study, output or ())
    for line in (
        f"Wrote {study}.",
        f"Inputs:  {', '.join(inputs)}",
        f"Outputs: {', '.join(outputs)}" + ("" if output else " (a guess; --output names them)"),
        f"Check its laws and fill in its limits, then run: gprisk assess {shlex.quote(str(study))}",
    ):
        print(printable(line))
