"""From a path to a table."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from gprisk.errors import InputError
from gprisk.study.tables import binary
from gprisk.study.tables.files import MAX_BYTES, check_size, decode, read_bytes
from gprisk.study.tables.layout import lay_out
from gprisk.study.tables.spice import read_measures
from gprisk.study.tables.table import Table, TableOptions
from gprisk.study.tables.text import lines_of, split_lines

MAT_FILES = re.compile(rb"MATLAB \d\.\d MAT-file|\x89HDF|# Created by Octave")


def read_table(
    path: Path, wanted: Sequence[str] = (), options: TableOptions | None = None
) -> Table:
    """Read a table, whose content tells its format. `wanted` helps to find its header."""
    content, options = read_bytes(path, MAX_BYTES), options or TableOptions()
    if content.startswith(b"PK\x03\x04"):
        return _read_zip(path, content, wanted, options)
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return binary.read_parquet(path, content, options)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{path}: it is an old or a locked Excel file. Save it as .xlsx or CSV.")
    if content.startswith(b"\x93NUMPY"):
        from gprisk.study.tables.arrays import read_npy

        return read_npy(path, content, options)
    # A MAT-file of version 4 has no signature, but starts with a small binary number.
    if MAT_FILES.match(content) or (path.suffix.lower() == ".mat" and b"\0\0" in content[:4]):
        from gprisk.study.tables.arrays import read_mat

        return read_mat(path, content, wanted, options)
    lines = lines_of(decode(content, path), path)
    del content  # it is as large as the lines
    if (measures := read_measures(path, lines, options)) is not None:
        return measures
    rows, is_spaced = split_lines(lines, path)
    return lay_out(path, rows, wanted, options, is_spaced=is_spaced)


def _read_zip(path: Path, content: bytes, wanted: Sequence[str], options: TableOptions) -> Table:
    with binary.reading(path, "an Excel workbook or a NumPy archive"):
        entries = zipfile.ZipFile(io.BytesIO(content)).infolist()
        check_size(path, unpacked=sum(entry.file_size for entry in entries))
        if all(entry.filename.endswith(".npy") for entry in entries):
            from gprisk.study.tables.arrays import read_npz

            return read_npz(path, content, wanted, options)
        if not any(entry.filename.startswith("xl/") for entry in entries):
            raise ValueError("it holds other files")
        return binary.read_workbook(path, content, wanted, options)
