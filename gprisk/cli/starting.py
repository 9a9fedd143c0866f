"""Commands that start a study."""

import shlex
from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

from gprisk.cli.terminal import tell
from gprisk.errors import InputError


def init(
    runs: Annotated[Path, Argument(metavar="RUNS", help="A table with one run on each row.")],
    results: Annotated[
        Path | None, Argument(metavar="[OUTPUTS]", help="The outputs, if they have their own file.")
    ] = None,
    outputs: Annotated[
        list[str] | None,
        Option("--output", metavar="NAME", help="A column that is an output; repeat for more."),
    ] = None,
    to: Annotated[
        Path | None, Option(metavar="FILE", help="Write the draft here, not to standard output.")
    ] = None,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The sheet of a workbook.")] = None,
    decimal: Annotated[
        Literal[".", ","] | None, Option(help="The decimal mark, if it is in doubt.")
    ] = None,
    spice_suffixes: Annotated[
        bool, Option("--spice-suffixes", help="Read 5p and 1meg as SPICE does: M is milli.")
    ] = False,
    cadence_suffixes: Annotated[
        bool, Option("--cadence-suffixes", help="Read 5p and 1M as Cadence does: M is mega.")
    ] = False,
) -> None:
    """Draft a study file from a table of runs."""
    from gprisk.study.commands.init import draft_from
    from gprisk.study.tables import TableOptions
    from gprisk.study.tables.files import write_new

    if spice_suffixes and cadence_suffixes:
        raise InputError(
            "M is milli under --spice-suffixes, and mega under --cadence-suffixes. Give the one "
            "for the tool that wrote the table."
        )
    paths = [runs] if results is None else [runs, results]
    options = TableOptions(decimal, spice_suffixes, sheet, cadence_suffixes)
    text, ledger = draft_from(paths, outputs or [], options, to)
    for sentence in ledger.sentences():
        tell(sentence)
    if to is None:
        print(text, end="")
    else:
        write_new(to, text)
    tell(f"Check the laws and fill in the limits, then run: gprisk assess {to or 'STUDY.toml'}")


def example(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where to write it.")] = Path(
        "example"
    ),
    name: Annotated[
        Literal["opamp", "sram", "mirror", "sizing"], Option(help="Which circuit.")
    ] = "opamp",
) -> None:
    """Write an example study, with its runs and its netlist, to a folder."""
    from gprisk.study.commands.example import EXAMPLES, write_example

    study, table = (shlex.quote(str(x)) for x in (write_example(name, folder), folder / "runs.csv"))
    if EXAMPLES[name] == "assess":
        tell(f"Now run: gprisk assess {study}")
    else:
        tell(f"Now run: gprisk run {study}")
        command = "optimize" if name == "sizing" else "assess"
        tell(f"Or, without ngspice: gprisk {command} {study} --runs {table}")
