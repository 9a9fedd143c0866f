"""The risk as a whole: its figures, its cross-checks, and the answers that were asked for."""

from gprisk.report.blocks import corners, discoveries
from gprisk.report.blocks.block import Block
from gprisk.report.blocks.specs import risk_cells, span
from gprisk.report.wording import counted, landmark, percent, ppm, sigma
from gprisk.risk.sampling.estimate import YieldEstimate
from gprisk.study.commands.appraisal.counting import PlainCount
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.fitted import FittedStudy

LEAST_LINEAR = 1e-4
"""Below this risk, the linear model's sample holds too few failures to give a figure."""

NOISE = {
    "counted": "The outputs are noisy, and their noise counts in the risk.",
    "excluded": "The known noise is taken for error of measurement, and is not in the risk.",
}
STOPS = {
    "relative_width": "The study stopped by its rule: the interval stayed narrow.",
    "optimum": "The study stopped by its rule: more runs would gain little.",
    "no_feasible_design": "The study stopped by its rule: no design can meet the target.",
    "max_runs": "The study stopped at max_runs. Raise it and run again to go on.",
    "interrupted": "The study was interrupted. This is its estimate so far.",
}


def heading(study: FittedStudy) -> str:
    failed = f" ({len(study.failed):,} more failed)" if study.failed else ""
    inputs = counted(len(study.file.input_names), "input")
    each = f", {counted(len(study.corners), 'corner')}" if study.corners else ""
    return f"{study.file.path.name}: {counted(study.used, 'run')}{failed}, {inputs}{each}"


def headline(result: Assessment) -> Block:
    """Return the table of the yield and the risk, and of any plain count, with intervals."""
    risk, file = result.risk, result.study.file
    low, high = risk.interval(0.9)
    rows = [
        ["", "estimate", "90% interval"],
        ["Yield", percent(1 - risk.mean), f"{percent(1 - high)} to {percent(1 - low)}"],
        ["Risk", percent(risk.mean), span(risk)],
        ["ppm", ppm(risk.mean), f"{ppm(low)} to {ppm(high)}"],
        ["Sigma", f"{sigma(risk.mean):.2f}", f"{sigma(high):.2f} to {sigma(low):.2f}"],
    ]
    if 1 - risk.mean <= YieldEstimate.NEGLIGIBLE:
        rows[1:] = [["Yield", f"< {YieldEstimate.NEGLIGIBLE:g}", "a bound"], ["Risk", "100%", ""]]
    elif result.is_foregone:
        rows[1:] = [["Yield", "100%", ""], ["Risk", *risk_cells(risk)]]
    elif risk.mean > 0.5 and abs(risk.median - risk.mean) > 0.1 * (1 - risk.mean):
        rows.insert(2, ["Median yield", percent(1 - risk.median), ""])
    elif abs(risk.median / risk.mean - 1) > 0.1:
        rows.insert(3, ["Median risk", percent(risk.median), ""])
    if result.count is not None:
        rows.append(["Plain count", percent(result.count.share), _exact_span(result.count)])
    uniform = f"{file.lawless} has no law, so these figures are means over the curve's range."
    return Block([uniform] if file.lawless else [], rows)


def _exact_span(count: PlainCount) -> str:
    return " to ".join(map(percent, count.interval(0.9)))


def found(result: Assessment) -> Block:
    """Say what the runs show that smooth, separate responses with plain noise would not."""
    lines = discoveries.sentences(result)
    return Block(["Found in the runs:", *lines] if lines else [])


def checks(result: Assessment) -> Block:
    """Return the cross-checks, and the notes on failed runs, stopping and noise."""
    count = f"{result.failing_runs:,} of {result.decided_runs:,}"
    if result.study.optimum is not None:
        count += ", each at its own design"
    elif result.study.corners:
        count += ", each at its own corner, which is no estimate of the risk"
    elif result.count is None:
        count += ", which is no estimate: the runs do not look drawn from the laws"
    else:
        count += f", which alone would say {_exact_span(result.count)}"
    has_a_plane = not (result.has_a_flag or result.study.corners or result.study.optimum)
    lines = [f"A linear model gives: {_linear(result)}."] if has_a_plane else []
    broken = "a spec" if result.study.file.system_text is None else "the system"
    lines.append(f"Runs that break {broken}: {count}.")
    if result.crash_bounds is not None:
        good, bad = map(percent, result.crash_bounds)
        lines.append(f"Where runs fail: the risk is {good} if those parts are good, {bad} if bad.")
    if result.study.stop_reason is not None:
        lines.append(STOPS[result.study.stop_reason])
    return Block(lines + ([NOISE[result.risk.noise]] if result.risk.noise in NOISE else []))


def _linear(result: Assessment) -> str:
    risk = result.linear_risk
    if risk is None:
        return "too few runs"
    text = percent(risk) if risk >= LEAST_LINEAR else f"less than {LEAST_LINEAR:.2%}"
    return text + ", taking censored values as they stand" * discoveries.has_censoring(result)


def uncertainty(result: Assessment) -> Block:
    """Say what the interval's width comes from, and so what would narrow it."""
    risk = result.risk
    parts = {
        "the model (add runs)": risk.model_std**2,
        "sampling (add samples)": risk.sampling_std**2,
        "the inputs' laws (measure more)": risk.inputs_std**2,
    }
    shares = (f"{x / sum(parts.values()):.0%} {name}" for name, x in parts.items() if x > 0)
    lines = [] if result.is_foregone else [f"The uncertainty is {', '.join(shares)}."]
    if result.estimates is None:
        return Block(lines)
    ratio = result.questions.cost_ratio
    names = {
        "maximum_likelihood": "maximum likelihood",
        "predictive": "predictive, posterior",
        "normal_predictive": "predictive, normal approximation",
        "prior_predictive": "predictive, prior",
        "bayes": "Bayes, " + (f"cost ratio {ratio:g}" if ratio else "log-quadratic loss"),
    }
    figures = result.estimates.to_dict().items()
    return Block(lines, [["Estimate", "risk"], *([names[k], percent(x)] for k, x in figures if x)])


def answers(result: Assessment) -> Block:
    """Return the decision at a cost ratio and the limits for a yield, if they were asked for."""
    lines, rows, asked = [], [], result.questions
    if result.decision is not None:
        lines.append(
            f"Decision: if a risk set too low costs {asked.cost_ratio:g} times one set too high, "
            f"act on {percent(result.decision)}."
        )
    if asked.wanted_yield is not None:
        where = " over all corners at once" if result.study.corners else ""
        wanted = f"{100 * asked.wanted_yield:.10g}%{where}"
        lines.append(f"Limits at which each spec, on its own, yields {wanted}:")
        rows.append(["Spec", "limit", "Bayes", "90% interval", "predictive"])
    for name, sides in result.limits.items():
        for side, limit in sides.items():
            values = limit.mean, *limit.interval(0.9), limit.predictive
            mean, low, high, pooled = (landmark(x, result.study.file.unit_of(name)) for x in values)
            rows.append([name, side, mean, f"{low} to {high}", pooled])
    return Block(lines, rows)


def summary(result: Assessment) -> str:
    risk = result.risk
    if result.is_foregone:
        return " ".join(f"{name} {value}." for name, value, _ in headline(result).rows[1:3])
    worst = corners.worst(result)
    return (
        f"Yield {percent(1 - risk.mean)}{' over all corners at once' if worst else ''}. "
        f"Risk {percent(risk.mean)}; 90% interval {span(risk)}. {worst or ''}"
    ).rstrip()
