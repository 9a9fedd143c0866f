"""An assessment on one screen."""

import textwrap

from gprisk.report.figures import percent, ppm, sigma
from gprisk.report.terminal import columns, printable
from gprisk.study.assessment import Assessment
from gprisk.study.schema import SpecEntry

SKEW = 0.2
"""The median is shown when it is further from the mean than this share of the mean."""

_NOISE = {
    "counted": "fitted, and counted in the risk",
    "excluded": "known, and left out of the risk as an error of measurement",
    "none": "none; the outputs are taken as exact",
}


def assessment_text(result: Assessment) -> str:
    blocks = (_title, _headline, _specs, _checks, _verdict)
    return "\n\n".join("\n".join(block(result)) for block in blocks)


def _title(result: Assessment) -> list[str]:
    used, failed = len(result.runs.Y), len(result.runs.failed_lines)
    runs = f"{used:,} runs used, {failed:,} failed"
    return [printable(f"{result.study.path}: {runs}; {result.risk.samples:,} samples")]


def _headline(result: Assessment) -> list[str]:
    mean, median = float(result.risk.mean), float(result.risk.median)
    low, high = map(float, result.risk.interval(result.level))
    rows = [
        ("", "estimate", f"{result.level:.0%} interval"),
        ("Yield", percent(1 - mean), f"{percent(1 - high)} to {percent(1 - low)}"),
        ("Risk", percent(mean), f"{percent(low)} to {percent(high)}"),
        ("", f"{ppm(mean)} ppm", f"{ppm(low)} to {ppm(high)} ppm"),
        ("", f"{sigma(mean):.2f} sigma", f"{sigma(high):.2f} to {sigma(low):.2f} sigma"),
    ]
    lines = columns(rows)
    if abs(median - mean) > SKEW * min(mean, 1 - mean):
        lines.append(
            f"The estimate is the mean of a skewed law. The median risk is {percent(median)}."
        )
    return lines


def _specs(result: Assessment) -> list[str]:
    level = f"{result.level:.0%}"
    rows = [("Spec", "risk", f"{level} interval", "share", "Q2", "covered")]
    for (name, entry), risk in zip(
        result.study.file.specs.items(), result.risk.per_spec, strict=True
    ):
        low, high = map(float, risk.interval(result.level))
        fit = result.fits[name]
        rows.append(
            (
                _condition(name, entry),
                percent(float(risk.mean)),
                f"{percent(low)} to {percent(high)}",
                f"{min(risk.mean / result.risk.mean, 1):.0%}",
                f"{fit.q2:.4f}",
                f"{fit.coverage:.0%}",
            )
        )
    return [
        *columns(rows),
        f"share: of the bad parts. Q2 (best 1) and covered (best {level}): leave-one-out.",
    ]


def _condition(name: str, entry: SpecEntry) -> str:
    if entry.outside:
        return f"{name} outside {_limit(entry.outside[0])} to {_limit(entry.outside[1])}"
    if entry.lower is not None and entry.upper is not None:
        return f"{_limit(entry.lower)} <= {name} <= {_limit(entry.upper)}"
    return (
        f"{name} >= {_limit(entry.lower)}"
        if entry.upper is None
        else f"{name} <= {_limit(entry.upper)}"
    )


def _limit(value: float | None) -> str:
    return min(f"{value:g}", f"{value:.15g}", key=lambda text: float(text) != value)


def _checks(result: Assessment) -> list[str]:
    linear, count = result.linear, result.count
    if linear is None:
        plane = "too few runs to fit one"
    else:
        share = (
            percent(linear.risk) if linear.risk else f"below about {percent(1 / linear.samples)}"
        )
        plane = f"risk {share} (lowest R2 {linear.r2:.3f})"
    tally = f"{count.failing} of {len(result.runs.Y)} runs break a spec"
    if count.risk is None:
        tally += ", but they do not look drawn from the laws"
    else:
        low, high = map(float, count.risk.interval(result.level))
        tally += f": risk {percent(low)} to {percent(high)}"
    noise = _NOISE[result.risk.noise]
    return columns([("Linear model", plane), ("Plain count", tally), ("Noise", noise)])


def _verdict(result: Assessment) -> list[str]:
    text = f"Verdict: {result.verdict.summary}. {result.verdict.reason}"
    if count := len(result.warnings):
        text += f" Mind the {'warning' if count == 1 else f'{count} warnings'}."
    return textwrap.wrap(text, 80, break_on_hyphens=False)
