"""The best design: its variables, its cost and its risk, what binds it, and the trade-off."""

from collections.abc import Mapping

from gprisk.report.blocks.block import Block
from gprisk.report.blocks.specs import risk_cells
from gprisk.report.units import quantity
from gprisk.report.wording import percent, stated
from gprisk.risk.optimising.binding import Binding
from gprisk.risk.optimising.optimum import Optimum
from gprisk.study.commands.fitted import FittedStudy
from gprisk.study.config.keys.patterns import listed

DIGITS = 6
"""A design's risk changes fast with its variables, so they are not rounded much."""

MOST_COLUMNS = 4
"""The trade-off's table has a column for each variable, if there are at most so many."""


def best(study: FittedStudy, optimum: Optimum) -> Block:
    """Return the design's table, with its cost, its target and what binds."""
    section, unit_of = study.file.design(), study.file.unit_of
    rows = [["Variable", "value", "bounds", ""]]
    for name, value in optimum.point.items():
        ends = " to ".join(stated(end, unit_of(name)) for end in section.variables[name])
        side = optimum.binding.bounds.get(name)
        stop = f"on its {side} bound" if side else ""
        rows.append([name, quantity(value, unit_of(name), DIGITS), ends, stop])
    notes = [] if optimum.cost is None else [f"Cost: {optimum.cost:.{DIGITS}g}"]
    notes.append(_bound(study, optimum))
    if specs := optimum.binding.specs:
        notes.append(f"Specs that bind: {listed(list(map(str, specs)))}.")
    table = rows if optimum.binding.bounds else [row[:3] for row in rows]
    return Block([f"{_title(optimum)}:"], table, notes)


def tradeoff(study: FittedStudy, optimum: Optimum) -> Block:
    """Return the cheapest design at each of several targets."""
    if (curve := optimum.tradeoff) is None or len(curve.points) < 2:
        return Block([])
    names = list(optimum.point) if len(optimum.point) <= MOST_COLUMNS else []
    rows = [["Target", "cost", *names, "risk", "90% interval", "what binds"]]
    each = curve.max_risk.tolist(), curve.cost.tolist(), curve.points, curve.risk, curve.binding
    for target, cost, point, risk, binding in zip(*each, strict=True):
        values = [quantity(point[name], study.file.unit_of(name), 4) for name in names]
        rows.append([percent(target), f"{cost:.4g}", *values, *risk_cells(risk), _binds(binding)])
    marked = [(at, 1) for at, point in enumerate(curve.points, 1) if point == optimum.point]
    of_which = " The risk is the riskiest spec's." * study.file.design().per_spec
    return Block([f"What other targets would cost:{of_which}"], rows, marked=marked)


def summary(study: FittedStudy, optimum: Optimum) -> str:
    cost = "" if optimum.cost is None else f" Cost {optimum.cost:.{DIGITS}g}."
    return f"{_title(optimum)}: {_written(study, optimum.point)}.{cost} {_bound(study, optimum)}"


def _title(optimum: Optimum) -> str:
    if not optimum.feasible:
        return "No design is feasible. The nearest is the one with the least risk"
    if optimum.cost is None:
        return "The design with the greatest yield"
    return "The cheapest design that meets the target"


def _bound(study: FittedStudy, optimum: Optimum) -> str:
    section = study.file.design()
    whose = "Each spec's risk" if section.per_spec else "Its risk"
    target = "" if section.max_risk is None else f" The target is {percent(section.max_risk)}."
    return (
        f"{whose} is at most {percent(optimum.risk_bound)}, with "
        f"{100 * section.confidence:.6g}% confidence.{target}"
    )


def _written(study: FittedStudy, point: Mapping[str, float]) -> str:
    each = point.items()
    return ", ".join(f"{k} = {quantity(x, study.file.unit_of(k), DIGITS)}" for k, x in each)


def _binds(binding: Binding) -> str:
    bounds = [f"{side} {name}" for name, side in binding.bounds.items()]
    if len(bounds) > 2:
        bounds = [f"{len(bounds)} bounds"]
    return ", ".join([*filter(None, [listed(list(map(str, binding.specs)))]), *bounds])
