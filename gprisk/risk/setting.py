"""A model, the laws of its inputs and the specs on its outputs, checked against each other."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.inputs import Inputs
from gprisk.models import StudentProcess
from gprisk.models.correlation import Radial
from gprisk.models.paths.drawing import MAX_PATHS
from gprisk.models.paths.finite import MAX_POINTS
from gprisk.numerics.arguments import check_count
from gprisk.risk.limits import FailureSets, failure_sets
from gprisk.risk.membership import Judge
from gprisk.risk.path_judge import PathJudge
from gprisk.risk.spec import Spec, as_specs

USUAL_PATHS = 1000

NEGLIGIBLE_NOISE = 0.02
"""Noise below this share of its output's std is not worth a word."""


@dataclass(frozen=True)
class Setting:
    model: StudentProcess
    inputs: Inputs
    specs: tuple[Spec, ...]
    sets: list[FailureSets]
    columns: list[int]  # where each of the model's inputs stands in `inputs`
    count_noise: bool

    @classmethod
    def of(cls, model: Any, inputs: Any, specs: Any, noise: bool | None = None) -> Self:
        if not isinstance(model, StudentProcess):
            raise InputError(f"model is a {type(model).__name__}. Give the result of gprisk.fit.")
        inputs = inputs if isinstance(inputs, Inputs) else Inputs(inputs)
        specs = as_specs(specs)
        sets = failure_sets(specs, model.output_names, model.num_outputs, model.train_X.device)
        if noise not in (None, True, False):
            raise InputError(f"noise is {noise!r}. Say whether noise counts: True, False or None.")
        count_noise = model.likelihood.kind == "fitted" if noise is None else bool(noise)
        return cls(model, inputs, specs, sets, _columns(model, inputs), count_noise)

    @property
    def device(self) -> torch.device:
        return self.model.train_X.device

    @property
    def width(self) -> int:
        """About how many numbers a sweep holds for each point."""
        field = self.model.field()
        limits = sum(each.limits.numel() for each in self.sets)
        studies = max(self.model.batch_shape.numel(), 1)
        return max(len(self.inputs.names), 2 * studies * field.weights.shape[-1] * limits)

    def judge(self) -> Judge:
        return Judge.of(self.model.field(), self.sets, self.count_noise)

    def path_judge(self, judge: Judge, count: int | None, seed: int) -> PathJudge:
        if any(each.limits.dim() > 1 for each in self.sets):
            raise InputError(
                "Paths take one value for each limit, not a batch. Give plain numbers."
            )
        count = check_count("paths", USUAL_PATHS if count is None else count, most=MAX_PATHS)
        return PathJudge(self.model.field(), judge, count, seed)

    @property
    def most_path_points(self) -> int | None:
        """The limit on the points of paths, which only a user's own kernel has."""
        return None if isinstance(self.model.field().correlation, Radial) else MAX_POINTS

    def arranged(self, sample: Tensor) -> Tensor:
        """Turn points in the order of `inputs` into points for the field."""
        if self.columns != list(range(sample.shape[-1])):
            sample = sample[..., self.columns]
        return self.model.transform_inputs(sample)

    def runs_fail(self) -> Tensor:
        """Return whether each run breaks a spec, `studies x n`."""
        Y = self.model.train_Y
        broken = torch.zeros_like(Y[..., 0])
        for sets in self.sets:
            above = Y[..., None, None, :, sets.output] > sets.limits[..., None, :, None]
            broken = broken + sets.indicator(above.double())[..., 0, -1, :]
        return broken > 0.5

    def output_label(self, output: int) -> str:
        names = self.model.output_names
        if names is None:
            return "the output" if self.model.num_outputs == 1 else f"output {output}"
        return f'output "{names[output]}"'

    def noise_treatment(self) -> str:
        """Return "counted" or "excluded", or "none" if there is no noise worth a word."""
        field = self.model.field()
        level = (field.weights * field.noise * field.variance).sum(-1).sqrt()
        if not (level[..., [each.output for each in self.sets]] > NEGLIGIBLE_NOISE).any():
            return "none"
        return "counted" if self.count_noise else "excluded"


def _columns(model: StudentProcess, inputs: Inputs) -> list[int]:
    names, count = list(inputs.names), model.train_X.shape[-1]
    if model.input_names is None:
        if len(names) != count:
            raise InputError(
                f"inputs has {len(names)} laws, and the model has {count} inputs. "
                "Give one law for each column of X, in the same order."
            )
        return list(range(count))
    for name in model.input_names:
        if name not in names:
            raise InputError(f'inputs has no law for the model\'s "{name}". {way_out(name, names)}')
    return [names.index(name) for name in model.input_names]
