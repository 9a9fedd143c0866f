"""From runs that all have values to a fitted Student process."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.categories.indicators import Categories
from gprisk.models.core.trends import TrendChoice
from gprisk.models.core.warps import OutputScale
from gprisk.models.process.batches import with_stand_ins
from gprisk.models.process.checks import check_positive
from gprisk.models.process.kernels import RadialKernel, StandardisedKernel
from gprisk.models.process.likelihood import StudentMarginalLogLikelihood
from gprisk.models.process.model import StudentProcess, copy_of
from gprisk.models.process.training import blind_terms, train, train_radial
from gprisk.models.search.choices import Choices


class Observed(NamedTuple):
    """Runs in the user's units."""

    X: Tensor  # studies x n x D
    Y: Tensor  # studies x n x outputs
    variances: Tensor | None = None  # of any known noise, shaped like Y

    def rows(self, chosen: Tensor | slice) -> Self:
        """Return some of the runs of one study."""
        X, Y, variances = self
        return type(self)(X[chosen], Y[chosen], None if variances is None else variances[chosen])

    def joined(self, more: Self) -> Self:
        """Return the runs of one study, followed by `more`."""
        X, Y = torch.cat([self.X, more.X]), torch.cat([self.Y, more.Y])
        if self.variances is None or more.variances is None:
            return type(self)(X, Y)
        return type(self)(X, Y, torch.cat([self.variances, more.variances]))

    def column(self, output: int) -> Self:
        """Return the runs with one of their outputs."""
        X, Y, variances = self
        at = slice(output, output + 1)
        return type(self)(X, Y[..., at], None if variances is None else variances[..., at])


@dataclass(frozen=True)
class Fitter:
    """Fits Student processes, with the checked options of `fit`."""

    choices: Choices
    kernel: Kernel | None = None  # a user's own
    trend: TrendChoice = "constant"
    field: str = "student"
    seed: int = 0
    executor: Executor | None = None
    input_names: tuple[str, ...] | None = None
    output_names: tuple[str, ...] | None = None
    flat: bool = False  # whether Y had no axis for its output
    sides: int = 0  # how many of the last inputs say on which side of a jump a run is
    categories: Categories = Categories()  # noqa: RUF009 - it is frozen

    @classmethod
    def like(cls, model: StudentProcess) -> Self:
        """Return the fitter that made this model, but for its seed."""
        kernel = model.covar_module
        return cls(
            model._choices,
            None if isinstance(kernel, RadialKernel) else kernel.base_kernel,
            model.trend.function or model.trend.choice or "constant",
            model._field_name,
            input_names=model.input_names,
            output_names=model.output_names,
            flat=model._flat,
            categories=model.categories,
        )

    def adopt(self, model: StudentProcess) -> StudentProcess:
        """Make this fitter's choices those of a model, for when it is next fitted."""
        model._choices = _possible(self.choices, model)
        return model

    def unfitted(self, runs: Observed) -> StudentProcess:
        """Return the process of these runs, with the hyperparameters that it starts from."""
        (X, Y, variances), failed = runs, None
        if X.dim() > 2:
            X, Y, failed = with_stand_ins(X, Y, self.trend, self.categories)
        own = None if self.kernel is None else StandardisedKernel(self.kernel, X, Y.shape[-1])
        model = StudentProcess(
            X, Y, variances, covar_module=own, trend=self.trend, cat_dims=self.categories
        )
        model.input_names, model.output_names = self.input_names, self.output_names
        model.failed = model.failed if failed is None else failed
        model._flat, model._field_name = self.flat, self.field
        return self.adopt(model)

    def __call__(self, runs: Observed, warm_start: Any = None) -> tuple[StudentProcess, Any]:
        """Return the fitted process, and the warm start for the next fit."""
        model = self.unfitted(runs)
        if self.kernel is None:
            warm_start = train_radial(model, self.seed, warm_start, self.executor)
        else:
            if model._choices.transform != "none":  # the warp is fitted with a built-in kernel
                helper = StudentProcess(
                    model.train_X, model.train_Y, runs.variances, trend=self.trend
                )
                helper._choices = model._choices
                train_radial(helper, self.seed)
                model.output_curve = helper.output_curve
            train(StudentMarginalLogLikelihood(model.likelihood, model))
        model.blind = None if self.sides else blind_terms(model)
        return model.eval(), warm_start


def on_scale(model: StudentProcess, latent: Observed, scale: OutputScale) -> StudentProcess:
    """Return a process of one output in the user's units, from one that has the latent ones.

    It has the hyperparameters of `model`, and the `latent` runs, whose noise is known.
    """
    assert latent.variances is not None
    values = scale.from_latent(latent.Y.mT)[0].mT
    found, draws = copy_of(model), model.draw_weights.shape
    found.train_Y = values
    found.train_Yvar = latent.variances / scale.slope(values.mT)[0].mT.square()
    found.likelihood.raw.data -= 2 * model.output_unit[..., 0].log()
    found.output_centre, found.output_unit = scale.centre.clone(), scale.unit.clone()
    if scale.warp is not None:
        found.output_curve = scale.warp.expand(*draws, -1).clone()
    if scale.kink is not None:
        found.output_kink = scale.kink.expand(*draws, -1).clone()
    return found


def _possible(choices: Choices, model: StudentProcess) -> Choices:
    """Refuse a choice that this model cannot have, and leave it out of the automatic ones."""
    if not choices.families:
        for name, plain in (("hyperparameters", "mode"), ("directions", "axes")):
            if getattr(choices, name) not in ("auto", plain):
                raise InputError(
                    f'{name}="{getattr(choices, name)}" needs a built-in kernel. Leave it out, '
                    "or name one of those."
                )
        choices = Choices(transform="none" if choices.transform == "auto" else choices.transform)
    check_positive(choices.transform, model.train_Y, model.output_names)
    if model.trend.function is not None and choices.transform == "auto":
        return replace(choices, transform="none")  # a user's trend is in the output's own units
    return choices
