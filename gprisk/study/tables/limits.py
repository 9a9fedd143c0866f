"""Limits on the size of a table. They are far above real use, and checked before costly work."""

from pathlib import Path

from gprisk.errors import InputError

MAX_BYTES, MAX_UNPACKED = 64 * 2**20, 256 * 2**20
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 500_000, 2000, 10_000_000


def check_size(
    path: Path, *, rows: int = 0, columns: int = 0, cells: int = 0, unpacked: int = 0
) -> None:
    for size, limit, what in (
        (rows, MAX_ROWS, "rows"),
        (columns, MAX_COLUMNS, "columns"),
        (cells or rows * columns, MAX_CELLS, "cells"),
        (unpacked, MAX_UNPACKED, "bytes when unpacked"),
    ):
        if size > limit:
            raise InputError(
                f"{path}: it is above the limit of {limit:,} {what}. "
                "Keep only the runs and the columns that the study needs."
            )
