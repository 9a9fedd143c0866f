"""A user's files: reading one in any encoding and within limits, and writing one without harm."""

import codecs
import os
from pathlib import Path

from gprisk.errors import InputError

MAX_BYTES, MAX_UNPACKED = 512 * 2**20, 256 * 2**20
MAX_ROWS, MAX_COLUMNS, MAX_CELLS = 1_100_000, 5000, 20_000_000
"""The limits on a table, which are checked before costly work. The rows leave room for a million
runs with other lines among them, and the columns for 2,000 inputs and as many outputs."""

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the file's content, if it can be read and has at most `limit` bytes."""
    try:
        with path.open("rb") as file:
            is_too_large = os.fstat(file.fileno()).st_size > limit  # a pipe tells no size
            content = b"" if is_too_large else file.read(limit + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: there is no such file. Check its name and folder.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: it cannot be read ({cause}). Name a readable file.") from None
    if is_too_large or len(content) > limit:
        raise InputError(
            f"{path}: it is above the limit of {limit // 2**20} MB. Use a smaller file."
        )
    return content


def check_size(
    path: Path, *, rows: int = 0, columns: int = 0, cells: int = 0, unpacked: int = 0
) -> None:
    """Refuse a table that is above one of the limits."""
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


def decode(content: bytes, path: Path) -> str:
    """Return the text of UTF-8, UTF-16, UTF-32 or Windows-1252 bytes, with plain line ends."""
    encodings = [name for mark, name in MARKS if content.startswith(mark)][:1]
    head = content[:400]
    if not encodings and head.count(0) > len(head) / 4:
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings or ["utf-8", "cp1252"]:
        try:
            text = content.decode(encoding).rstrip("\0\x1a")
        except UnicodeError:
            continue
        if "\0" not in text:
            text = text.replace("\ufeff", "").replace("\r\r\n", "\n")
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"{path}: it is not a text file. Save it as UTF-8 text, such as CSV.")


def write_new(path: Path, text: str) -> None:
    """Write a file that must not exist yet."""
    try:
        with path.open("x", encoding="utf-8") as file:
            file.write(text)
    except FileExistsError:
        raise InputError(f"{path}: it exists already. Remove it, or choose another name.") from None
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be written ({error.strerror}). Choose another place."
        ) from None
