"""Where people wait: each job beside the first release's, or beside a smaller one of its kind.

It needs git and the project's history, and ngspice for the part "step".
"""

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import header, options, row

ROOT = Path(__file__).parents[1]
RELEASE = "64e1e3e"

PARTS = {  # each one's label, its job, and the job that it is set against, if not the release's
    "risk": ("`fit` and `failure_risk`, 50 runs, D = 6", "fit_and_risk", None),
    "step": ("a step of the bandgap's study, at 80 runs", "bandgap_step", None),
    "borehole": ("a fit of 5,000 runs of `borehole`", "large_fit borehole", None),
    "rough": ("a fit of 5,000 runs of `rough`", "large_fit rough", None),
    "specs": ("`assess` with 50 specs, against 5", "many_specs 50", "many_specs 5"),
    "suggest": ("`suggest -n 200`, against `-n 50`", "suggest 200", "suggest 50"),
    "median": ("a mixture's median, against its mean", "prediction median", "prediction mean"),
    "interval": ("its interval, against its mean", "prediction interval", "prediction mean"),
}


def measured(source: Path, job: str, seed: int) -> dict[str, float]:
    """Run a job with the package that is in the folder `source`."""
    name, *arguments = job.split()
    command = [sys.executable, ROOT / "benchmarks/timed_jobs.py", name, str(seed), *arguments]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), str(ROOT)])}
    return json.loads(
        subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    )


def summary(figures: list[dict[str, float]]) -> str:
    seconds = statistics.median(each["seconds"] for each in figures)
    errors = [each["error"] for each in figures if "error" in each]
    return f"{seconds:.3g} s" + (f" ({statistics.median(errors):.1e})" if errors else "")


def main() -> None:
    given = options(__doc__, parts=list(PARTS), first=1000, seeds=3)
    header("work", "time", "the other's time", "time over the other's: median, worst")
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE, "gprisk"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        for label, job, rival in map(PARTS.__getitem__, given.parts):
            other = (ROOT, rival) if rival else (Path(folder), job)
            seeds = range(given.first, given.first + given.seeds)
            pairs = [(measured(ROOT, job, seed), measured(*other, seed)) for seed in seeds]
            ratios = [ours["seconds"] / theirs["seconds"] for ours, theirs in pairs]
            times = (summary(list(each)) for each in zip(*pairs, strict=True))
            row(label, *times, f"{statistics.median(ratios):.2g}, {max(ratios):.2g}")


if __name__ == "__main__":
    main()
