"""An assessment as one screen of text."""

from gprisk.report.wording import aligned, counted, limits, percent, ppm, printable, sigma
from gprisk.risk import RiskDistribution
from gprisk.study.assessment import Assessment
from gprisk.study.checking import Check
from gprisk.study.fitted import FittedStudy

NOISE = {
    "counted": "The outputs are noisy, and their noise counts in the risk.",
    "excluded": "The known noise is taken for error of measurement, and is not in the risk.",
}

STOPS = {
    "relative_width": "The study stopped by its rule: the interval stayed narrow.",
    "max_runs": "The study stopped at max_runs. Raise it and run again to go on.",
}


def heading(study: FittedStudy) -> str:
    failed = f" ({len(study.failed)} more failed)" if study.failed else ""
    inputs = counted(len(study.file.input_names), "input")
    return printable(f"{study.file.path.name}: {counted(study.used, 'run')}{failed}, {inputs}")


def span(risk: RiskDistribution) -> str:
    return " to ".join(map(percent, risk.interval(0.9)))


def headline_rows(risk: RiskDistribution) -> list[list[str]]:
    low, high = risk.interval(0.9)
    rows = [
        ["", "estimate", "90% interval"],
        ["Yield", percent(1 - risk.mean), f"{percent(1 - high)} to {percent(1 - low)}"],
        ["Risk", percent(risk.mean), span(risk)],
        ["ppm", ppm(risk.mean), f"{ppm(low)} to {ppm(high)}"],
        ["Sigma", f"{sigma(risk.mean):.2f}", f"{sigma(high):.2f} to {sigma(low):.2f}"],
    ]
    if abs(risk.median / risk.mean - 1) > 0.1:
        rows.insert(3, ["Median risk", percent(risk.median), ""])
    return rows


def spec_rows(result: Assessment) -> list[list[str]]:
    rows = [["Spec", "good if", "fails", "90% interval", "left-out Q²", "in 90% band"]]
    for spec, output in zip(result.study.specs, result.outputs, strict=True):
        risk = percent(output.risk.mean), span(output.risk)
        rows.append(
            [output.name, limits(spec), *risk, f"{output.q2:.4f}", f"{output.coverage:.0%}"]
        )
    return rows


def checks(result: Assessment) -> list[str]:
    linear = "too few runs" if result.linear_risk is None else percent(result.linear_risk)
    count = f"{result.failing_runs} of {result.study.used}"
    if result.counted_risk is None:
        count += ", which is no estimate: the runs do not look drawn from the laws"
    else:
        count += f", which alone would say {span(result.counted_risk)}"
    lines = [f"A linear model gives: {linear}.", f"Runs that break a spec: {count}."]
    if result.crash_bounds is not None:
        good, bad = map(percent, result.crash_bounds)
        lines.append(f"Where runs fail: the risk is {good} if those parts are good, {bad} if bad.")
    if result.study.stop_reason is not None:
        lines.append(STOPS[result.study.stop_reason])
    return lines + ([NOISE[result.risk.noise]] if result.risk.noise in NOISE else [])


def assessment_text(result: Assessment) -> str:
    parts = [
        [heading(result.study)],
        aligned(headline_rows(result.risk)),
        aligned(spec_rows(result)),
        checks(result),
        [printable(f"Verdict: {result.verdict}")],
    ]
    return "\n\n".join("\n".join(lines) for lines in parts)


def check_text(result: Check) -> str:
    rows = [["", *result.nominal], ["nominal", *(f"{y:.6g}" for y in result.nominal.values())]]
    for name, changes in result.effects.items():
        rows.append([f"{name} + 1 std", *(f"{change:+.3g}" for change in changes.values())])
    findings = [*result.faults, *result.warnings] or [
        "The simulator works, repeats itself, and feels every input."
    ]
    table = [*aligned(rows), ""] if result.nominal else []
    return "\n".join([*table, *map(printable, findings)])
