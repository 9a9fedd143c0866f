"""What the runs were found to show, in sentences: jumps, censoring, odd noise and coupling."""

import math
from collections.abc import Iterator
from typing import Any

from gprisk.report.units import quantity
from gprisk.report.wording import counted
from gprisk.study.commands.assess import Assessment, OutputCheck
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.config.keys.patterns import listed

LEAST_PROBABILITY = {"varying_noise": 0.5, "noise_shape": 0.5}
"""A finding of another kind is told from a probability of 5%: it points at runs to look into."""

LEAST_SKEWNESS, LEAST_TAIL = 0.4, 0.6
"""Less is not named. Gumbel's law has a skewness of 1.1, and a uniform one has an excess kurtosis
of −1.2."""

BY_ANY_INPUT = ("jump", "plateau", "pass_fail", "not_measured", "varying_noise")
"""These findings have a model of their own, which may use inputs that the kernel has set aside."""

MOST_SOURCES, MOST_LINES, FEW_LINES = 3, 12, 6


def sentences(result: Assessment) -> list[str]:
    """Return a line for each finding. Of many, those of the riskiest specs' outputs are kept."""
    told = {output.name: [*_told(output)] for output in result.outputs}
    outputs, count = result.outputs, sum(map(len, told.values()))
    if count > MOST_LINES:
        outputs = [outputs[at] for at in result.riskiest(len(outputs))]
    pairs = [(output, finding) for output in outputs for finding in told[output.name]]
    shown = pairs[:FEW_LINES] if count > MOST_LINES else pairs
    lines = [f"{output.name}: {_finding(x, output, result.study)}" for output, x in shown]
    if rest := list(dict.fromkeys(output.name for output, _ in pairs[len(shown) :])):
        lines.append(f"--json has {count - len(shown):,} more findings, for {listed(rest)}.")
    many = [output for output in outputs if "leading_inputs" in output.model]
    lines += [f"{output.name}: {_leading(output, result.study)}" for output in many[:FEW_LINES]]
    groups = _coupled(result.outputs)
    sharing = {output.name for output in result.outputs if output.model.get("shares_kernel")}
    lines += [
        f"{listed(group)}: their errors move together, and the risk allows for that."
        + " They share their kernels." * sharing.issuperset(group)
        for group in groups[:FEW_LINES]
    ]
    if others := groups[FEW_LINES:]:
        lines.append(f"--json has {counted(len(others), 'more such group')}.")
    return lines


def has_censoring(result: Assessment) -> bool:
    return any(x["kind"] == "censored" for output in result.outputs for x in _told(output))


def _told(output: OutputCheck) -> Iterator[dict[str, Any]]:
    for finding in output.model["findings"]:
        if finding["probability"] >= LEAST_PROBABILITY.get(finding["kind"], 0.05):
            yield finding


def _finding(finding: dict[str, Any], output: OutputCheck, study: FittedStudy) -> str:
    runs = [study.runs[at].source for at in finding.get("runs", ())]
    count, doubt = counted(len(runs), "run"), f" (probability {finding['probability']:.0%})"
    unit = study.file.unit_of(output.name)
    if finding["kind"] == "kink":
        steepness, value = _steepness(finding["slope_ratio"]), quantity(finding["value"], unit)
        text = f"a kink at about {value}, above which it is {steepness}"
    elif finding["kind"] == "censored":
        text = _censoring(finding["runs"], output.name, study)
    elif finding["kind"] == "varying_noise":
        text = _noise_size(output.model, unit)
    elif finding["kind"] == "noise_shape":
        text = _noise_shape(output.model)
    else:
        text = {
            "pass_fail": f"a pass/fail output, with {count} of the rarer outcome",
            "plateau": f"a plateau, on which {count} have the same value",
            "not_measured": f"not measured in {counted(len(runs), 'earlier run')}",
            "jump": f"a jump, with {count} on its far side",
            "wild": f"{count} whose value is not real ({'; '.join(runs[:MOST_SOURCES])}"
            + ("; and others)" if runs[MOST_SOURCES:] else ")"),
        }[finding["kind"]]
    return text + (doubt if finding["probability"] < 0.95 else "") + "."


def _steepness(ratio: float) -> str:
    """Put a ratio of slopes into words. Two digits would round one that is near 1 to 1."""
    if abs(ratio - 1) < 0.25:
        return f"{100 * abs(ratio - 1):.2g}% {'steeper' if ratio > 1 else 'less steep'}"
    return f"{ratio:,.0f} times as steep" if ratio >= 10 else f"{ratio:.2g} times as steep"


def _leading(output: OutputCheck, study: FittedStudy) -> str:
    """Say which of many inputs lead, and what became of the others.

    Only the kernel sets inputs aside. A trend, a boundary or the noise may depend on any of them.
    """
    leading, count = output.model["leading_inputs"], len(output.model["length_scales"])
    if output.model["minor_inputs"] != "set_aside" or len(leading) == count:
        return f"all {count:,} inputs are kept, since the runs do not show that only a few matter."
    text = f"the runs show an effect of {len(leading)} of {count:,} inputs: {listed(leading)}."
    if any(finding["kind"] in BY_ANY_INPUT for finding in _told(output)):
        text = f"in its smooth part, {text}"
    return text if study.file.content.model.trend == "constant" else f"beyond the trend, {text}"


def _censoring(censored: list[int], name: str, study: FittedStudy) -> str:
    """Count the runs at each end. Ends that the study file does not give are the tied values."""
    column = study.file.output_names.index(name)
    values = [run.outputs[column] for run in study.runs]
    tied, places = [values[at] for at in censored], set(censored)
    seen = sorted(y for at, y in enumerate(values) if at not in places and not math.isnan(y))
    middle, given = seen[len(seen) // 2], study.file.censored_ends().get(name, (None, None))
    sides = [y for y in tied if y < middle], [y for y in tied if y > middle]
    unit = study.file.unit_of(name)
    parts = [
        f"{counted(len(own), 'run')} at a {word} of "
        + quantity(own[0] if end is None else end, unit, 6)
        for word, own, end in zip(("floor", "ceiling"), sides, given, strict=True)
        if own
    ]
    return f"a censored signal, with {' and '.join(parts)}"


def _noise_size(model: dict[str, Any], unit: str) -> str:
    text = "noise whose size varies with the inputs"
    if (scatter := model.get("scatter")) is None:  # the likeliest explanation is another
        return text
    least, most = (quantity(scatter[key], unit, 2) for key in ("least_std", "most_std"))
    return f"{text}, from a std of {least} to {most}"


def _noise_shape(model: dict[str, Any]) -> str:
    skew, tail = (model.get("scatter", {}).get(key, 0.0) for key in ("skewness", "excess_kurtosis"))
    if tail > 0:  # less what the skew alone brings, as in a lognormal law
        tail = max(tail - 1.8 * skew**2, 0)
    traits = []
    if abs(skew) >= LEAST_SKEWNESS:
        traits.append(f"is skewed towards {'high' if skew > 0 else 'low'} values")
    if abs(tail) >= LEAST_TAIL:
        traits.append(f"has {'heavier' if tail > 0 else 'lighter'} tails than a normal law")
    return f"noise that {' and '.join(traits) or 'is not quite normal'}{_scale(model)}"


def _scale(model: dict[str, Any]) -> str:
    return ", on the transformed scale" if model["transform"] else ""


def _coupled(outputs: list[OutputCheck]) -> list[list[str]]:
    """Return the groups of coupled outputs, in the study's order. Each lists its whole group."""
    names = [output.name for output in outputs]
    groups = (frozenset([output.name, *output.model["coupled_with"]]) for output in outputs)
    return [[x for x in names if x in group] for group in dict.fromkeys(groups) if len(group) > 1]
