"""Runs chosen for a risk curve: its input is taken to be uniform over the part that matters."""

import warnings
from dataclasses import dataclass
from typing import Any, Self

import torch
from scipy import stats

from gprisk.errors import InputError, ReliabilityWarning
from gprisk.inputs import Inputs
from gprisk.inputs.joint import roles_of
from gprisk.numerics.arguments import check_level, find_column
from gprisk.risk import risk_curve
from gprisk.risk.analyses.grids import as_grid
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.integrator import Integrator
from gprisk.risk.sampling.policy import integrator_for
from gprisk.study.active.steps.snapshot import Snapshot, near_failures

POINTS, SAMPLES, PATHS = 25, 512, 64


@dataclass(frozen=True)
class CurveTarget:
    """The risk curve that a study's runs are chosen for: its input, and that input's range."""

    along: str
    lower: float
    upper: float
    crossing: float | None  # the curve's level that matters, or None for all of it

    @classmethod
    def of(cls, names: list[str], along: Any, grid: Any, crossing: Any) -> Self | None:
        """Check the curve's arguments to `Study`. Return None if none of them is given."""
        if along is None and grid is None and crossing is None:
            return None
        ends = None if grid is None else as_grid(grid, torch.device("cpu"))
        if along is None or ends is None or len(ends) < 2:
            raise InputError("A study for a curve needs along, and a grid of two or more values.")
        name = (
            along
            if isinstance(along, str)
            else names[find_column("along", along, names, len(names))]
        )
        level = None if crossing is None else check_level("crossing", crossing)
        return cls(name, float(ends.min()), float(ends.max()), level)

    def spread_over(self, inputs: Inputs | None, lower: float, upper: float) -> Inputs:
        """Return the inputs with the curve's input uniform from `lower` to `upper`."""
        law, role = {self.along: stats.uniform(lower, upper - lower)}, None
        if inputs is not None and self.along in inputs.names:
            role = roles_of(inputs)[self.along]
        if role and (role.kind == "category" or role.labels):
            raise InputError(f'along: "{self.along}" is a category, so there is no curve along it.')
        if role and role.kind == "discrete":  # it keeps to whole steps
            assert role.steps is not None
            values = role.steps.nearest(torch.linspace(lower, upper, 999).double()).unique().numpy()
            law[self.along] = stats.rv_discrete(values=(values, 0 * values + 1 / len(values)))
        return inputs.with_laws(law) if inputs else Inputs(law)

    def narrowed(self, snapshot: Snapshot) -> Integrator:
        """Return the integrator over the range in which the curve may reach `crossing`."""
        model, integrator = snapshot.model, snapshot.integrator
        if self.crossing is None:
            return integrator
        inputs, specs = integrator.problem.inputs, integrator.problem.event.specs
        corners = integrator.problem.settings
        grid = torch.linspace(self.lower, self.upper, POINTS, dtype=torch.float64)
        options: dict[str, Any] = {"samples": SAMPLES, "paths": PATHS, "sampler": "plain"}
        options |= {"seed": integrator.seed, "corners": corners}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ReliabilityWarning)
            curve = risk_curve(model, inputs, specs, along=self.along, grid=grid, **options)
        low, high = curve.band(0.9)
        distance = torch.maximum(low - self.crossing, self.crossing - high).relu().cpu()
        crossed = ((curve.mean >= self.crossing).diff()).nonzero()[:, 0].cpu()
        near = crossed.tolist() + (crossed + 1).tolist() + (distance == 0).nonzero()[:, 0].tolist()
        if not near:
            return integrator
        step = float(grid[1] - grid[0]) / 2
        ends = (
            max(float(grid[min(near)]) - step, self.lower),
            min(float(grid[max(near)]) + step, self.upper),
        )
        problem = RiskProblem.of(model, self.spread_over(inputs, *ends), specs, corners=corners)
        return integrator_for(problem, near_failures(integrator.seed))
