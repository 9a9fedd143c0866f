"""Findings as blocks of sentences and tables, which the terminal and the page both show."""

from dataclasses import dataclass, field

from gprisk.inputs.tilts import FALLBACK
from gprisk.report import discoveries
from gprisk.report.wording import counted, landmark, limits, percent, ppm, sigma
from gprisk.risk import RiskDistribution
from gprisk.risk.analyses.perturbation import Pli
from gprisk.risk.analyses.sobol import SobolIndices
from gprisk.risk.sampling.estimate import NEGLIGIBLE_RISK, YieldEstimate
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.commands.sensitivity import Drivers

NOISE = {
    "counted": "The outputs are noisy, and their noise counts in the risk.",
    "excluded": "The known noise is taken for error of measurement, and is not in the risk.",
}
STOPS = {
    "relative_width": "The study stopped by its rule: the interval stayed narrow.",
    "max_runs": "The study stopped at max_runs. Raise it and run again to go on.",
    "interrupted": "The study was interrupted. This is its estimate so far.",
}
MISSING = {"fail": ", and has a value", "pass": ", or has no value"}
ONLY_A_BOUND = {"spec_unresolved", "no_failure_found"}
MOST_ROWS, MOST_REGIONS, MOST_COORDINATES = 12, 3, 6
FEW_SPECS = 6


@dataclass(frozen=True)
class Block:
    """Sentences, then a table whose first row is its head. Either may be empty."""

    lines: list[str]
    rows: list[list[str]] = field(default_factory=list)


def heading(study: FittedStudy) -> str:
    failed = f" ({len(study.failed)} more failed)" if study.failed else ""
    inputs = counted(len(study.file.input_names), "input")
    return f"{study.file.path.name}: {counted(study.used, 'run')}{failed}, {inputs}"


def span(risk: RiskDistribution) -> str:
    """Write the risk's 90% interval."""
    return " to ".join(map(percent, risk.interval(0.9)))


def headline(result: Assessment) -> Block:
    """Return the table of the yield and the risk, with their intervals."""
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
    elif risk.mean > 0.5 and abs(risk.median - risk.mean) > 0.1 * (1 - risk.mean):
        rows.insert(2, ["Median yield", percent(1 - risk.median), ""])
    elif abs(risk.median / risk.mean - 1) > 0.1:
        rows.insert(3, ["Median risk", percent(risk.median), ""])
    uniform = f"{file.lawless} has no law, so these figures are means over the curve's range."
    return Block([uniform] if file.lawless else [], rows)


def shown_specs(result: Assessment) -> list[int]:
    """Return the places of the specs that a screen has room for: all, or else the riskiest few."""
    count = len(result.outputs)
    return list(range(count)) if count <= MOST_ROWS else result.riskiest(FEW_SPECS)


def specs(result: Assessment) -> Block:
    """Return the table of the specs. Of many, it has the riskiest, and a count of the rest."""
    shown, count = shown_specs(result), len(result.outputs)
    rows = [["Spec", "good if", "fails", "90% interval", "left-out Q²", "in 90% band"]]
    for spec, output in ((result.study.specs[at], result.outputs[at]) for at in shown):
        risk = percent(output.risk.mean), span(output.risk)
        if ONLY_A_BOUND & set(output.risk.warning_codes):
            risk = f"< {percent(max(output.risk.quantile(0.95), NEGLIGIBLE_RISK))}", "a bound"
        elif 1 - output.risk.mean <= YieldEstimate.NEGLIGIBLE:
            risk = "100%", ""
        rows.append(
            [
                output.name,
                limits(spec) + MISSING.get(spec.missing, ""),
                *risk,
                f"{output.q2:.4f}",
                f"{output.coverage:.0%}",
            ]
        )
    rest = (
        f"These {len(shown)} of the {count:,} specs fail most often. "
        f"--json has the other {count - len(shown):,} too."
    )
    return Block([rest] if len(shown) < count else [], rows)


def found(result: Assessment) -> Block:
    """Say what the runs show that smooth, separate responses with plain noise would not."""
    lines = discoveries.sentences(result)
    return Block(["Found in the runs:", *lines] if lines else [])


def checks(result: Assessment) -> Block:
    """Return the cross-checks, and the notes on failed runs, stopping and noise."""
    linear = "too few runs" if result.linear_risk is None else percent(result.linear_risk)
    count = f"{result.failing_runs} of {result.decided_runs}"
    if result.counted_risk is None:
        count += ", which is no estimate: the runs do not look drawn from the laws"
    else:
        count += f", which alone would say {span(result.counted_risk)}"
    if result.linear_risk is not None and discoveries.has_censoring(result):
        linear += ", taking censored values as they stand"
    lines = [] if result.has_a_flag else [f"A linear model gives: {linear}."]
    lines.append(f"Runs that break a spec: {count}.")
    if result.crash_bounds is not None:
        good, bad = map(percent, result.crash_bounds)
        lines.append(f"Where runs fail: the risk is {good} if those parts are good, {bad} if bad.")
    if result.study.stop_reason is not None:
        lines.append(STOPS[result.study.stop_reason])
    return Block(lines + ([NOISE[result.risk.noise]] if result.risk.noise in NOISE else []))


def regions(risk: RiskDistribution) -> Block:
    lines = []
    for region in risk.regions[:MOST_REGIONS]:
        point = [f"{name} = {x:.4g}" for name, x in region.point.items()]
        shown = ", ".join(point[:MOST_COORDINATES] + ["…"] * bool(point[MOST_COORDINATES:]))
        lines.append(
            f"Likeliest failure ({region.share:.0%}, at {region.distance:.2f} std): {shown}"
        )
    return Block(lines)


def uncertainty(result: Assessment) -> Block:
    """Say what the interval's width comes from, and so what would narrow it."""
    risk = result.risk
    parts = {
        "the model (add runs)": risk.model_std**2,
        "sampling (add samples)": risk.sampling_std**2,
        "the inputs' laws (measure more)": risk.inputs_std**2,
    }
    shares = (f"{x / sum(parts.values()):.0%} {name}" for name, x in parts.items() if x > 0)
    lines = [f"The uncertainty is {', '.join(shares)}."]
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
        lines.append(
            f"Limits at which each spec, on its own, yields {100 * asked.wanted_yield:.10g}%:"
        )
        rows.append(["Spec", "limit", "Bayes", "90% interval", "predictive"])
    for name, sides in result.limits.items():
        for side, limit in sides.items():
            ends = " to ".join(map(landmark, limit.interval(0.9)))
            rows.append([name, side, landmark(limit.mean), ends, landmark(limit.predictive)])
    return Block(lines, rows)


def summary(result: Assessment) -> str:
    risk = result.risk
    return f"Yield {percent(1 - risk.mean)}. Risk {percent(risk.mean)}; 90% interval {span(risk)}."


def drivers(result: Drivers) -> list[Block]:
    if result.gradient is not None:
        slopes = sorted(result.gradient.to_dict().items(), key=lambda x: -abs(x[1]["per_std"]))
        rows = [[name, f"{100 * x['per_std']:+.3g}"] for name, x in slopes[:MOST_ROWS]]
        return [Block([], [["Input", "yield gained by raising it 1 std, in points"], *rows])]
    assert result.pli is not None
    if result.sobol is None:
        note = "Sobol' indices of so many outputs take long. gprisk sensitivity gives them."
        return [_moves(result.pli), Block([note])]
    return [_moves(result.pli), _shares(result.sobol)]


def _moves(result: Pli) -> Block:
    """Rank the inputs by PLI, and give each one's risks at the deltas nearest to ±0.5."""
    deltas = result.deltas.tolist()
    size = min((abs(x) for x in deltas if x), key=lambda x: abs(x - 0.5), default=0)
    places = [at for at, delta in enumerate(deltas) if abs(delta) == size]
    lines = [f"What drives the risk of {percent(result.baseline)}, the strongest first:"]
    shown = result.ranking()[:MOST_ROWS]
    for name in shown:
        risks = result.probability[result.names.index(name)].tolist()
        best, *other = sorted(places, key=risks.__getitem__)
        what = name if result.moment == "mean" else f"the {result.moment} of {name}"
        amount = f"{size:.0%}" if result.moment == "variance" else f"{size:g} std"
        verbs = ("lowering", "raising") if deltas[best] < 0 else ("raising", "lowering")
        line = (
            f"{verbs[0]} {what} by {amount} takes the risk from {percent(result.baseline)} to "
            f"{percent(risks[best])}"
        )
        line += f"; {verbs[1]}, to {percent(risks[other[0]])}" if other else ""
        lines.append(line + (" (*)" if result.methods[name] == FALLBACK else ""))
    if any(result.methods[name] == FALLBACK for name in shown):
        lines.append("(*) Its law has no such tilt, so its normal score was moved instead.")
    return Block(lines)


def _shares(result: SobolIndices) -> Block:
    shown, title = list(range(len(result.outputs))), "Sobol' indices, first-order / total:"
    if len(shown) > MOST_ROWS + 1:
        title = "Sobol' indices of failure, first-order / total (--json has each output's too):"
        shown = shown[-1:]
    rows = [["Input", *(result.outputs[at] for at in shown)]]
    for at in result.total[-1].argsort(descending=True, stable=True)[:MOST_ROWS].tolist():
        pairs = zip(result.first[shown, at].tolist(), result.total[shown, at].tolist(), strict=True)
        rows.append([result.names[at], *(f"{first:.2f} / {total:.2f}" for first, total in pairs)])
    return Block([title], rows)
