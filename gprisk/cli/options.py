"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

StudyPath = Annotated[Path, Argument(metavar="STUDY", help="The study file (TOML).")]
Runs = Annotated[
    Path | None, Option(metavar="FILE", help="A table of runs, in place of the study's.")
]
Json = Annotated[bool, Option("--json", help="Print one JSON object in place of the text.")]
Samples = Annotated[
    int | None,
    Option(
        min=1,
        max=2**30,
        metavar="N",
        help="Points to integrate over. By default, as many as the interval needs.",
    ),
]
Seed = Annotated[int, Option(min=0, metavar="N", help="The seed of all random numbers.")]
Device = Annotated[str | None, Option(metavar="NAME", help="Where to compute: cpu or cuda.")]
MaxRisk = Annotated[
    float | None,
    Option(
        min=0,
        max=1,
        metavar="P",
        help="Exit with status 3 if the 90% interval's upper end exceeds P, such as 0.01.",
    ),
]
Report = Annotated[
    Path | None, Option(metavar="FILE.html", help="Also write a self-contained page to hand over.")
]
Plot = Annotated[Path | None, Option(metavar="FILE", help="Also write plots: .png, .svg or .pdf.")]
Scheduler = Annotated[
    str | None, Option(metavar="ADDRESS", help="Share out the work through this Dask scheduler.")
]
CostRatio = Annotated[
    float | None,
    Option(
        min=1e-9,
        max=1e9,
        metavar="R",
        help="Show the risk to act on, if one set too low costs R times one set too high.",
    ),
]
WantedYield = Annotated[
    float | None,
    Option(
        "--limits-for",
        min=1e-12,
        max=1 - 1e-12,
        metavar="YIELD",
        help="Show the limits at which each spec has this yield, such as 0.999.",
    ),
]
