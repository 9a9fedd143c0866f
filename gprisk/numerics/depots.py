"""Depots, in which the large pieces of some work wait for the workers, so that tasks stay small.

A depot knows a piece by its content. The arrays of a model are therefore stored once, however many
sweeps and tasks use them, and a task carries only a receipt for each.
"""

import hashlib
import shutil
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from gprisk.numerics.packing import LARGE

DASK_PART = 2**23
"""The most bytes in one message to Dask's scheduler, which warns of messages over 10 MB."""


class Depot:
    """Holds pieces until it is closed. A subclass says where."""

    def __init__(self) -> None:
        self._receipts: dict[str, Any] = {}

    def receipt(self, piece: bytes) -> Any:
        """Store a piece unless it is there, and return what `collect` takes in a worker."""
        if len(piece) < LARGE:
            return piece
        digest = _digest(piece)
        if digest not in self._receipts:
            self._receipts[digest] = self._store(digest, piece)
        return self._receipts[digest]

    def close(self) -> None:
        """Let go of all the pieces."""
        self._receipts.clear()

    def _store(self, digest: str, piece: bytes) -> Any:
        raise NotImplementedError


class FolderDepot(Depot):
    """A private temporary folder, for the workers on this machine."""

    def __init__(self) -> None:
        super().__init__()
        self._folder: Path | None = None

    def close(self) -> None:
        super().close()
        if self._folder is not None:
            shutil.rmtree(self._folder, ignore_errors=True)

    def _store(self, digest: str, piece: bytes) -> Any:
        try:
            self._folder = self._folder or Path(tempfile.mkdtemp(prefix="gprisk-"))
            (self._folder / digest).write_bytes(piece)
        except OSError:  # with no room on the disk, the tasks carry the piece itself
            return piece
        return _File(str(self._folder), digest)


class DaskDepot(Depot):
    """A Dask cluster's own memory, from which each worker fetches a piece when it first needs it.

    The pieces are results of tasks. Unlike scattered data, those can wait for workers that have
    not started yet, and are made again if their worker is lost.
    """

    def __init__(self, client: Any) -> None:
        super().__init__()
        self._client = client

    def close(self) -> None:
        for parts in self._receipts.values():
            for part in parts:
                part.release()
        super().close()

    def _store(self, digest: str, piece: bytes) -> Any:
        parts = (piece[start : start + DASK_PART] for start in range(0, len(piece), DASK_PART))
        return [self._client.submit(_stored, part, pure=False) for part in parts]


def collect(receipt: Any) -> bytes | None:
    """Return the piece of a receipt, or None if this worker cannot reach its depot."""
    if isinstance(receipt, bytes):
        return receipt
    if isinstance(receipt, list):  # Dask has put each part in the place of its future
        return b"".join(receipt)
    folder, digest = receipt
    try:
        piece = Path(folder, digest).read_bytes()
    except OSError:
        return None
    # On another machine, a file of that name could be anyone's, and must not be unpickled.
    return piece if _digest(piece) == digest else None


class _File(NamedTuple):
    folder: str
    digest: str


def _stored(part: bytes) -> bytes:
    return part


def _digest(piece: bytes) -> str:
    return hashlib.sha256(piece).hexdigest()
