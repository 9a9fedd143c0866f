"""Each spec's risk and capability, and the system that the specs make."""

import math

from gprisk.report.blocks.block import Block
from gprisk.report.units import mean_and_std
from gprisk.report.wording import limits, percent
from gprisk.risk import RiskDistribution
from gprisk.risk.analyses.sobol import SobolIndices
from gprisk.risk.sampling.estimate import NEGLIGIBLE_RISK, Estimate, YieldEstimate
from gprisk.study.commands.appraisal.capability import Capability, is_a_bound
from gprisk.study.commands.assess import Assessment, OutputCheck
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.config.keys.patterns import listed

MISSING = {"fail": ", and has a value", "pass": ", or has no value"}
MOST_ROWS, FEW_SPECS = 12, 6
MOST_CAUSES, LEAST_CAUSE = 2, 0.1

NEGLIGIBLE_SHARE = 1e-3
"""The risk at a corner or a level is a bound if it is far below this share of the whole risk: the
sample does not resolve it, and its digits would hide those that matter."""


def span(risk: RiskDistribution) -> str:
    """Write the risk's 90% interval."""
    return " to ".join(map(percent, risk.interval(0.9)))


def risk_cells(risk: RiskDistribution) -> tuple[str, str]:
    """Write a risk and its interval; or its bound, if sampling could not resolve it."""
    if is_a_bound(risk) or risk.mean <= Estimate.NEGLIGIBLE:
        return f"< {percent(max(risk.quantile(0.95), NEGLIGIBLE_RISK))}", "a bound"
    if 1 - risk.mean <= YieldEstimate.NEGLIGIBLE:
        return "100%", ""
    return percent(risk.mean), span(risk)


def floor_beside(risk: RiskDistribution) -> float:
    """Return the power of ten below which a part of this risk is given only as a bound."""
    return 10.0 ** math.floor(math.log10(max(NEGLIGIBLE_SHARE * risk.mean, NEGLIGIBLE_RISK)))


def below(floor: float) -> str:
    return f"< {100 * floor:g}%" if floor >= 1e-5 else f"< {floor:g}"


def cpk_cell(capability: Capability | None) -> str:
    """Write a Cpk, with a star if it misleads, or nothing if there is none."""
    if capability is None or capability.cpk is None:
        return ""
    return _index(capability.cpk) + "*" * capability.misleads


def shown(result: Assessment) -> list[OutputCheck]:
    """Return the outputs that a screen has room for: all, or else the riskiest few."""
    if len(result.outputs) <= MOST_ROWS:
        return result.outputs
    return [result.outputs[at] for at in result.riskiest(FEW_SPECS)]


def system(study: FittedStudy) -> Block:
    """Say how the specs combine, unless a good part simply meets them all."""
    if study.file.system_text is None:
        return Block([])
    return Block(
        [
            f"A part is good if this holds: {study.file.system_text}",
            "The specs' own risks do not add up to the system's, which follows that rule.",
        ]
    )


def risks(result: Assessment, *, with_checks: bool) -> Block:
    """Return the table of the specs. Of many, it has the riskiest, and a count of the rest."""
    outputs, count, file = shown(result), len(result.outputs), result.study.file
    has_cpk = any(cpk_cell(output.capability) for output in outputs)
    rows = [["Spec", "good if", "fails", "90% interval"]]
    rows[0] += ["Cpk"] * has_cpk + ["left-out Q²", "in 90% band"] * with_checks
    for output in outputs:
        good = limits(output.spec, file.unit_of(output.name)) + MISSING.get(output.spec.missing, "")
        row = [output.name, good, *risk_cells(output.risk)]
        row += [cpk_cell(output.capability)] * has_cpk
        rows.append(row + [f"{output.q2:.4f}", f"{output.coverage:.0%}"] * with_checks)
    lines = []
    if len(outputs) < count:
        lines.append(
            f"These {len(outputs)} of the {count:,} specs fail most often. "
            f"--json has the other {count - len(outputs):,} too."
        )
    if len(result.risk.per_corner) > 1:
        lines.append(
            "A spec fails if it does at any corner." + " Its Cpk is the corners' lowest." * has_cpk
        )
    odd = [output.name for output in outputs if cpk_cell(output.capability).endswith("*")]
    note = f"* Cpk misleads for {listed(odd)}, whose values are not normal. Go by what fails."
    return Block(lines, rows, [note] if odd else [])


def distributions(result: Assessment, sobol: SobolIndices | None) -> Block:
    """Return each output's mean and std over the parts, the doubt about its Cpk, and its causes."""
    origin = "variance from" + ", over all corners" * (len(result.risk.per_corner) > 1)
    rows = [["Output", "at corner", "mean", "std", "Cpk, 90% interval", origin]]
    for output in shown(result):
        if (own := output.capability) is not None:
            moments = mean_and_std(own.mean, own.std, result.study.file.unit_of(output.name))
            ends = " to ".join(map(_index, own.cpk_interval or ()))
            causes = _causes(sobol, output.name) if sobol else ""
            rows.append([output.name, own.corner or "", *moments, ends, causes])
    if not rows[1:]:
        return Block([])
    kept = [column for column in zip(*rows, strict=True) if any(column[1:])]
    notes = [
        "Cpk = min(upper limit − mean, mean − lower limit) / (3 std), over all parts as the model "
        "predicts them, with any noise that counts."
    ]
    if any(own.misleads for output in shown(result) for own in output.capabilities):
        notes[0] += " With a star, the values are too far from normal for it to foretell a risk."
    table = [list(row) for row in zip(*kept, strict=True)]
    return Block([], table, notes * any(row[4] for row in rows[1:]))


def _causes(sobol: SobolIndices, output: str) -> str:
    """Name the inputs with the largest first-order shares of an output's variance."""
    if output not in sobol.outputs:
        return ""
    shares = zip(sobol.first[sobol.outputs.index(output)].tolist(), sobol.names, strict=True)
    largest = sorted(shares, key=lambda x: -x[0])[:MOST_CAUSES]
    return ", ".join(f"{name} {share:.0%}" for share, name in largest if share >= LEAST_CAUSE)


def _index(cpk: float) -> str:
    return f"{cpk:z.2f}" if abs(cpk) < 100 else f"{cpk:.3g}"
