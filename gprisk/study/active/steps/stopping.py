"""When a study may stop. An early model can be overconfident, so several refits must agree."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

STEPS, PROBES = 4, 3
"""The rule must hold at so many refits in a row, across so many runs that probe the tails."""

COST_WIDTH, RISK_WIDTH = 0.005, 0.2
"""By default, a study for a goal stops once more runs could save only the first share of the cost;
or only the second share of the risk, if that is what it minimises."""


class Step(NamedTuple):
    """The risk, and its 90% interval, after so many runs."""

    runs: int
    mean: float
    lower: float
    upper: float


class GoalStep(NamedTuple):
    """The same for the best design so far, with its cost and the share that more runs may save."""

    runs: int
    mean: float
    lower: float
    upper: float
    cost: float | None
    feasible: bool
    saving: float


@dataclass(frozen=True)
class StopRule:
    """Stops a study once the 90% interval stays within `relative_width` times the mean risk."""

    relative_width: float

    def agrees(self, step: Any, last: Any) -> bool:
        """Whether a step is narrow, and agrees with the last one."""
        allowed = self.relative_width * last.mean
        return bool(
            step.upper - step.lower <= allowed and abs(step.mean - last.mean) <= allowed / 2
        )

    def streak(self, history: Sequence[Step | GoalStep]) -> Sequence[Step | GoalStep]:
        """Return the last steps in a row that agree."""
        for at in range(len(history), 0, -1):
            if not self.agrees(history[at - 1], history[-1]):
                return history[at:]
        return history

    def probes_wanted(self, history: Sequence[Step | GoalStep], probes: Sequence[int]) -> int:
        """Return how many probes to ask now. `probes` holds the place of each among the runs."""
        streak = self.streak(history)
        return max(PROBES - sum(at > streak[0].runs for at in probes), 0) if streak else 0

    def holds(self, history: Sequence[Step | GoalStep], finished_probes: Sequence[int]) -> bool:
        """Whether the streak is long enough, and `PROBES` probes have ended within it.

        It needs `STEPS` steps, or three that span twice that many runs.
        """
        streak = self.streak(history)
        enough = len(streak) >= STEPS or (
            len(streak) >= 3 and streak[-1].runs - streak[0].runs >= 2 * STEPS
        )
        return enough and not self.probes_wanted(history, finished_probes)


class GoalRule(StopRule):
    """Stops a study for a goal once more runs could save at most `relative_width` of the cost.

    It also stops one in which no design can be feasible, once the least risk is about known.
    """

    @classmethod
    def of(cls, relative_width: float | None, has_a_cost: bool) -> "GoalRule":
        return cls(relative_width or (COST_WIDTH if has_a_cost else RISK_WIDTH))

    def agrees(self, step: GoalStep, last: GoalStep) -> bool:
        if step.feasible != last.feasible:
            return False
        if step.cost is None or last.cost is None:
            return step.saving <= min(self.relative_width, 0.99)
        if not last.feasible:
            return step.saving <= RISK_WIDTH
        return step.saving <= self.relative_width
