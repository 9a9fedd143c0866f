"""The files that a run has written, as opposed to those that were put in its folder."""

import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

from gprisk.errors import InputError
from gprisk.study.campaign.fingerprints import digest_of
from gprisk.study.simulator.supervisor import MAX_OUTPUT
from gprisk.study.tables.files import decode

LOGS = (".log", ".lis", ".err", ".out")
"""The endings of files that are taken for logs."""

LOG_OPTIONS = ("-o", "--output", "-log", "+log", "=log", "--log")
"""The options with which simulators are told where to write their logs."""

LONG_AGO = 10**18
"""The time, in nanoseconds, that a copy is given, so that any writing shows. It is in 2001."""


class Stamp(NamedTuple):
    """A file as it was before the run."""

    changed: int
    size: int
    digest: str


class Written(NamedTuple):
    """A file's text after a run."""

    old: str  # the lines that it began with, if they were there before the run
    new: str


def named_logs(arguments: Sequence[str]) -> Iterator[str]:
    """Yield the files that a command's arguments name as its logs."""
    for before, argument in pairwise(arguments):
        option, _, value = argument.partition("=")
        if before in LOG_OPTIONS:
            yield argument
        elif value and option in LOG_OPTIONS:
            yield value
        elif argument.lower().endswith(LOGS):
            yield value or argument


def logs_in(folder: Path, arguments: Sequence[str]) -> list[str]:
    """Return the logs that the arguments name, and the files in a run's folder that look so."""
    found = (x for x in sorted(folder.rglob("*")) if x.suffix.lower() in LOGS)
    names = [*named_logs(arguments), *(os.path.relpath(path, folder) for path in found)]
    return list(dict.fromkeys(map(os.path.normpath, names)))


def stamps_of(folder: Path, names: Iterable[str]) -> dict[str, Stamp]:
    """Note the state of those of these files that exist before a run."""
    stamps = {}
    for name in map(os.path.normpath, names):
        path = folder / name
        if os.path.isfile(path):
            if path.resolve().is_relative_to(folder.resolve()):
                os.utime(path, ns=(LONG_AGO, LONG_AGO))
            content = _content(path)
            stamps[name] = Stamp(path.stat().st_mtime_ns, len(content), digest_of(content))
    return stamps


def written_to(folder: Path, name: str, stamps: dict[str, Stamp]) -> Written | None:
    """Return what the run wrote to a file, or None if it wrote nothing there."""
    path, before = folder / name, stamps.get(os.path.normpath(name))
    if not os.path.isfile(path) or (before and path.stat().st_mtime_ns == before.changed):
        return None
    old, new = b"", _content(path)
    if before and len(new) > before.size:
        head, rest = new[: before.size], new[before.size :]
        if digest_of(head) == before.digest and (head.endswith(b"\n") or rest.startswith(b"\n")):
            old, new = head, rest
    return Written(_text(old, path), _text(new, path))


def _text(content: bytes, path: Path) -> str:
    try:
        return decode(content, path)  # LTspice writes its logs in UTF-16
    except InputError:
        return content.decode(errors="replace").replace("\r", "\n")


def _content(path: Path) -> bytes:
    with suppress(FileNotFoundError), path.open("rb") as file:
        return file.read(MAX_OUTPUT)
    return b""
