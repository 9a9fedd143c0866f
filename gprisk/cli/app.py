"""The list of commands, and how their failures become messages and exit statuses."""

import io
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from gprisk import __version__
from gprisk.cli.assess import assess
from gprisk.cli.console import Status, tell
from gprisk.cli.init import init
from gprisk.errors import InputError, ReliabilityWarning

app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (init, assess):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"gprisk {__version__}")
        raise typer.Exit


@app.callback()
def _gprisk(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    """Yield and failure risk, with error bars, from a few runs of a simulator."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Run one command, and exit with its status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)  # Commands print the result's own.
            app(arguments, prog_name="gprisk")
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(Status.BAD_INPUT)
    except Exception as error:
        if sys.flags.dev_mode:
            raise
        tell(f"error: {type(error).__name__}: {error}. For a traceback, set PYTHONDEVMODE=1.")
        sys.exit(Status.FAILED)
