"""One model over the design variables and the random inputs, as a risk problem for each design."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.inputs import Inputs, Measured
from gprisk.inputs.families import FAMILIES
from gprisk.inputs.joint import DesignInputs
from gprisk.inputs.margins import shifted
from gprisk.inputs.tilts import centre_and_spread
from gprisk.risk.events.combinations import each_spec
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.events.spec import Spec
from gprisk.risk.optimising.goal import Box, Goal


def check_goal(goal: Any) -> Goal:
    if not isinstance(goal, Goal):
        raise InputError(
            f"goal is a {type(goal).__name__}. Give a gprisk.Goal, such as "
            'Goal({"w": (1.5, 6)}, lambda d: d["w"], max_risk=1e-3).'
        )
    return goal


def moved_centres(inputs: Inputs | None, goal: Goal) -> dict[str, float]:
    """Return the mean of each variable that has a law. The other variables are held."""
    roles = inputs.roles if inputs else {}
    for name in (x for x in goal.variables if roles.get(x) in ("discrete", "category")):
        raise InputError(
            f'variables: "{name}" takes separate values, so its mean cannot be moved. Make it a '
            "constant, and optimise the other variables for each of its values."
        )
    for name in (x for x in goal.variables if inputs and x in inputs.labels):
        raise InputError(f'variables: "{name}" is text. Give only variables that are numbers.')
    moved = (name for name in goal.variables if roles.get(name) == "continuous")
    return {name: centre_and_spread(inputs.laws[name])[0] for name in moved if inputs}


def with_laws(inputs: Inputs | None, laws: Mapping[str, Any]) -> Inputs:
    return inputs.with_laws(laws) if inputs else Inputs(laws)


@dataclass(frozen=True)
class Designs:
    """The `problem` is that of the design in the middle of the `box`."""

    box: Box
    problem: RiskProblem
    centres: dict[str, float]  # the mean of each moved variable's law in `problem.inputs`

    @classmethod
    def of(cls, model: Any, inputs: Any, specs: Any, goal: Any, corners: Any = None) -> Self:
        """Check a user's arguments. Held variables without an input follow the inputs."""
        box = Box(check_goal(goal))
        box.check_cost()
        given = inputs if isinstance(inputs, Inputs) else Inputs(inputs) if inputs else None
        middle, centres = box.point(np.full(len(box.names), 0.5)), moved_centres(given, goal)
        laws = {
            name: stats.uniform(lower, upper - lower)
            for name, (lower, upper) in goal.variables.items()
            if name not in centres
        }
        held = list(laws)
        # A law may be stated about 0, where the model was never meant to be tried.
        for name in centres.keys() - (given.measured.keys() if given else ()):
            laws[name] = shifted(given.laws[name] if given else None, middle[name] - centres[name])
            centres[name] = middle[name]
        _check_known(box.names, getattr(model, "input_names", None))
        inputs = DesignInputs(with_laws(given, laws), centres)
        problem = RiskProblem.of(model, inputs, specs, held=held, corners=corners)
        problem.check_single("Optimising a design")
        _check_known(box.names, [problem.places[at] for at in problem.columns])
        designs = cls(box, problem, centres)
        _check_varied(box.names, designs.run_values)
        return replace(designs, problem=designs.at(np.full(len(box.names), 0.5)))

    @property
    def goal(self) -> Goal:
        return self.box.goal

    @property
    def is_series(self) -> bool:
        """Whether a part fails as soon as any of its specs does."""
        return all(isinstance(x, Spec) for x in self.problem.event.specs)

    @cached_property
    def limited(self) -> Self:
        """The designs whose `rows` are the risks that `max_risk` limits."""
        if not self.goal.per_spec or (self.is_series and not self.problem.event.deferred):
            return self
        specs = tuple(each_spec(self.problem.event.specs))
        return replace(self, problem=self.problem.with_specs(specs).with_all_rows())

    @property
    def rows(self) -> list[str]:
        return (list(self.problem.event.spec_rows) if self.goal.per_spec else []) or [SYSTEM]

    def at(self, design: np.ndarray) -> RiskProblem:
        """Return the risk problem of one design."""
        point, problem = self.box.point(design), self.problem
        names = problem.inputs.names
        moves = [point[x] - self.centres[x] if x in self.centres else 0.0 for x in names]
        shift = torch.tensor(moves, dtype=torch.float64, device=problem.device)
        return replace(problem.holding(*(point[name] for name in problem.held)), shift=shift)

    def inputs_at(self, design: np.ndarray) -> Inputs:
        """Return the laws of the parts of one design, in which a held variable is a constant."""
        laws: dict[str, Any] = self.box.point(design)
        for name, centre in self.centres.items():
            laws[name] = _moved(self.problem.inputs, name, laws[name] - centre)
        return DesignInputs(with_laws(self.problem.given, laws), self.centres)

    def model_points(self, parts: Tensor, designs: np.ndarray) -> Tensor:
        """Make `m x D` parts of the middle design to k `designs`, and return `k·m x D` points.

        The parts are in the model's order, and the points are after its input transform.
        """
        middle = self.box.values(np.full(len(self.box.names), 0.5))
        moves = parts.new_zeros(len(designs), 1, parts.shape[-1])
        moves[:, 0, self._columns] = parts.new_tensor(self.box.values(designs) - middle)
        return self.problem.model.transform_inputs((parts + moves).flatten(0, 1))

    @property
    def run_values(self) -> np.ndarray | None:
        """The variables' values at the model's runs, `n x P`, if it has any."""
        runs = self.problem.model.runs
        return None if runs is None else runs.X[:, self._columns].cpu().numpy()

    @cached_property
    def _columns(self) -> list[int]:
        """The model's column of each variable."""
        places = self.problem.places
        return [self.problem.columns.index(places.index(name)) for name in self.box.names]


def _moved(inputs: Inputs, name: str, by: float) -> Any:
    """Return an input's law, moved. Measurements move with it, if their family allows that."""
    measured = inputs.measured.get(name)
    if measured is None or measured.prior is not None or FAMILIES[measured.family].logged:
        return shifted(inputs.laws[name], by)
    return Measured(measured.values + by, measured.family)


def _check_varied(variables: Sequence[str], runs: np.ndarray | None) -> None:
    for name, values in zip(variables, () if runs is None else runs.T, strict=False):
        if values.min() == values.max():
            raise InputError(
                f'variables: "{name}" is {values[0]:g} in every run, so the model cannot tell how '
                "it acts. Add runs that vary it, or make it a constant among the inputs."
            )


def _check_known(variables: Collection[str], known: Collection[str] | None) -> None:
    for name in (x for x in variables if known and x not in known):
        raise InputError(
            f'variables: the model has no input "{name}", so it cannot tell how that acts. Fit it '
            f"to runs that vary it. {way_out(name, known or ())}"
        )
