"""The commands, and the exit statuses: 0 done, 2 bad input, 3 risk too high, 1 anything else."""

import atexit
import gc
import io
import os
import sys
from collections import Counter
from typing import Any

import typer
from typer.core import TyperCommand

from gprisk.cli import analysing, hardware, running, starting
from gprisk.cli.terminal import plain_warnings, tell
from gprisk.errors import InputError


class Command(TyperCommand):
    """A command that refuses a repeated option, unless it can use all of its values."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        given = Counter(self.make_parser(ctx).parse_args(args=list(args))[2])
        for option, count in given.items():
            if count > 1 and not (option.multiple or getattr(option, "is_flag", False)):
                raise InputError(
                    f"{option.opts[0]} is given {count} times, and {ctx.info_name} takes only "
                    "one value for it. Give it once."
                )
        return super().parse_args(ctx, args)


app = typer.Typer(
    help="The distribution of a failure risk from a few runs of a simulator.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    starting.example,
    starting.init,
    analysing.assess,
    analysing.optimize,
    analysing.curve,
    analysing.sensitivity,
    running.suggest,
    running.check,
    running.run,
    running.export,
    hardware.check_device,
):
    app.command(cls=Command)(command)


def main(arguments: list[str] | None = None) -> None:
    """Run the command line, and turn each error into a message and an exit status."""
    if arguments is None:
        # Importing torch makes a million objects that live for ever. Collecting among them, and
        # again at the exit, would take a quarter of a short command's time.
        gc.set_threshold(500_000)
        atexit.register(gc.freeze)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with plain_warnings():
            app(arguments, prog_name="gprisk", obj=sys.argv[1:] if arguments is None else arguments)
    except InputError as error:
        tell(f"error: {error}")
        sys.exit(2)
    except Exception as error:
        if os.environ.get("GPRISK_TRACEBACK"):
            raise
        tell(f"error: {type(error).__name__}: {error}. Set GPRISK_TRACEBACK=1 to see where.")
        sys.exit(1)
