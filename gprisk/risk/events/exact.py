"""A cheap function in place of a surrogate: it has no error, so M is 0 or 1."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs import Inputs
from gprisk.numerics.arguments import as_tensor, column_names
from gprisk.risk.events.limits import OutputLimits
from gprisk.risk.events.probability import FailureProbability


class ExactFunction:
    """Maps an `(m, D)` NumPy array to Y, as a study's simulator does. It stands in for a model."""

    batch_shape = torch.Size()

    def __init__(self, function: Callable[..., Any], inputs: Inputs) -> None:
        self.function, self.input_names = function, tuple(inputs.names)
        points = inputs.sample(len(inputs.names) + 2)
        first = function(points.numpy())
        self.output_names = column_names(first)
        values = self._checked(first, points)
        self.num_outputs, self.units = values.shape[1], values.std(0).clamp_min(1e-300).tolist()
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, points: Tensor) -> Tensor:
        """Return `m x outputs` values. Each output's judge asks in turn, so the last are kept."""
        last = self._last
        if last is None or last[0] is not points:
            last = points, self._checked(self.function(points.cpu().numpy().copy()), points)
            self._last = last
        return last[1]

    def transform_inputs(self, points: Tensor) -> Tensor:
        return points

    def _checked(self, result: Any, points: Tensor) -> Tensor:
        values = as_tensor(result, "the function's value", device=points.device)
        if values.dim() not in (1, 2) or len(values) != len(points):
            raise InputError(
                f"model: the function gave the shape {tuple(values.shape)} for {len(points)} "
                "points. Return one value, or one row of outputs, for each point."
            )
        values = values.reshape(len(points), -1)
        for at in values.isnan().any(1).nonzero()[:1, 0].tolist():
            raise InputError(
                f"model: the function gave NaN at {points[at].tolist()}. Make it give a value "
                "there, or truncate the inputs' laws."
            )
        return values


@dataclass(frozen=True)
class ExactJudge:
    """The `SpecJudge` of an exact function."""

    function: ExactFunction
    sets: OutputLimits

    def screened(self, tolerance: float, pilot: Tensor) -> Self:
        return self

    def __call__(self, points: Tensor) -> FailureProbability:
        fails = self.sets.indicator(self._gaps(points).gt_(0))[..., 0, :, :]
        return FailureProbability(fails, torch.zeros_like(fails), fails)

    def margin(self, points: Tensor, caution: float) -> Tensor:
        clearance = self.sets.clearance(self._gaps(points).clamp(-1e100, 1e100))[0]
        return clearance / self.function.units[self.sets.output]

    def _gaps(self, points: Tensor) -> Tensor:
        return self.function(points)[:, self.sets.output] - self.sets.limits[..., None, :, None]
