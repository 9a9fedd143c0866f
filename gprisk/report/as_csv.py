"""Tables as CSV, in which a user's text stays text for a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Sequence

from gprisk.report.wording import printable
from gprisk.study.campaign.runs import JournalRun
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run


def csv_text(names: Sequence[str], rows: Iterable[Sequence[float | str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [_cell(value) for value in row] for row in [names, *rows]
    )
    return text.getvalue()


def study_csv(file: StudyFile, runs: Sequence[Run]) -> str:
    """Return a study's runs as a table that it can read back: with labels, and corners' names."""
    rows = [file.columns.row(run.inputs) for run in runs]
    return _with_outputs(file.columns.header, rows, file.output_names, runs)


def runs_csv(inputs: Sequence[str], outputs: Sequence[str], runs: Sequence[Run]) -> str:
    return _with_outputs(inputs, [run.inputs for run in runs], outputs, runs)


def _with_outputs(
    header: Sequence[str],
    points: Sequence[Sequence[float | str]],
    outputs: Sequence[str],
    runs: Sequence[Run],
) -> str:
    """Return the runs with every digit, and with any other outputs that they have kept.

    Those are what derived outputs rest on, and whatever else the journal holds. A run has "nan"
    for what it did not give.
    """
    kept = [{**(run.kept if isinstance(run, JournalRun) else {}), **run.readings} for run in runs]
    named = list(dict.fromkeys([*header, *outputs, *(x for run in runs for x in run.readings)]))
    taken = {name.casefold() for name in named}
    extra = dict.fromkeys(x for each in kept for x in each if x.casefold() not in taken)
    others = [*(x for x in named if x not in {*header, *outputs}), *extra]
    rows = (
        (*point, *run.outputs, *(each.get(name, math.nan) for name in others))
        for point, run, each in zip(points, runs, kept, strict=True)
    )
    return csv_text([*header, *outputs, *others], rows)


def _cell(value: float | str) -> str:
    if not isinstance(value, str):
        return repr(value) if math.isfinite(value) else "nan"
    # The apostrophe keeps it from being a formula or a comment. The table reader takes it off.
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@'#%!*/")) else text
