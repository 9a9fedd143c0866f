"""Commands that choose, make and hand out runs."""

import shlex
import signal
from typing import Annotated

import typer

from gprisk.cli import options
from gprisk.cli.cluster import connected
from gprisk.cli.delivery import Delivery
from gprisk.cli.terminal import progress_bar, tell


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

    file = named_by_records(read_study(study), runs)  # a first design needs no outputs
    table = file.table_runs(runs, may_be_absent=True)
    from gprisk.report.as_csv import csv_text
    from gprisk.study.commands.suggest import suggest_points

    print(csv_text(file.input_names, suggest_points(file, table, count, seed, device)), end="")


def check(study: options.StudyPath, json: options.Json = False) -> None:
    """Try the simulator: run the nominal point twice, and move each input once."""
    from gprisk.study.config.study_file import read_study
    from gprisk.study.simulator.naming import named_by_simulator, named_by_table
    from gprisk.study.simulator.setup import command_of

    file = named_by_table(read_study(study), None)
    file = named_by_simulator(file, command_of(file)) if file.patterns else file
    command = command_of(file)
    from gprisk.report import as_json, text
    from gprisk.study.simulator.checking import check_simulator

    with progress_bar("Running") as progress:
        result = check_simulator(file, command, progress)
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
) -> None:
    """Drive the simulator until the stop rule holds. Run it again to resume."""
    from gprisk.study.config.study_file import read_study
    from gprisk.study.simulator.naming import named_by_records, named_by_simulator
    from gprisk.study.simulator.setup import command_of

    delivery = Delivery(context, json, report, max_risk=max_risk)
    file = named_by_records(read_study(study), runs)
    table, command = file.table_runs(runs, may_be_absent=True), command_of(file)
    previous = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        if file.patterns:
            file = named_by_simulator(file, command)
            command = command_of(file)
        from gprisk.report.findings import Findings
        from gprisk.study.commands.assess import Questions, assess_study
        from gprisk.study.commands.curve import curve_of
        from gprisk.study.commands.run import run_study

        with connected(scheduler) as cluster, progress_bar("Running") as progress:
            fitted = run_study(file, table, command, seed, device, cluster, progress)
        result = assess_study(fitted, samples, None, Questions(cost_ratio))
        curve = curve_of(fitted, None, None) if file.is_for_a_curve else None
        delivery.deliver(Findings(result, curve))
    except KeyboardInterrupt:
        tell(
            f"Stopped. Finished runs are in {file.journal_path}. To resume: gprisk run "
            f"{shlex.quote(str(study))}"
        )
        raise typer.Exit(1) from None
    finally:
        signal.signal(signal.SIGTERM, previous)


def export(study: options.StudyPath, runs: options.Runs = None) -> None:
    """Print all runs, from the table and the journal, as CSV."""
    from gprisk.report.as_csv import runs_csv
    from gprisk.study.commands.export import all_runs
    from gprisk.study.simulator.naming import open_study

    file = open_study(study, runs)
    print(runs_csv(file.input_names, file.output_names, all_runs(file, runs)), end="")
