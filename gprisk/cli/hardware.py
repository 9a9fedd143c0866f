"""The command that checks a GPU."""

from typing import Annotated

import typer
from typer import Option

from gprisk.cli import options
from gprisk.numerics.progress import reported


def check_device(
    device: Annotated[str, Option(metavar="NAME", help="The device to check.")] = "cuda",
    runs: Annotated[
        int, Option(metavar="N", min=16, max=10**6, help="The number of runs to fit.")
    ] = 500,
    samples: Annotated[
        int, Option(metavar="N", min=2**10, max=2**30, help="The number of points in the sweep.")
    ] = 2**20,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Check a GPU's results against the CPU's, and time both. Exit with 1 if they differ."""
    from gprisk.report import as_json, text
    from gprisk.study.commands import check_device as job

    with reported("Comparing") as progress:
        result = job.check_device(device, runs, samples, seed, progress)
    print(as_json.dumps(as_json.device_record(result)) if json else text.device_text(result))
    if not result.agrees:
        raise typer.Exit(1)
