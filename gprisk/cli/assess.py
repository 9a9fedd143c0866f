"""`gprisk assess`."""

import typer

from gprisk.cli import options
from gprisk.cli.console import Status, progress_bar, tell


def assess(
    study: options.Study,
    runs: options.Runs = None,
    json: options.Json = False,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = "cpu",
    max_risk: options.MaxRisk = None,
) -> None:
    """Give the yield and the risk from the runs at hand."""
    from gprisk.study.definition import read_study

    definition = read_study(study)
    table = definition.read_runs(runs)
    with progress_bar("Fitting", "Sampling") as progress:
        # These load torch, so they wait until the files are known to be sound.
        from gprisk.report.record import assessment_record, to_json
        from gprisk.report.text import assessment_text
        from gprisk.study import assessment

        result = assessment.assess(
            definition, table, samples=samples, seed=seed, device=device, progress=progress
        )
    print(to_json(assessment_record(result)) if json else assessment_text(result))
    for warning in result.warnings:
        tell(f"warning: {warning}")
    highest = result.risk.interval(result.level)[1]
    if max_risk is not None and highest > max_risk:
        tell(f"The risk may be as high as {highest:.4g}, which exceeds --max-risk {max_risk:g}.")
        raise typer.Exit(Status.TOO_RISKY)
