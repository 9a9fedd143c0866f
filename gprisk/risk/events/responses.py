"""What answers for the outputs in a sweep: a surrogate with its doubt, or an exact function."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from gprisk.models import StudentProcess
from gprisk.models.core.correlation import Radial
from gprisk.models.core.field import Field
from gprisk.models.paths.drawing import MAX_PATHS, LatentPaths
from gprisk.models.paths.finite import MAX_POINTS
from gprisk.numerics.arguments import check_count
from gprisk.risk.events.by_path import PathFailure
from gprisk.risk.events.exact import ExactFunction, ExactJudge
from gprisk.risk.events.limits import OutputLimits
from gprisk.risk.events.probability import SystemFailure, output_judges
from gprisk.risk.events.trust import LooInflation

USUAL_PATHS = 1000
NEGLIGIBLE_NOISE = 0.02
"""Noise below this share of its output's std is not worth a word."""

Values = Callable[[Tensor], Tensor]
"""Maps m points for the model to `paths x m` values."""


@dataclass(frozen=True)
class Surrogate:
    model: StudentProcess
    sets: Sequence[OutputLimits]
    count_noise: bool

    @cached_property
    def trust(self) -> list[LooInflation]:
        return LooInflation.of_each(self.model, self.sets)

    @cached_property
    def field(self) -> Field:
        """The model's field, widened for each output that fails its leave-one-out check."""
        field = self.model.field()
        if all((each.widening == 1).all() for each in self.trust):
            return field
        factors = np.ones((*self.trust[0].widening.shape, self.model.num_outputs, 1))
        for each in self.trust:
            factors[..., each.output, 0] = each.widening
        return field.widened(field.weights.new_tensor(factors))

    @property
    def draws(self) -> int:
        return self.model.draw_weights.shape[-1]

    @property
    def most_path_points(self) -> int | None:
        """The limit on the points of paths, which only a user's own kernel has."""
        return None if isinstance(self.field.correlation, Radial) else MAX_POINTS

    def judge(self) -> SystemFailure:
        return SystemFailure(output_judges(self.field, self.sets, self.count_noise))

    def path_judge(self, judge: SystemFailure, count: int | None, seed: int) -> PathFailure | None:
        count = check_count("paths", USUAL_PATHS if count is None else count, most=MAX_PATHS)
        return PathFailure.of(self.field, judge, count, seed)

    def path_values(self, output: int, count: int, seed: int, *, noisy: bool = False) -> Values:
        """Return an output's paths, in the user's units; if `noisy`, with the noise that counts."""
        paths = LatentPaths(self.field, output, check_count("paths", count, most=MAX_PATHS), seed)
        return paths.with_noise if noisy and self.count_noise else paths.in_units

    @cached_property
    def noise_doubt(self) -> np.ndarray:
        """The variance of the log of a fitted noise std, with shape `studies`.

        The runs that are left to tell the noise number Σ gᵢPᵢᵢ, and k of them give 1/2k.
        """
        field = self.model.field()
        if not self.count_noise or field.given_variance is not None:
            return np.zeros(())
        left = (field.weights * (field.nugget * field.kriging.precision_diagonal).sum(-1)).sum(-1)
        noisy = self._noise_levels() > NEGLIGIBLE_NOISE / 100
        return (noisy / (2 * left[..., self._outputs].clamp_min(1))).amax(-1).cpu().numpy()

    def noise_treatment(self) -> str:
        """Return "counted" or "excluded", or "none" if there is no noise worth a word."""
        if not (self._noise_levels() > NEGLIGIBLE_NOISE).any():
            return "none"
        return "counted" if self.count_noise else "excluded"

    def runs_fail(self) -> Tensor:
        """Return whether each run breaks a spec, `studies x n`."""
        Y = self.model.train_Y
        broken = torch.zeros_like(Y[..., 0])
        for sets in self.sets:
            above = Y[..., None, None, :, sets.output] > sets.limits[..., None, :, None]
            broken = broken + sets.indicator(above.double())[..., 0, -1, :]
        return broken > 0.5

    def label(self, output: int) -> str:
        names = self.model.output_names
        if names is None:
            return "the output" if self.model.num_outputs == 1 else f"output {output}"
        return f'output "{names[output]}"'

    @property
    def _outputs(self) -> list[int]:
        return [each.output for each in self.sets]

    def _noise_levels(self) -> Tensor:
        field = self.model.field()
        return (field.weights * (field.noise * field.variance).sqrt()).sum(-1)[..., self._outputs]


@dataclass(frozen=True)
class ExactResponse:
    model: ExactFunction
    sets: Sequence[OutputLimits]

    draws, most_path_points, noise_doubt = 1, None, np.zeros(())

    def judge(self) -> SystemFailure:
        return SystemFailure([ExactJudge(self.model, each) for each in self.sets])

    def path_judge(self, judge: SystemFailure, count: int | None, seed: int) -> None:
        return None

    def path_values(self, output: int, count: int, seed: int, *, noisy: bool = False) -> Values:
        return lambda points: self.model(points)[:, output].expand(count, -1)

    def noise_treatment(self) -> str:
        return "none"


Response: TypeAlias = Surrogate | ExactResponse
