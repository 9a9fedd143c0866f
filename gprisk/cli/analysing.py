"""Commands that answer from the runs at hand. Files are read before torch is loaded."""

from pathlib import Path
from typing import TYPE_CHECKING

import typer

from gprisk.cli import options
from gprisk.cli.terminal import progress_bar, tell

if TYPE_CHECKING:
    from gprisk.study.assessment import Assessment
    from gprisk.study.fitted import FittedStudy


def assess(
    study: options.StudyPath,
    runs: options.Runs = None,
    json: options.Json = False,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    max_risk: options.MaxRisk = None,
) -> None:
    """Estimate the yield and the risk from the runs at hand, and say how sure that is."""
    fitted = load(study, runs, seed, device)
    from gprisk.study import assessment

    with progress_bar("Sampling") as progress:
        result = assessment.assess(fitted, samples, progress)
    show(result, json, max_risk)


def load(study: Path, runs: Path | None, seed: int, device: str | None) -> "FittedStudy":
    from gprisk.study.study_file import read_study

    file = read_study(study)
    found = file.all_runs(runs)
    from gprisk.study.fitted import fit_study

    return fit_study(file, found, seed, device)


def show(result: "Assessment", json: bool, max_risk: float | None) -> None:
    from gprisk.report import as_json, text

    print(
        as_json.dumps(as_json.assessment_record(result)) if json else text.assessment_text(result)
    )
    upper = result.risk.interval(0.9)[1]
    if max_risk is not None and not upper <= max_risk:
        tell(f"The interval's upper end, {upper:.3g}, exceeds --max-risk {max_risk:g}.")
        raise typer.Exit(3)
