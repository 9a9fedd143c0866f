"""Centring a design from one model: the yield over design parameters, and its gradient."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat, WithWarnings, warn
from gprisk.errors import InputError, way_out
from gprisk.inputs import Choice, Inputs
from gprisk.inputs.tilts import centre_and_spread
from gprisk.labels import Labels
from gprisk.numerics.arguments import as_tensor, check_count
from gprisk.numerics.frames import coded, is_text
from gprisk.numerics.progress import Progress, with_progress
from gprisk.numerics.sobol import MAX_POINTS
from gprisk.risk.analyses.grids import MAX_GRID
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.caveats import grid_caveats, problem_caveats, stall_caveats
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.policy import (
    Sampling,
    integrator_for,
    integrators_for,
    joined,
    with_specs_of_a_batch_resolved,
)
from gprisk.risk.sampling.results import risk_of_rows

STEP = 0.1
"""The step of the central difference of the log of the risk, in standard deviations."""

LEAST_FAILING_SHARE = 0.05
"""A difference of two risks rests on the few points that change sides, so many must fail."""


@dataclass(frozen=True, repr=False, eq=False)
class YieldMap:
    """The yield on a grid of designs. `risk` has an axis for each of `axes`, in their order.

    An axis of text holds the places of its `labels`.
    """

    axes: dict[str, Tensor]
    risk: RiskDistribution
    labels: Labels = field(default_factory=Labels)

    @property
    def mean(self) -> Tensor:
        """The mean yield at each design."""
        return 1 - self.risk.mean

    @property
    def best(self) -> dict[str, Any]:
        """The design with the highest mean yield."""
        place = np.unravel_index(int(self.risk.mean.argmin()), self.risk.mean.shape)
        point = [float(axis[at]) for axis, at in zip(self.axes.values(), place, strict=True)]
        return self.labels.written(list(self.axes), point)

    def to_dict(self) -> dict[str, Any]:
        axes = {
            name: [self.labels.written([name], [x])[name] for x in axis.tolist()]
            for name, axis in self.axes.items()
        }
        return {
            "axes": axes,
            "yield": self.mean.tolist(),
            "best": self.best,
            "risk": self.risk.to_dict(),
        }

    def __repr__(self) -> str:
        best = ", ".join(
            f"{k}={x}" if k in self.labels else f"{k}={x:.4g}" for k, x in self.best.items()
        )
        return f"YieldMap(shape={tuple(self.mean.shape)}, best {self.mean.max():.4%} at {best})"


@dataclass(frozen=True, repr=False, eq=False)
class YieldGradient(WithWarnings):
    """The slope of the mean yield in each input's mean: `per_unit` of it, and `per_std`."""

    names: tuple[str, ...]
    per_unit: Tensor
    per_std: Tensor
    warnings: tuple[Caveat, ...]

    def to_dict(self) -> dict[str, Any]:
        slopes = zip(self.names, self.per_unit.tolist(), self.per_std.tolist(), strict=True)
        return {name: {"per_unit": unit, "per_std": std} for name, unit, std in slopes}

    def __repr__(self) -> str:
        slopes = zip(self.names, self.per_std.tolist(), strict=True)
        return f"YieldGradient(per std: {', '.join(f'{name} {x:+.3g}' for name, x in slopes)})"


@with_progress("Mapping the yield")
def yield_map(
    model: Any,
    inputs: Any,
    specs: Any,
    designs: Mapping[str, Any],
    *,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int = 2**14,
    sampler: str = "auto",
    seed: int = 0,
    progress: Progress | bool | None = None,
) -> YieldMap:
    """Return the yield on a grid of designs, with the same points at each.

    `designs` maps inputs to the values of an axis. An input that has a continuous law keeps its
    shape, and has its mean moved to each value. Any other is held at each, which may be
    labels. The uncertainty about the laws of measured inputs is in each design's interval.
    `corners` and `progress`, which counts the designs, are as in `failure_risk`.
    """
    if not isinstance(designs, Mapping) or not designs:
        raise InputError('designs: give the values of each design parameter, as {"w": [1, 2, 3]}.')
    inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
    inputs, designs, labels = _coded(inputs, designs)
    held = [name for name in designs if inputs.roles.get(name) != "continuous"]
    problem = RiskProblem.of(model, inputs, specs, held=held, corners=corners)
    inputs = problem.inputs
    axes = {
        name: as_tensor(x, f'designs["{name}"]', device=problem.device).flatten()
        for name, x in designs.items()
    }
    shape = tuple(len(axis) for axis in axes.values())
    check_count("the number of designs", np.prod(shape, dtype=float), most=MAX_GRID)
    if not all(axis.isfinite().all() for axis in axes.values()):
        raise InputError("designs: a value is not finite. Correct it.")
    centres = {name: centre_and_spread(law)[0] for name, law in inputs.laws.items() if name in axes}
    problems = []
    for point in torch.cartesian_prod(*axes.values()).view(-1, len(axes)).tolist():
        design = dict(zip(axes, point, strict=True))
        moves = [design[name] - centres[name] if name in axes else 0 for name in inputs.names]
        shift = torch.tensor(moves, dtype=torch.float64, device=problem.device)
        problems.append(replace(problem.holding(*(design[name] for name in held)), shift=shift))
    sampling = Sampling(seed, sampler, _checked(problem, samples))
    parts, was_rare = [], []
    for integrator in integrators_for(problems, sampling):
        parts.append(integrator.rows(integrator.tally(range(sampling.first_samples))))
        was_rare.append(integrator.sampler == "rare")
        if callable(progress):
            progress(len(parts), len(problems))
    rows = with_specs_of_a_batch_resolved(
        joined(parts, shape), np.reshape(was_rare, shape), problem, problems.__getitem__, sampling
    )
    risk = risk_of_rows(problem, rows, sampling)
    caveats = warn([*risk.warnings, *grid_caveats(problem, axes)])
    return YieldMap(axes, replace(risk, warnings=caveats), labels)


def _coded(inputs: Inputs, designs: Mapping[str, Any]) -> tuple[Inputs, Mapping[str, Any], Labels]:
    """Return the inputs with a law for each axis of text, the designs in codes, and the labels."""
    added = [k for k, x in designs.items() if k not in inputs.labels and is_text("designs", k, x)]
    inputs = inputs.with_laws({name: Choice(designs[name]) for name in added}) if added else inputs
    labels = Labels({name: own for name, own in inputs.labels.items() if name in designs})
    for name, known in labels.items():
        for value in (x for x in np.ravel(designs[name]).tolist() if x not in known):
            raise InputError(f'designs: "{name}" has no label {value!r}. {way_out(value, known)}')
    return inputs, coded(designs, "designs", None, labels), labels


def yield_gradient(
    model: Any,
    inputs: Any,
    specs: Any,
    *,
    corners: Mapping[str, Mapping[str, Any]] | None = None,
    samples: int = 2**17,
    sampler: str = "auto",
    seed: int = 0,
) -> YieldGradient:
    """Return the yield's slope in each input's mean, with the laws' shapes and dependence kept.

    Only continuous inputs have one. `corners` is as in `failure_risk`.
    """
    problem = RiskProblem.of(model, inputs, specs, corners=corners)
    samples = _checked(problem, samples)
    sampling = Sampling(seed, sampler, samples, LEAST_FAILING_SHARE * samples, law_draws=0)
    integrator = integrator_for(problem, sampling)

    def risk(shift: Tensor) -> float:
        moved = replace(integrator, problem=replace(problem, shift=shift))
        return max(float(moved.rows(moved.tally(range(samples)))[SYSTEM].asked.share()), 1e-300)

    inputs = problem.inputs
    names = tuple(name for name, role in inputs.roles.items() if role == "continuous")
    spreads = [centre_and_spread(inputs.laws[name])[1] for name in names]
    axes = torch.eye(len(inputs.names), dtype=torch.float64, device=problem.device)
    steps = [
        STEP * x * axes[inputs.names.index(name)] for name, x in zip(names, spreads, strict=True)
    ]
    logs = axes.new_tensor([np.log(risk(-step) / risk(step)) for step in steps])
    per_std = risk(0 * axes[0]) * logs / (2 * STEP)
    return YieldGradient(
        names,
        per_std / axes.new_tensor(spreads),
        per_std,
        warn([*problem_caveats(problem, sampling), *stall_caveats(integrator.stalled)]),
    )


def _checked(problem: RiskProblem, samples: int) -> int:
    problem.check_single("Centring a design")
    return check_count("samples", samples, most=MAX_POINTS)
