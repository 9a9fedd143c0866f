"""The text of a user's file, however it was saved."""

import codecs
import re
from pathlib import Path

from gprisk.errors import InputError, way_out

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16, whose mark it starts with
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_text(path: Path) -> str:
    """Return the file's text, without a byte-order mark, and with lines that end in `\\n`."""
    data = _read_bytes(path)
    marked = [encoding for mark, encoding in _MARKS.items() if data.startswith(mark)]
    for encoding in marked[:1] or ["utf-8-sig", "cp1252"]:
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r*\n|\r", "\n", text)
    raise InputError(f"{path}: this is not plain text. Save it as UTF-8 text; a table, as CSV.")


def _read_bytes(path: Path) -> bytes:
    try:
        return path.read_bytes()
    except FileNotFoundError:
        alike = sorted(file.name for file in path.parent.glob("*") if file.suffix == path.suffix)
        advice = way_out(path.name, alike) if 0 < len(alike) <= 10 else "Check the path."
        raise InputError(f"{path}: there is no such file. {advice}") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", error)
        raise InputError(f"{path}: it cannot be read ({cause}). Name a readable file.") from None
