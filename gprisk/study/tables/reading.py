"""From a path to a table."""

from collections.abc import Sequence
from pathlib import Path

from gprisk.study.files import decode, read_bytes
from gprisk.study.tables.layout import lay_out
from gprisk.study.tables.table import Table, TableOptions
from gprisk.study.tables.text import split_text

MAX_BYTES = 64 * 2**20


def read_table(
    path: Path, wanted: Sequence[str] = (), options: TableOptions | None = None
) -> Table:
    """Read the table at `path`. The `wanted` names help to find its header."""
    rows, notes = split_text(decode(read_bytes(path, MAX_BYTES), path), path)
    return lay_out(path, rows, notes, wanted, options or TableOptions())
