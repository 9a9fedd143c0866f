"""Leave-one-out checks in closed form, at the fitted hyperparameters (Dubrule 1983)."""

from dataclasses import dataclass
from functools import cached_property, partial
from itertools import cycle
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.field import Field
from gprisk.models.core.marginals import Marginals
from gprisk.numerics import residual_tests
from gprisk.numerics.arguments import check_level
from gprisk.numerics.random_stream import RandomStream
from gprisk.numerics.residual_tests import ResidualTails, SizeTrends
from gprisk.numerics.student import for_each_dof, student_quantile


@dataclass(frozen=True, repr=False)
class Validation:
    """How well each run is predicted from all the others.

    `predictions` are the distributions of the runs left out, noise included. Figures have one entry
    for each output, and are floats when Y had no axis for its output.
    """

    predictions: Marginals
    _observed: Tensor
    _inputs: Tensor  # the runs': studies x n x D
    output_names: tuple[str, ...] | None = None

    @property
    def q2(self) -> Tensor | float:
        """The share of the output's variance that the predictions explain; 1 is perfect."""
        errors = self._mean((self._observed - self.predictions.median).square())
        centre = self._observed.nanmean(self._runs_axis, keepdim=True)
        variance = self._mean((self._observed - centre).square())
        variance = variance * (variance > (1e-15 * centre.squeeze(self._runs_axis)).square())
        return self._figure(torch.where(variance > 0, 1 - errors / variance, 1))

    @property
    def residuals(self) -> Tensor:
        """Errors over their predicted scale, shaped like Y: Student, if the model is right."""
        below, dof = (
            torch.lerp(*self.predictions.cdf_range(self._observed), 0.5),
            self.predictions.dof,
        )
        dof = self.predictions._like_y(dof[..., None]) if isinstance(dof, Tensor) else dof
        return for_each_dof(dof, partial(student_quantile, below.clamp(1e-16, 1 - 1e-16)))

    @cached_property
    def normal_scores(self) -> Tensor:
        """Φ⁻¹ of each run's predicted cdf, shaped like Y: standard normal, if the model is right.

        The cdf jumps at a flag's or a plateau's value. A run there takes a random place within the
        jump, the same at every call. A run without a value has NaN.
        """
        least, most = (x.detach() for x in self.predictions.cdf_range(self._observed))
        random = RandomStream(0, "normal scores", least.device)
        places = random.uniform(*least.shape[self._runs_axis :][::-1]).t()
        scores = torch.special.ndtri(torch.lerp(least, most, places).clamp(1e-16, 1 - 1e-16))
        return scores.masked_fill(self._observed.isnan(), torch.nan)

    @cached_property
    def size_trends(self) -> SizeTrends:
        """Whether the residuals' size changes along each input, as it does if the noise varies.

        Its fields are `studies x outputs x D`, without the outputs' axis if Y had none.
        """
        found = residual_tests.size_trends(self._scores_by_output, self._inputs)
        return SizeTrends(*(x[..., 0, :] for x in found)) if self.predictions._flat else found

    @cached_property
    def tails(self) -> ResidualTails:
        """Whether the residuals are more skewed, or have heavier tails, than was predicted."""
        flat = self.predictions._flat
        return residual_tests.tails(self.normal_scores if flat else self._scores_by_output)

    def coverage(self, level: float = 0.9) -> Tensor | float:
        """Return the share of the runs that lie inside their predicted interval."""
        tail = (1 - check_level("level", level)) / 2
        least, most = self.predictions.cdf_range(self._observed)
        return self._figure(self._mean(((most >= tail) & (least <= 1 - tail)).double()))

    def to_dict(self) -> dict[str, Any]:
        q2, coverage = (torch.as_tensor(x, dtype=torch.float64) for x in (self.q2, self.coverage()))
        return {
            "q2": q2.tolist(),
            "level": 0.9,
            "coverage": coverage.tolist(),
            "size_trends": {key: x.tolist() for key, x in self.size_trends._asdict().items()},
            "tails": {key: x.tolist() for key, x in self.tails._asdict().items()},
        }

    def __repr__(self) -> str:
        q2, coverage = (
            torch.as_tensor(x).flatten()[:8].tolist() for x in (self.q2, self.coverage())
        )
        names = cycle([f"{name} " for name in self.output_names or ()] or [""])
        return (
            f"Validation(Q² {', '.join(f'{next(names)}{x:.4f}' for x in q2)}; "
            f"90% intervals hold {', '.join(f'{x:.0%}' for x in coverage)} of the runs)"
        )

    @property
    def _runs_axis(self) -> int:
        return -1 if self.predictions._flat else -2

    @property
    def _scores_by_output(self) -> Tensor:
        """The normal scores as `studies x outputs x n`."""
        scores = self.normal_scores
        return scores[..., None, :] if self.predictions._flat else scores.mT

    def _mean(self, values: Tensor) -> Tensor:
        """Average over the runs that have a value."""
        is_known = ~self._observed.isnan()
        return values.where(is_known, 0).sum(self._runs_axis) / is_known.sum(self._runs_axis)

    def _figure(self, value: Tensor) -> Tensor | float:
        return value if value.dim() else value.item()


def runs_and_predictions(check: Validation) -> list[Tensor]:
    """Return the runs of one study, their medians and their 90% ends, each `n x outputs`."""
    _check_single(check)
    columns = check._observed, check.predictions.median, *check.predictions.interval(0.9)
    return [column.reshape(len(column), -1) for column in columns]


def inputs_and_scores(check: Validation) -> tuple[Tensor, Tensor]:
    """Return the inputs of one study's runs, `n x D`, and their normal scores, `n x outputs`."""
    _check_single(check)
    return check._inputs, check._scores_by_output.mT


def _check_single(check: Validation) -> None:
    if check.predictions._location.dim() > 3:
        raise InputError("model: it is a batch of studies. Fit one alone to plot it.")


def leave_one_out(
    field: Field, observed: Tensor, flat: bool, inputs: Tensor | None = None
) -> Validation:
    """Return each run's distribution given the others.

    `observed` is `studies x n x outputs`. `inputs`, `studies x n x D`, are those to check the
    residuals against; by default, none.
    """
    predictions = Marginals(*field.left_out(), field.weights[..., None], field.scale, flat)
    inputs = observed[..., :0] if inputs is None else inputs
    return Validation(predictions, observed[..., 0] if flat else observed, inputs)
