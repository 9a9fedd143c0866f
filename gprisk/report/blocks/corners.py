"""The table of corners by specs, the worst corner, and the yield over all of them at once."""

from gprisk.report.blocks.block import Block
from gprisk.report.blocks.specs import below, floor_beside, risk_cells
from gprisk.report.wording import percent, stated
from gprisk.risk import RiskDistribution
from gprisk.study.commands.appraisal.capability import is_a_bound
from gprisk.study.commands.assess import Assessment

MOST_CORNERS, MOST_SPECS = 12, 5

MARKED_SHARE = 0.1
"""The page sets off the cells that hold this share of the whole risk."""


def _shown(result: Assessment) -> list[str]:
    """Return the corners that there is room for: all in their order, or else the riskiest."""
    each = result.risk.per_corner
    if len(each) <= MOST_CORNERS:
        return [*each]
    return sorted(each, key=lambda name: -each[name].mean)[:MOST_CORNERS]


def worst(result: Assessment) -> str | None:
    """Name the worst corner with its risk, if there are several."""
    risk = result.risk
    if len(risk.per_corner) < 2 or risk.worst_corner is None or result.is_foregone:
        return None
    own = risk_cells(risk.per_corner[risk.worst_corner])[0]
    return f"The worst corner is {risk.worst_corner}, where {own} fail."


def by_specs(result: Assessment) -> Block:
    """Return the share of the parts that fail at each corner: in all, and by each spec."""
    risk, corners, count = result.risk, _shown(result), len(result.outputs)
    if not corners:
        return Block([])
    places = range(count) if count <= MOST_SPECS else result.riskiest(MOST_SPECS)
    outputs = [result.outputs[at] for at in places] if count > 1 else []
    table = [(x, risk.per_corner[x], [y.at_corner[x] for y in outputs]) for x in corners]
    if len(corners) > 1:
        table.append(("At any corner", risk, [output.risk for output in outputs]))
    floor = floor_beside(risk)
    rows = [["Corner", "risk", "90% interval", *(output.name for output in outputs)]]
    rows += [
        [name, *_cells(own, floor), *(_cells(cell, floor)[0] for cell in each)]
        for name, own, each in table
    ]
    marked = {
        (row, column)
        for row, (_, own, each) in enumerate(table[: len(corners)], 1)
        for column, cell in [(1, own), *enumerate(each, 3)]
        if cell.mean >= MARKED_SHARE * risk.mean and not is_a_bound(cell)
    }
    notes = []
    if (sentence := worst(result)) is not None:
        notes.append(
            f"{sentence} The yield over all {len(risk.per_corner):,} corners at once is "
            f"{percent(1 - risk.mean)}."
        )
    cuts = (len(corners), len(risk.per_corner), "corners"), (len(places), count, "specs")
    if parts := [f"{some} of the {every:,} {what}" for some, every, what in cuts if some < every]:
        notes.append(f"These are the riskiest {' and '.join(parts)}. --json has them all.")
    title = "The share of parts that fail at each corner" + ", in all and by spec" * bool(outputs)
    return Block([f"{title}:"], rows, notes, marked)


def _cells(risk: RiskDistribution, floor: float) -> tuple[str, str]:
    """Write a risk and its interval, or only that it is below the `floor`."""
    return risk_cells(risk) if risk.quantile(0.95) >= floor else (below(floor), "")


def settings(result: Assessment) -> Block:
    """Return what each corner of the table sets."""
    corners, unit_of = result.study.corners or {}, result.study.file.unit_of
    names = list(dict.fromkeys(name for own in corners.values() for name in own))
    rows = [["Corner", *names]]
    for corner in _shown(result):
        values = ((corners[corner][name], unit_of(name)) for name in names)
        rows.append([corner, *(x if isinstance(x, str) else stated(x, unit) for x, unit in values)])
    return Block(["The corners' settings:"], rows) if names else Block([])
