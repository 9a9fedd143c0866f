"""Commands that start a study."""

import os
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from gprisk.cli.terminal import tell


def init(
    runs: Annotated[Path, Argument(metavar="RUNS", help="A table with one run on each row.")],
    outputs: Annotated[
        list[str] | None,
        Option("--output", metavar="NAME", help="A column that is an output; repeat for more."),
    ] = None,
    to: Annotated[
        Path | None, Option(metavar="FILE", help="Write the draft here, not to standard output.")
    ] = None,
) -> None:
    """Draft a study file from a table of runs."""
    from gprisk.study.draft import draft_study
    from gprisk.study.files import write_new
    from gprisk.study.tables import read_table

    table = read_table(runs, outputs or ())
    written = runs if to is None or runs.is_absolute() else Path(os.path.relpath(runs, to.parent))
    text = draft_study(table, written.as_posix(), outputs or ())
    if to is None:
        print(text, end="")
    else:
        write_new(to, text)
    tell(f"Check the laws and fill in the limits, then run: gprisk assess {to or 'STUDY.toml'}")
