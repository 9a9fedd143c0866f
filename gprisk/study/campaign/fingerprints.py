"""What made a run: a record of the simulator's parts, and how two such records differ."""

import hashlib
import os
from collections.abc import Callable
from functools import lru_cache
from pathlib import Path
from typing import TypeAlias

Fingerprint: TypeAlias = dict[str, str]
"""The text of the command, and a digest of each other part, by what a message calls that part.
Journals hold those names, so they must stay as they are."""

COMMAND, OUTPUT, DATA = "the command", "the reading of output ", "the data in "
"""A part of the last kind is a file outside the runs' folders, which the runs may write to."""

WRITTEN = "written by the runs"
"""This stands for the digest of such a file once it has changed amid runs. It is not compared."""


def changes(old: Fingerprint, new: Fingerprint, *, is_whole: bool = True) -> list[str]:
    """Return a clause for each part that differs.

    Unless the `new` one `is_whole`, a part that it lacks may just be out of reach. An output that
    only one of them has leaves the others as they were, and is no change.
    """
    found = []
    for part in {**old, **new}:
        if old.get(part) == WRITTEN:
            continue
        if part in old and part in new:
            if old[part] != new[part]:
                shown = f"was `{old[part]}` and is `{new[part]}`"
                found.append(f"{part} {shown if part == COMMAND else 'has changed'}")
        elif not part.startswith(OUTPUT) and (is_whole or part in new):
            found.append(f"{part} is {'new' if part in new else 'gone'}")
    return found


def continuing(new: Fingerprint, old: Fingerprint) -> Fingerprint:
    """Return `new` with what is still true of `old`: the files that the runs write to, and the
    readings of outputs that have lost their specs."""
    readings = {part: digest for part, digest in old.items() if part.startswith(OUTPUT)}
    return readings | new | {part: digest for part, digest in old.items() if digest == WRITTEN}


def after_runs(before: Fingerprint, now: Fingerprint) -> Fingerprint:
    """Return the fingerprint from `before` some runs, with the data that have changed `WRITTEN`."""
    parts = (part for part in {**before, **now} if part.startswith(DATA))
    return before | {part: WRITTEN for part in parts if before.get(part) != now.get(part)}


def digest_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def digest_of_path(path: Path, is_left_out: Callable[[Path], bool]) -> str:
    """Return the digest of a file's content, or of the names and contents of a folder's files."""
    if not path.is_dir():
        stat = path.stat()
        return _digest_of_file(
            path, (stat.st_ino, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
        )
    members = sorted((x for x in path.iterdir() if not is_left_out(x)), key=lambda x: x.name)
    listed = (os.fsencode(x.name) + digest_of_path(x, is_left_out).encode() for x in members)
    return digest_of(b"/".join(listed))


@lru_cache(maxsize=2**16)  # each run checks every file, and only a changed one is read again
def _digest_of_file(path: Path, stamp: tuple[int, ...]) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()[:32]
