"""From a path to a table."""

from collections.abc import Sequence
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables import binary
from gprisk.study.tables.files import decode, read_bytes
from gprisk.study.tables.layout import lay_out
from gprisk.study.tables.limits import MAX_BYTES
from gprisk.study.tables.table import Table, TableOptions
from gprisk.study.tables.text import split_text


def read_table(
    path: Path, wanted: Sequence[str] = (), options: TableOptions | None = None
) -> Table:
    """Read a table, whose content tells its format. `wanted` helps to find its header."""
    content, options = read_bytes(path, MAX_BYTES), options or TableOptions()
    if content.startswith(b"PK\x03\x04"):
        return binary.read_archive(path, content, wanted, options)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return binary.read_parquet(path, content, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: it is an old or a locked Excel file. Save it as .xlsx or CSV.")
    return lay_out(path, *split_text(decode(content, path), path), wanted, options)
