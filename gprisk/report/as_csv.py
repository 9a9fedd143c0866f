"""Tables as CSV, in which a user's text stays text for a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

from gprisk.report.wording import printable
from gprisk.study.campaign.runs import JournalRun
from gprisk.study.tables.runs import Run


def csv_text(names: Sequence[str], rows: Iterable[Sequence[float | str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [_cell(value) for value in row] for row in [names, *rows]
    )
    return text.getvalue()


def runs_csv(inputs: Sequence[str], outputs: Sequence[str], runs: Sequence[Run]) -> str:
    """Return the runs with every digit, and with any other outputs that the journal has kept.

    A run has "nan" for what it did not give.
    """
    kept = [run.kept if isinstance(run, JournalRun) else {} for run in runs]
    taken = {name.casefold() for name in [*inputs, *outputs]}
    others = [
        x for x in dict.fromkeys(x for each in kept for x in each) if x.casefold() not in taken
    ]
    rows = (
        (*run.inputs, *run.outputs, *(each.get(name, math.nan) for name in others))
        for run, each in zip(runs, kept, strict=True)
    )
    return csv_text([*inputs, *outputs, *others], rows)


def _cell(value: float | str) -> str:
    if not isinstance(value, str):
        return repr(value) if math.isfinite(value) else "nan"
    # The apostrophe keeps it from being a formula or a comment. The table reader takes it off.
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@'#%!*/")) else text
