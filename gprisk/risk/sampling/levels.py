"""The risk given each level of a category, from the points of a sweep."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from gprisk.inputs import Inputs
from gprisk.inputs.joint import roles_of
from gprisk.inputs.steps import Steps


def sums_by_level(inputs: Inputs, values: Tensor, risks: Tensor) -> Tensor:
    """Sum the `risks` of `m x D` points at each level of each category, one after another."""
    levels = ((column, values.new_tensor(steps.values)) for column, _, steps in _categories(inputs))
    sums = (risks @ (values[:, column, None] == x).double() for column, x in levels)
    return torch.cat([risks[:0], *sums])


def given_level(inputs: Inputs, joint: Tensor) -> dict[str, dict[Any, Any]]:
    """Divide the probabilities of failing and being at a level, `levels x ...`, by the levels'."""
    rows, roles, found = iter(joint), roles_of(inputs), dict[str, dict[Any, Any]]()
    for _, name, steps in _categories(inputs):
        for value, mass in zip(steps.values.tolist(), steps.masses.tolist(), strict=True):
            risk, level = (next(rows) / mass).clamp_max(1), roles[name].written(value)
            found.setdefault(name, {})[level] = risk if risk.dim() else float(risk)
    return found


def _categories(inputs: Inputs) -> Iterator[tuple[int, str, Steps]]:
    for column, (name, role) in enumerate(roles_of(inputs).items()):
        if role.kind == "category" and role.steps:
            yield column, name, role.steps
