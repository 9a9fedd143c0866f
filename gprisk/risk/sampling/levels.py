"""The risk given each level of a category, from the points of a sweep."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from gprisk.inputs import Choice, Inputs
from gprisk.inputs.joint import roles_of
from gprisk.inputs.steps import Steps
from gprisk.risk.events.event import SYSTEM
from gprisk.risk.events.problem import RiskProblem
from gprisk.risk.sampling.policy import ENOUGH_FAILURES, Sampling, rows_of

MOST_ALONE, SAMPLES_ALONE = 32, 2**13
"""At most so many levels are integrated by themselves, each with so many points."""


def sums_by_level(inputs: Inputs, values: Tensor, risks: Tensor) -> Tensor:
    """Sum the `risks` of `m x D` points, and their squares, at each level, `levels x 2`."""
    powers = torch.stack([risks, risks.square()], -1)
    levels = ((column, values.new_tensor(steps.values)) for column, _, steps in _categories(inputs))
    sums = ((values[:, column] == x[:, None]).double() @ powers for column, x in levels)
    return torch.cat([powers[:0], *sums])


def given_level(
    problem: RiskProblem, sums: Tensor, sampling: Sampling
) -> dict[str, dict[Any, Any]]:
    """Return the risk given each level, from `sums_by_level`, which may have an axis for a grid.

    Without a grid, a level at which too few of the points fail is integrated by itself.
    """
    inputs, rows, allowed = problem.inputs, iter(sums), MOST_ALONE
    found: dict[str, dict[Any, Any]] = {}
    for _, name, steps in _categories(inputs):
        role = roles_of(inputs)[name]
        for value, mass in zip(steps.values.tolist(), steps.masses.tolist(), strict=True):
            (total, squares), level = next(rows), role.written(value)
            risk: Any = (total / sampling.first_samples / mass).clamp_max(1)
            if not problem.held and total.square() <= ENOUGH_FAILURES * squares and allowed:
                law = Choice({x: float(x == level) for x in role.law.values})
                alone = replace(problem, inputs=inputs.with_laws({name: law}))
                own = Sampling(sampling.seed, sampling.sampler, SAMPLES_ALONE, law_draws=0)
                risk, allowed = rows_of(own, alone)[SYSTEM].asked.share(), allowed - 1
            found.setdefault(name, {})[level] = risk if problem.held else float(risk)
    return found


def _categories(inputs: Inputs) -> Iterator[tuple[int, str, Steps]]:
    for column, (name, role) in enumerate(roles_of(inputs).items()):
        if role.kind == "category" and role.steps:
            yield column, name, role.steps
