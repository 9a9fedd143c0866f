"""Commands that answer from the runs at hand. Files are read before torch is loaded."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Context, Option

from gprisk.cli import options
from gprisk.cli.cluster import connected
from gprisk.cli.delivery import Delivery
from gprisk.errors import InputError
from gprisk.numerics.progress import reported

if TYPE_CHECKING:
    from gprisk.study.commands.fitted import FittedStudy
    from gprisk.study.config.keys.schema import CurveSection
    from gprisk.study.config.study_file import StudyFile


def assess(
    context: Context,
    study: options.StudyPath,
    runs: options.Runs = None,
    json: options.Json = False,
    report: options.Report = None,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    max_risk: options.MaxRisk = None,
    cost_ratio: options.CostRatio = None,
    wanted_yield: options.WantedYield = None,
    by: Annotated[
        list[str] | None,
        Option(
            metavar="COLUMN",
            help="Give a row for each design or corner in this column; repeat to combine columns.",
        ),
    ] = None,
    scheduler: options.Scheduler = None,
) -> None:
    """Estimate the yield and the risk from the runs at hand, and say how sure that is."""
    by = list(dict.fromkeys(by or ()))
    delivery, file = Delivery(context, json, report, max_risk=max_risk), _read(study, runs, by)
    if by and (report or cost_ratio or wanted_yield):
        raise InputError("--by gives a table, without --report, --cost-ratio or --limits-for.")
    if by and file.content.design:
        raise file.error(("design",), "--by compares given designs. Leave out one of the two.")
    with connected(scheduler) as cluster:
        if by:
            return _by_group(
                file,
                runs,
                by,
                delivery,
                samples=samples,
                seed=seed,
                device=device,
                executor=cluster,
            )
        fitted = _fitted(file, runs, samples, seed, device)
        from gprisk.report.findings import Findings
        from gprisk.study.commands.assess import Questions, assess_study

        questions = Questions(cost_ratio, wanted_yield)
        with reported("Sampling") as progress:
            result = assess_study(fitted, samples, progress, questions, cluster)
    return delivery.deliver(Findings(result))


def optimize(
    context: Context,
    study: options.StudyPath,
    runs: options.Runs = None,
    json: options.Json = False,
    report: options.Report = None,
    plot: options.Plot = None,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = None,
    max_risk: options.MaxRisk = None,
) -> None:
    """Find the best design under [design] from the runs at hand: its cost, risk and trade-off."""
    delivery, file = Delivery(context, json, report, plot, max_risk), _read(study, runs)
    if file.design().cost is None and plot is not None:
        raise InputError("--plot draws cost against risk, and [design] has no cost. Use --report.")
    fitted = _fitted(file, runs, samples, seed, device)
    from gprisk.report.findings import Findings
    from gprisk.study.commands.assess import assess_study

    delivery.deliver(Findings(assess_study(fitted, samples, None)))


def curve(
    context: Context,
    study: options.StudyPath,
    runs: options.Runs = None,
    json: options.Json = False,
    report: options.Report = None,
    plot: options.Plot = None,
    levels: Annotated[
        list[float] | None,
        Option(
            "--level",
            metavar="P",
            help="Show where the curve reaches P, in place of 0.9; repeat for more.",
        ),
    ] = None,
    confidence: Annotated[
        float | None,
        Option(metavar="C", help="That of each level's one-sided bound, in place of 0.95."),
    ] = None,
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = None,
) -> None:
    """Give the risk as a function of the input under [curve]: a POD or a fragility curve.

    The curve is the probability that a spec is broken. So for a probability of detection, give
    the detection threshold as the spec's upper limit.
    """
    delivery, file = Delivery(context, json, report, plot), _read(study, runs)
    asked = _asking(file.curve(), levels, confidence)
    fitted = _fitted(file, runs, samples, seed, device)
    from gprisk.report.findings import Findings
    from gprisk.study.commands.assess import assess_study
    from gprisk.study.commands.curve import curve_of

    with reported("Sampling") as progress:
        found = curve_of(fitted, samples, progress)
    delivery.deliver(Findings(assess_study(fitted, None, None), curve=found, curve_section=asked))


def sensitivity(
    context: Context,
    study: options.StudyPath,
    runs: options.Runs = None,
    json: options.Json = False,
    report: options.Report = None,
    plot: options.Plot = None,
    moment: Annotated[
        str, Option(metavar="NAME", help="What to perturb: mean, variance or quantile.")
    ] = "mean",
    level: Annotated[
        float | None, Option(metavar="P", help="The quantile's level, such as 0.95.")
    ] = None,
    deltas: Annotated[
        list[float] | None,
        Option(
            "--delta",
            metavar="D",
            help="A move in stds, or a share of the variance; repeat for more.",
        ),
    ] = None,
    convention: Annotated[
        str, Option(metavar="NAME", help="Of the index: symmetric, bounded or relative.")
    ] = "symmetric",
    samples: options.Samples = None,
    seed: options.Seed = 0,
    device: options.Device = None,
) -> None:
    """Rank the inputs by how the risk moves with their laws (PLI), and by Sobol' indices."""
    delivery = Delivery(context, json, report, plot)
    fitted = _fitted(_read(study, runs), runs, samples, seed, device)
    from gprisk.report.findings import Findings
    from gprisk.study.commands.assess import assess_study
    from gprisk.study.commands.sensitivity import Perturbation, sensitivity_of

    perturbation = Perturbation(moment, level, deltas or (), convention)
    with reported("Sampling") as progress:
        found = sensitivity_of(fitted, perturbation, samples, progress)
    delivery.deliver(Findings(assess_study(fitted, samples, None), drivers=found))


def _read(study: Path, runs: Path | None, by: Sequence[str] = ()) -> "StudyFile":
    from gprisk.study.simulator.naming import open_study

    return open_study(study, runs, by)


def _asking(
    section: "CurveSection", levels: list[float] | None, confidence: float | None
) -> "CurveSection":
    """Return the section [curve], with the options that are given in place of its keys."""
    levels = levels or section.levels
    confidence = section.confidence if confidence is None else confidence
    for option, share in [*(("--level", x) for x in levels), ("--confidence", confidence)]:
        if not 0 < share < 1:
            raise InputError(f"{option} {share:g}: it is not between 0 and 1. Give 0.95 for 95%.")
    return section.model_copy(update={"levels": levels, "confidence": confidence})


def _fitted(
    file: "StudyFile", runs: Path | None, samples: int | None, seed: int, device: str | None
) -> "FittedStudy":
    from gprisk.study.commands.export import all_runs

    with reported("Reading"):
        found = all_runs(file, runs)
    file.check_censoring(found)
    from gprisk.study.commands.fitted import fit_study

    return fit_study(file, found, seed, device).at_its_optimum(samples)


def _by_group(
    file: "StudyFile", runs: Path | None, by: list[str], delivery: Delivery, **keywords: Any
) -> None:
    with reported("Reading"):
        found = file.table_runs(runs, by=by)
    from gprisk.report import as_json, text
    from gprisk.study.commands.groups import assess_groups

    with reported("Groups") as progress:
        result = assess_groups(file, found, by, progress=progress, **keywords)
    print(
        as_json.dumps(as_json.groups_record(result)) if delivery.json else text.groups_text(result)
    )
    upper = max(group.risk["interval"][1] if group.risk else 1.0 for group in result.groups)
    delivery.apply_gate(upper, result.gate)
