"""Writing a file whole or not at all."""

import os
import secrets
from contextlib import suppress
from pathlib import Path

from gprisk.errors import InputError


def write_atomically(path: Path, content: bytes) -> None:
    """Replace `path` in one step. If that fails, whatever was there is still there."""
    draft = path.parent / f".{path.name[:100]}.{secrets.token_hex(4)}.tmp"
    try:
        with draft.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: it cannot be written ({error.strerror}). Choose another place, or make room."
        ) from None
    finally:
        with suppress(OSError):
            draft.unlink()
