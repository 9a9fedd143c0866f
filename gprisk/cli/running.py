"""Commands that choose, make and hand out runs."""

import shlex
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from gprisk.cli import options
from gprisk.cli.cluster import connected
from gprisk.cli.delivery import Delivery
from gprisk.cli.signals import ending_as_interrupt
from gprisk.cli.terminal import tell
from gprisk.errors import InputError
from gprisk.numerics.progress import reported

if TYPE_CHECKING:
    from gprisk.report.findings import Findings
    from gprisk.study.commands.fitted import FittedStudy
    from gprisk.study.config.study_file import StudyFile


def suggest(
    study: options.StudyPath,
    count: Annotated[
        int | None,
        typer.Option(
            "-n", min=1, max=5000, metavar="N", help="How many. By default: a first design, or one."
        ),
    ] = None,
    runs: options.Runs = None,
    seed: options.Seed = 0,
    device: options.Device = None,
) -> None:
    """Print the next points to run by hand, as CSV. Add their results to your table."""
    from gprisk.study.config.study_file import read_study
    from gprisk.study.simulator.naming import named_by_records
    from gprisk.study.simulator.staleness import current_runs

    file = named_by_records(read_study(study), runs)  # a first design needs no outputs
    table = file.table_runs(runs, may_be_absent=True)
    current_runs(file, table, runs)  # for its warnings
    from gprisk.report.as_csv import csv_text
    from gprisk.study.commands.suggest import suggest_points

    print(csv_text(file.columns.header, suggest_points(file, table, count, seed, device)), end="")


def check(study: options.StudyPath, json: options.Json = False) -> None:
    """Try the simulator: run the nominal point twice, move each input, and visit each corner."""
    from gprisk.study.config.study_file import read_study
    from gprisk.study.simulator.naming import named_by_simulator, named_by_table
    from gprisk.study.simulator.setup import command_of

    try:
        with ending_as_interrupt():
            file = named_by_table(read_study(study), None)
            file = named_by_simulator(file, command_of(file)) if file.patterns else file
            command = command_of(file)
            from gprisk.report import as_json, text
            from gprisk.study.simulator.checking import check_simulator

            with reported("Running") as progress:
                result = check_simulator(file, command, progress)
    except KeyboardInterrupt:
        with suppress(OSError):  # after a hang-up there is no terminal
            tell("Stopped. No run is left going.")
        raise typer.Exit(1) from None
    print(as_json.dumps(as_json.check_record(result)) if json else text.check_text(result))
    if result.faults:
        raise typer.Exit(2)


def run(
    context: typer.Context,
    study: options.StudyPath,
    runs: options.Runs = None,
    json: options.Json = False,
    report: options.Report = None,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    max_risk: options.MaxRisk = None,
    cost_ratio: options.CostRatio = None,
    scheduler: options.Scheduler = None,
    retry: Annotated[bool, typer.Option("--retry", help="Make the failed runs again.")] = False,
    keep_runs: Annotated[
        bool,
        typer.Option("--keep-runs", help="Trust the journal's runs, though the simulator changed."),
    ] = False,
    start_over: Annotated[
        bool,
        typer.Option("--start-over", help="Set the journal's runs aside, and make new ones."),
    ] = False,
) -> None:
    """Drive the simulator until the stop rule holds. Run it again to resume."""
    from gprisk.study.config.study_file import read_study
    from gprisk.study.simulator.naming import named_by_records, named_by_simulator
    from gprisk.study.simulator.resuming import JournalCommand, OldRuns
    from gprisk.study.simulator.setup import command_of
    from gprisk.study.simulator.staleness import current_runs

    if keep_runs and start_over:
        raise InputError("--keep-runs and --start-over contradict each other. Give one of them.")
    old_runs: OldRuns = "keep" if keep_runs else "set aside" if start_over else "ask"
    delivery = Delivery(context, json, report, max_risk=max_risk)
    file = read_study(study)
    file = named_by_records(file, runs, with_journal=not start_over)
    table, command = file.table_runs(runs, may_be_absent=True), command_of(file)
    try:
        with ending_as_interrupt(), closing(file.journal()) as held:
            if file.patterns:
                file = named_by_simulator(file, command)
                command = command_of(file)
            if start_over:  # no run is set aside for a study that will be refused
                from gprisk.study.commands.run import rehearse

                rehearse(file, seed, device)
            with connected(scheduler) as cluster:
                work = JournalCommand.resumed(command, held, old_runs)
                with work.in_use(held), reported("Running") as progress:
                    from gprisk.study.commands.run import run_study

                    fitted = run_study(
                        file,
                        table,
                        work,
                        retry,
                        samples=samples,
                        seed=seed,
                        device=device,
                        cluster=cluster,
                        progress=progress,
                    )
            current_runs(file, table, runs)  # for its warnings
            delivery.deliver(_findings(fitted, samples, cost_ratio))
    except KeyboardInterrupt:
        resume = shlex.join(["gprisk", *(word for word in context.obj if word != "--start-over")])
        with suppress(OSError):  # after a hang-up there is no terminal
            tell(f"Stopped. Finished runs are in {file.journal_path}. To resume: {resume}")
            with suppress(KeyboardInterrupt):
                if so_far := _so_far(file, runs, seed, device):
                    so_far = so_far.at_its_optimum(samples)
                    Delivery(context, json).deliver(_findings(so_far, samples, cost_ratio))
                else:
                    tell("There are too few runs for an estimate yet.")
        raise typer.Exit(1) from None


def export(study: options.StudyPath, runs: options.Runs = None) -> None:
    """Print all runs, from the table and the journal, as CSV."""
    from gprisk.report.as_csv import study_csv
    from gprisk.study.commands.export import exported

    print(study_csv(*exported(study, runs)), end="")


def _findings(fitted: "FittedStudy", samples: int | None, cost_ratio: float | None) -> "Findings":
    from gprisk.report.findings import Findings
    from gprisk.study.commands.assess import Questions, assess_study
    from gprisk.study.commands.curve import curve_of

    result = assess_study(fitted, samples, None, Questions(cost_ratio))
    return Findings(result, curve_of(fitted, None, None) if fitted.file.is_for_a_curve else None)


def _so_far(
    file: "StudyFile", runs: Path | None, seed: int, device: str | None
) -> "FittedStudy | None":
    """Return the fit to the runs of an interrupted study, unless they are too few."""
    from gprisk.study.commands.export import all_runs

    with suppress(InputError):
        if not file.patterns and (found := all_runs(file, runs)):
            from gprisk.study.commands.fitted import fit_study, with_history

            fitted = with_history(fit_study(file, found, seed, device))
            return replace(fitted, stop_reason="interrupted")
    return None
