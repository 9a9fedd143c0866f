"""Runs chosen for a `Goal`: they go to the designs that may still be the best."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from scipy import stats
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.inputs.corners import Corners
from gprisk.risk import RiskDistribution
from gprisk.risk.events.combinations import Specs
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.optimising.contenders import Contenders
from gprisk.risk.optimising.designs import Designs, check_goal, moved_centres, with_laws
from gprisk.risk.optimising.goal import Box, Goal
from gprisk.risk.optimising.optimum import Optimum, optimum_of
from gprisk.risk.optimising.search import QUICK, Search
from gprisk.risk.sampling.integrator import Integrator
from gprisk.study.active.design_space import FARTHEST
from gprisk.study.active.steps.snapshot import Fit, Snapshot, StudyRisk
from gprisk.study.active.steps.stopping import GoalStep

REACH = 2.0
"""The first design passes the bounds of a moved variable by so many of its stds."""

SAMPLES = 4096
"""The points for the risk that a step records."""

HOPE = 5.0
"""Further runs are taken to lower the bound on a risk by at most so many of the model's stds."""


@dataclass(frozen=True)
class GoalTarget:
    """A study's goal, and the laws of its inputs as the user gave them."""

    goal: Goal
    inputs: Inputs | None

    @classmethod
    def of(cls, goal: Any, inputs: Inputs | None) -> Self:
        Box(check_goal(goal)).check_cost()
        return cls(goal, inputs)

    @cached_property
    def spread(self) -> Inputs:
        """The inputs over all the designs: each variable is independent, and even on its scale."""
        each = zip(self._ranges(REACH).items(), Box(self.goal).is_log, strict=True)
        laws = {
            name: stats.loguniform(low, high)
            if is_log and low > 0
            else stats.uniform(low, high - low)
            for (name, (low, high)), is_log in each
        }
        both = with_laws(self.inputs, laws)
        if (matrix := both.correlation) is None:
            return both
        for at in map(both.names.index, self.goal.variables):
            matrix[at], matrix[:, at] = 0, 0
        return Inputs({**both.laws, **both.measured}, correlation=matrix.fill_diagonal_(1))

    @property
    def widest(self) -> Tensor:
        """The ends, `2 x D`, between which the parts of any design lie."""
        ends = self.spread.quantiles_at([-FARTHEST, FARTHEST])
        for name, own in self._ranges(FARTHEST).items():
            ends[:, self.spread.names.index(name)] = ends.new_tensor(own)
        return ends

    def check_bounds(self, bounds: Tensor) -> None:
        """Refuse `bounds` on the runs, `2 x D`, that keep them from some designs."""
        for name, (lower, upper) in self.goal.variables.items():
            least, most = bounds[:, self.spread.names.index(name)].tolist()
            if max(least - lower, upper - most) > 1e-9 * (upper - lower):
                raise InputError(
                    f'bounds: runs must keep "{name}" within {least:g} to {most:g}, but a design '
                    f"may have it from {lower:g} to {upper:g}. Narrow the variable, or widen those."
                )

    def levels(self, X: Tensor) -> int:
        """Return the fewest distinct values that any variable has among `n x D` runs."""
        return min(len(X[:, self.spread.names.index(x)].unique()) for x in self.goal.variables)

    def setup(self) -> list[Any]:
        """Return all of the goal that a step depends on, beside the inputs' laws."""
        goal, costs = self.goal, [f"{cost:.7g}" for cost in Box(self.goal).trial_costs()]
        return [list(goal.variables.items()), costs, goal.max_risk, goal.per_spec, goal.confidence]

    def designs(self, model: Any, specs: Specs, corners: Corners | None) -> Designs:
        return Designs.of(model, self.inputs, specs, self.goal, corners)

    def snapshot(self, fit: Fit, specs: Specs, corners: Corners | None) -> "GoalSnapshot":
        """Return what is known of the best design. The step's risk is the cautious design's."""
        designs = self.designs(fit.model, specs, corners)
        search = Search(designs.limited, QUICK, fit.step_seed)
        cautious, hopeful, is_feasible, saving = Contenders.of(search)
        integrator = search.integrator(cautious)
        tally = integrator.tally(range(SAMPLES))
        risk = RiskDistribution(integrator.rows(tally)[SYSTEM], designs.problem.device)
        cost = None if self.goal.cost is None else cautious.cost
        step = GoalStep(len(fit.runs), risk.mean, *risk.interval(0.9), cost, is_feasible, saving)
        return GoalSnapshot(fit, integrator, tally, step, designs, search.integrator(hopeful))

    def _ranges(self, stds: float) -> dict[str, tuple[float, float]]:
        """Return each variable's bounds, widened by the scatter of its parts."""
        ranges = dict(self.goal.variables)
        for name, centre in moved_centres(self.inputs, self.goal).items():
            assert self.inputs is not None
            ends = self.inputs.quantiles_at([-stds, stds])[:, self.inputs.names.index(name)]
            below, above = (ends - centre).tolist()
            ranges[name] = ranges[name][0] + min(below, 0), ranges[name][1] + max(above, 0)
        return ranges


@dataclass(frozen=True)
class GoalSnapshot(Snapshot):
    """Its `integrator` is that of the cautious design: see `Contenders`."""

    designs: Designs
    hopeful: Integrator

    @cached_property
    def optimum(self) -> Optimum:
        return optimum_of(self.designs, self.fit.seed)

    @property
    def watched(self) -> Sequence[Integrator]:
        return self.integrator, self.hopeful

    @property
    def risk_that_matters(self) -> float:
        return max(self.step.mean, self.designs.goal.max_risk or 0)

    @property
    def is_confirmed(self) -> bool:
        """Whether the thorough search agrees with the step on whether a design is feasible.

        The step's test is rougher. So it is overruled if the best design misses the target by more
        than the model's uncertainty, which is all that further runs could remove.
        """
        assert isinstance(self.step, GoalStep)
        best = self.optimum
        hoped = best.risk_bound - HOPE * best.risk.model_std
        return best.feasible == self.step.feasible or hoped > (best.max_risk or 1)

    @property
    def stop_reason(self) -> str:
        return "optimum" if self.optimum.feasible else "no_feasible_design"

    def result(self, stop_reason: str | None, caveats: Sequence[Caveat] = ()) -> StudyRisk:
        """Return the risk of the optimum."""
        optimum = self.optimum
        model, specs = self.model, self.designs.problem.event.specs
        problem = RiskProblem.of(
            model, optimum.inputs, specs, corners=self.designs.problem.settings
        )
        risk = replace(optimum.risk, warnings=(*optimum.warnings, *caveats))
        return StudyRisk.of(risk, problem, self.sampling, stop_reason)
