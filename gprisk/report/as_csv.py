"""Tables as CSV, in which a user's text stays text for a spreadsheet."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice

from gprisk.report.wording import printable
from gprisk.study.campaign.runs import JournalRun
from gprisk.study.config.study_file import StudyFile
from gprisk.study.tables.runs import Run

ROWS_IN_A_PIECE = 1000


def csv_text(names: Sequence[str], rows: Iterable[Sequence[float | str]]) -> str:
    return _lines([names, *rows])


def study_csv(file: StudyFile, runs: Sequence[Run]) -> str:
    return "".join(study_csv_pieces(file, runs))


def study_csv_pieces(file: StudyFile, runs: Sequence[Run]) -> Iterator[str]:
    """Yield a study's runs as a table that it can read back, with labels and with every digit.

    After the specs' outputs come those that derived ones rest on, and any others that the journal
    has kept. A run has "nan" for what it did not give.
    """
    header, outputs = file.columns.header, file.output_names
    operands = [name for name in file.measured_names if name not in outputs]
    taken = {name.casefold() for name in [*header, *outputs, *operands]}
    extra = dict.fromkeys(x for each in map(_kept, runs) for x in each if x.casefold() not in taken)
    others = [*operands, *extra]
    rows = (
        (
            *file.columns.row(run.inputs),
            *run.outputs,
            *(each.get(name, math.nan) for name in others),
        )
        for run, each in zip(runs, map(_kept, runs), strict=True)
    )
    yield _lines([[*header, *outputs, *others]])
    while piece := _lines(islice(rows, ROWS_IN_A_PIECE)):
        yield piece


def _kept(run: Run) -> dict[str, float]:
    return {**(run.kept if isinstance(run, JournalRun) else {}), **run.readings}


def _lines(rows: Iterable[Sequence[float | str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _cell(value: float | str) -> str:
    if not isinstance(value, str):
        return repr(value) if math.isfinite(value) else "nan"
    # The apostrophe keeps it from being a formula or a comment. The table reader takes it off.
    text = printable(value)
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@'#%!*/")) else text
