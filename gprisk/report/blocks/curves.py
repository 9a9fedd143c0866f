"""A risk curve as sentences and tables: its crossings beside the classic fit's, and its values."""

from gprisk.report.blocks.block import Block
from gprisk.report.blocks.specs import MOST_ROWS
from gprisk.report.units import quantity
from gprisk.report.wording import crossing_name, landmark, percent
from gprisk.risk import RiskCurve
from gprisk.risk.analyses.classic import ClassicFit, form_of
from gprisk.risk.analyses.curve import lowest, shortfall
from gprisk.study.config.keys.schema import CurveSection

Mark = tuple[float, float | None]
"""A level, and the confidence of its bound or None for the curve itself."""

MOST_COLUMNS = 5
"""With more crossings than this, the table has a row for each."""

SEPARATED = "Hits and misses do not overlap, so the classic fit is a step. Go by its bound."


def blocks(
    curve: RiskCurve, asked: CurveSection, unit: str = "", event: str = "breaking a spec"
) -> list[Block]:
    """Return the table of crossings, any notes on them, and the curve's values.

    `unit` is that of the curve's input, and `event` is what the curve is the probability of.
    """
    marks = _marks(asked)
    fits: dict[str, RiskCurve | ClassicFit] = {"This model": curve}
    if curve.classic is not None:
        fits[f"Classic fit, {form_of(curve.classic)}"] = curve.classic
    rows = [["", *(crossing_name(*mark) for mark in marks)]]
    for name, fit in fits.items():
        rows.append([name, *(landmark(fit.crossing(*mark), unit) for mark in marks)])
    if len(marks) > MOST_COLUMNS:
        rows = [list(column) for column in zip(*rows, strict=True)]
    notes = [note for mark in marks if (note := _note(curve, *mark, unit))]
    notes += [SEPARATED] if curve.classic is not None and curve.classic.separated else []
    title = f"The probability of {event}, along {curve.along}:"
    return [Block([title], rows), Block(notes), _values(curve, unit)]


def summary(curve: RiskCurve, asked: CurveSection, unit: str) -> str:
    marks = (f"{crossing_name(*x)} {landmark(curve.crossing(*x), unit)}" for x in _marks(asked))
    return f"Along {curve.along}: {', '.join(marks)}."


def _marks(asked: CurveSection) -> list[Mark]:
    """Return a50, then each level that is asked for, with its bound."""
    each = [(level, sure) for level in asked.levels for sure in (None, asked.confidence)]
    return list(dict.fromkeys([(0.5, None), *each]))


def _note(curve: RiskCurve, level: float, confidence: float | None, unit: str) -> str | None:
    """Say why a crossing is not reached though the level is, or how far it holds."""
    name, fallen = crossing_name(level, confidence), shortfall(curve, level, confidence)
    if lowest(curve, None) >= level:
        note = f"{name} is not on the grid, all of which is above that level. Widen the grid."
        return note if confidence is None else None
    if lowest(curve, confidence) >= level:
        return f"{name} is not on the grid: the band is above that level on all of it."
    if fallen is None or (confidence is not None and curve.crossing(level) is None):
        return None
    where = f"{_height(fallen.height)} at {curve.along} = {quantity(fallen.at, unit)}"
    if confidence is None:
        advice = " That is beyond the runs: end the grid sooner." * fallen.is_beyond_the_runs
        return f"{name} is not reached: the curve gets there, but is back at {where}.{advice}"
    if curve.crossing(level, confidence) is None:
        return f"{name} is not reached: the band gets there, but is back at {where}."
    return f"{name} holds as far as the runs go. Beyond them, the band is back at {where}."


def _values(curve: RiskCurve, unit: str) -> Block:
    columns = curve.grid, curve.mean, *curve.band(0.9)
    points = list(zip(*(x.tolist() for x in columns), strict=True))
    shown = points[:: -(-len(points) // MOST_ROWS)]
    digits = next((x for x in range(4, 17) if _differ([row[0] for row in shown], x)), 17)
    table = [
        [quantity(at, unit, digits), _height(mean), f"{_height(low)} to {_height(high)}"]
        for at, mean, low, high in shown
    ]
    return Block([], [[curve.along, "probability", "90% band"], *table])


def _differ(values: list[float], digits: int) -> bool:
    """Whether so many digits tell the values apart."""
    return len({f"{x:.{digits}g}" for x in values}) == len(set(values))


def _height(share: float) -> str:
    """Write a curve's value. Only failures are sampled finely, so near 100% it has two decimals."""
    return f"{share:.2%}" if share > 0.99 else percent(share)
