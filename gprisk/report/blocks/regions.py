"""The likeliest failures: the inputs that are furthest out, the levels and the corner."""

from gprisk.report.blocks.block import Block
from gprisk.report.units import quantity
from gprisk.report.wording import stated
from gprisk.risk.rare.regions import FailureRegion
from gprisk.study.commands.assess import Assessment
from gprisk.study.commands.fitted import FittedStudy

MOST_REGIONS, MOST_INPUTS, MOST_CATEGORIES = 3, 5, 4

LEAST_SHARE = 0.1
"""An input is not listed if it is less far out than this share of the furthest."""


def tables(result: Assessment) -> list[Block]:
    """Return a table for each of the likeliest regions, if rare-event sampling found any."""
    found = []
    for region in result.risk.regions[:MOST_REGIONS]:
        rows = _rows(region, result.study)
        listed = {name for name, *_ in rows}
        rest, notes = [abs(x) for name, x in region.sigmas.items() if name not in listed], []
        if rest:
            notes.append(f"No other input is more than {max(*rest, 0.01):.2f} sigmas out.")
        if set(_categories(result.study)) - listed:
            notes.append("--json has the levels of the other categories.")
        corner = "" if region.corner is None else f", at the corner {region.corner}"
        line = f"{region.share:.0%} of the risk, {region.distance:.2f} sigmas out{corner}:"
        found.append(Block([line], [["Input", "value", "sigmas"], *rows], notes))
    return found


def sentences(result: Assessment) -> Block:
    """Return a line for each of those regions."""
    lines = []
    for region in result.risk.regions[:MOST_REGIONS]:
        rows = _rows(region, result.study)
        values = ", ".join(f"{name} = {x}" + f" ({far}σ)" * bool(far) for name, x, far in rows)
        corner = "" if region.corner is None else f", corner {region.corner}"
        where = f"{region.share:.0%}, at {region.distance:.2f} std{corner}"
        lines.append(f"Likeliest failure ({where}): {values}")
    return Block(lines)


def _rows(region: FailureRegion, study: FittedStudy) -> list[list[str]]:
    """Return the name, the value and the sigmas of the inputs furthest out, then the categories."""
    sigmas, rows = region.sigmas, []
    order = sorted(sigmas, key=lambda name: -abs(sigmas[name]))[:MOST_INPUTS]
    far = [name for name in order if abs(sigmas[name]) >= LEAST_SHARE * abs(sigmas[order[0]])]
    for name in far + _categories(study)[:MOST_CATEGORIES]:
        value, unit = region.point[name], study.file.unit_of(name)
        if not isinstance(value, str):
            is_continuous = study.inputs.roles[name] == "continuous"
            value = quantity(value, unit) if is_continuous else stated(value, unit)
        rows.append([name, value, f"{sigmas[name]:+z.2f}" if name in sigmas else ""])
    return rows


def _categories(study: FittedStudy) -> list[str]:
    return [name for name, role in study.inputs.roles.items() if role == "category"]
