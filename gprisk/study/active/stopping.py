"""When a study may stop. An early model can be overconfident, so several refits must agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

STEPS, PROBES = 4, 3
"""The rule must hold at so many refits in a row, across so many runs that probe the tails."""


class Step(NamedTuple):
    """The risk, and its 90% interval, after so many runs."""

    runs: int
    mean: float
    lower: float
    upper: float


@dataclass(frozen=True)
class StopRule:
    """Stops a study once the 90% interval stays within `relative_width` times the mean risk."""

    relative_width: float

    def streak(self, history: Sequence[Step]) -> Sequence[Step]:
        """Return the last steps in a row that are narrow, and that agree with the latest."""
        for at in range(len(history), 0, -1):
            step, allowed = history[at - 1], self.relative_width * history[-1].mean
            if step.upper - step.lower > allowed or abs(step.mean - history[-1].mean) > allowed / 2:
                return history[at:]
        return history

    def probes_wanted(self, history: Sequence[Step], probes: Sequence[int]) -> int:
        """Return how many probes to ask now. `probes` holds the place of each among the runs."""
        streak = self.streak(history)
        return max(PROBES - sum(at > streak[0].runs for at in probes), 0) if streak else 0

    def holds(self, history: Sequence[Step], finished_probes: Sequence[int]) -> bool:
        """Whether the streak is long enough, and `PROBES` probes have ended within it.

        It needs `STEPS` steps, or three that span twice that many runs.
        """
        streak = self.streak(history)
        enough = len(streak) >= STEPS or (
            len(streak) >= 3 and streak[-1].runs - streak[0].runs >= 2 * STEPS
        )
        return enough and not self.probes_wanted(history, finished_probes)
