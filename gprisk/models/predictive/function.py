"""The `PredictiveModel` of a function. It knows of no error, so every probability is 0 or 1."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.models.predictive.plain import PlainExceedance, PlainModel
from gprisk.models.predictive.protocol import Limits, Noise, Tails, ValuePaths
from gprisk.numerics.arguments import as_tensor, column_names


def sampling_only(reason: str) -> Caveat:
    return Caveat(
        "sampling_only",
        f"{reason}, so the interval is of sampling alone, and leaves out the model's error. To "
        "include it, give a list of models that were trained apart, or use gprisk.fit.",
    )


def on_an_array(function: Callable[..., Any], points: Tensor) -> Any:
    """Call a user's function of an `(m, D)` NumPy array, which it is free to change."""
    return function(points.cpu().numpy().copy())


class FunctionModel(PlainModel):
    """The `PredictiveModel` of a `function` from `m x D` points to Y, which it leaves unchanged.

    It is tried at the `trial` points, which tell its device, and its outputs' number, names and
    stds. One that `is_surrogate` was fitted to something, so it has an error that it cannot tell.
    """

    def __init__(
        self,
        function: Callable[[Tensor], Any],
        names: Sequence[str],
        trial: Tensor,
        *,
        is_surrogate: bool = False,
    ) -> None:
        self.function, self.device, self.is_exact = function, trial.device, not is_surrogate
        self.input_names, self.input_count = tuple(names), len(names)
        first = function(trial)
        values = _checked(first, trial)
        self.output_names, self.output_count = column_names(first), values.shape[1]
        self.stds = [std if 0 < std < math.inf else 1.0 for std in values.std(0).tolist()]
        self._last: tuple[Tensor, Tensor] | None = None

    def __call__(self, points: Tensor) -> Tensor:
        """Return `m x outputs` values. The last call is cached, since each output asks in turn."""
        last = self._last
        if last is None or last[0] is not points:
            last = points, _checked(self.function(points), points)
            self._last = last
        return last[1]

    def exceedance(self, output: int, limits: Limits) -> "FunctionExceedance":
        return FunctionExceedance(self, output, limits)

    def error_correlations(self, points: Tensor) -> None:
        return None

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        return lambda points: self(points)[:, output].expand(count, -1)

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        if not self.is_exact:
            yield sampling_only("This model has no uncertainty of its own")


@dataclass(frozen=True)
class FunctionExceedance(PlainExceedance):
    """The `Exceedance` of one output of an exact function. It has one component, and no noise."""

    model: FunctionModel
    output: int
    limits: Limits

    @property
    def weights(self) -> Tensor:
        return self.limits.values.new_ones(1)

    @property
    def noise(self) -> Noise:
        return Noise("none", np.zeros(()))

    def tails(self, points: Tensor) -> Tails:
        return Tails(self.limits.exceeded_by(self.model(points)[:, self.output])[..., None, :, :])

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        gaps = self.model(points)[:, self.output] - self.limits.values[..., None, :, None]
        on_limit = (self.limits.tie_is_above[..., None, :, None].double() - 0.5) * 1e-100
        gaps = (gaps / self.model.stds[self.output]).clamp(-1e100, 1e100).where(gaps != 0, on_limit)
        return gaps, torch.zeros_like(gaps[:, 0])

    def paths(self, count: int, seed: int) -> None:
        return None


def _checked(result: Any, points: Tensor) -> Tensor:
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
