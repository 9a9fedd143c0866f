"""`gprisk init`: a draft of a study file, from a table of runs."""

import os
from collections.abc import Sequence
from pathlib import Path

from gprisk.study.config.drafting.draft import draft_study
from gprisk.study.config.ledger import Ledger
from gprisk.study.tables import TableOptions
from gprisk.study.tables.runs import read_tables


def draft_from(
    paths: Sequence[Path], outputs: Sequence[str], options: TableOptions, to: Path | None
) -> tuple[str, Ledger]:
    """Return the draft for one table, or for one of inputs and one of outputs, and its ledger.

    If it will be written `to` a file, it names the tables relative to that.
    """
    tables = read_tables(paths, [[], outputs], options)
    ledger = Ledger()
    for table in tables:
        ledger.add(table, range(len(table.names)))
    written = [
        p if to is None or p.is_absolute() else Path(os.path.relpath(p, to.parent)) for p in paths
    ]
    return draft_study(tables, [path.as_posix() for path in written], outputs), ledger
