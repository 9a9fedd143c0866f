"""What a journal holds of one point."""

import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

Purpose = Literal["design", "learn", "probe", "told", "repeat", "retry", "control"]
"""Why a point is run. A "repeat" or a "retry" may stand at a point of the study's table: the first
adds to that row, and the second replaces it. A "control" only shows that the machine works."""

Standing = Literal["", "suspect", "aside"]
"""A failure is "suspect" until a run that began after it has worked. A run that is set "aside" is
kept, and not used."""

MOST_STARTS = 3
"""A point that has begun this often without an end is taken to kill whatever runs it."""


class Outcome(NamedTuple):
    """What a run gave: its outputs by name, and why any are missing."""

    outputs: dict[str, float]
    message: str = ""
    simulator: int | None = None  # the place of its fingerprint in the journal's list, if known

    @property
    def value_count(self) -> int:
        return sum(map(math.isfinite, self.outputs.values()))


@dataclass(frozen=True)
class Entry:
    """One point of a journal, pending or finished. Its `id` counts from 1, and is never reused."""

    id: int
    purpose: Purpose
    inputs: tuple[float, ...]
    outcome: Outcome | None  # None while it is pending
    standing: Standing = ""
    starts: int = 0  # how often it has begun without ending or being stopped

    @property
    def counts(self) -> bool:
        """Whether it is one of the study's runs, or will be when it ends."""
        return self.standing != "aside" and self.purpose != "control"

    @property
    def is_fatal(self) -> bool:
        """Whether its turn has come again after `MOST_STARTS`. It then fails without a run."""
        return self.starts > MOST_STARTS


class RunLost(Exception):
    """The run was ended from outside, so it has no outcome and is to be made again."""
