"""What a Student process holds, and the conditioned field that follows from it."""

from collections.abc import Callable
from typing import Any, Self, TypeVar

import torch
from botorch.models.model import Model
from botorch.models.transforms.outcome import Standardize
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from linear_operator import to_linear_operator
from torch import Tensor

from gprisk.errors import InputError
from gprisk.labels import Labels
from gprisk.models.categories.indicators import Categories
from gprisk.models.categories.reading import labels_of, named_categories
from gprisk.models.core.blocks import MOST_ROUNDING, NUGGET_FLOOR, noise_of
from gprisk.models.core.correlation import Correlation, GPyTorchCorrelation, WithTerms
from gprisk.models.core.field import Field, lifted
from gprisk.models.core.kinds import KINDS, Kind, MixedKind
from gprisk.models.core.kriging import Kriging, factorise
from gprisk.models.core.trends import Trend, TrendChoice
from gprisk.models.core.warps import OutputScale
from gprisk.models.process.checks import check_finite, check_runs
from gprisk.models.process.kernels import RadialKernel
from gprisk.models.process.noise import Nugget
from gprisk.models.scatter.carried import CarriedNoise
from gprisk.models.scatter.logarithms import LogInputs
from gprisk.models.search.blind import BlindTerms
from gprisk.models.search.choices import Choices
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.frames import coded
from gprisk.numerics.spread import mean_and_std
from gprisk.studies import shown_labels


def by_output(values: Tensor) -> Tensor:
    """Turn `... x n x outputs` into `... x outputs x 1 x n`, to broadcast over the draws."""
    return values.mT[..., None, :]


class ProcessState(Model, GP):
    """The runs, as they were given, and the hyperparameters. See `StudentProcess`."""

    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor | None
    output_centre: Tensor
    output_unit: Tensor
    output_curve: Tensor  # the `warp` of `OutputScale`; saved models rely on this name
    output_kink: Tensor  # the `kink` of `OutputScale`
    coupling: Tensor  # studies x 2 x outputs x outputs: see `joint/coupling.py`; empty for none
    blind: BlindTerms | None
    deviance: Tensor  # batch x outputs: the search's best score, for standardised outputs
    draw_weights: Tensor
    converged: Tensor  # batch x outputs: whether the Markov chains of the draws converged
    failed: Tensor  # batch: the studies that could not be fitted

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        covar_module: Kernel | None = None,
        trend: TrendChoice = "constant",
        input_transform: Any = None,
        outcome_transform: Any = None,
        cat_dims: Any = None,
    ) -> None:
        super().__init__()
        X = as_tensor(train_X, "train_X").detach().clone()
        Y = as_tensor(train_Y, "train_Y", device=X.device).detach().clone()
        noise = None if train_Yvar is None else as_tensor(train_Yvar, "train_Yvar", device=X.device)
        self._flat = Y.dim() == 1
        if self._flat:
            Y, noise = Y[:, None], None if noise is None else noise.reshape(-1, 1)
        check_runs(X, Y, noise)
        for name, data in (("train_X", X), ("train_Y", Y), ("train_Yvar", noise)):
            self.register_buffer(name, data, persistent=False)
        self.input_names: tuple[str, ...] | None = None
        self.output_names: tuple[str, ...] | None = None
        self._field_name, self._choices = "student", Choices()
        self._cache: tuple[Tensor, Field] | None = None
        self.categories = Categories()
        with torch.no_grad():
            if input_transform is not None:
                self.input_transform = input_transform.to(X)
            runs = self.transform_inputs(X)
            self.categories = _categories(cat_dims, runs, covar_module)
            runs = self.categories(runs)
            if outcome_transform is not None:
                self.outcome_transform = outcome_transform.to(X).train()
                Y = outcome_transform(Y, noise, X=runs)[0]
                check_finite("the transformed train_Y", Y)
        self.trend = Trend(trend, runs, self.categories.columns, self.categories.coded)
        outputs = Y.shape[-1]
        self.covar_module = (
            RadialKernel(runs, outputs, self.categories)
            if covar_module is None
            else covar_module.to(X)
        )
        batch = torch.Size([*X.shape[:-2], outputs, 1])
        kind = "fitted" if noise is None else "known" if noise.any() else "none"
        self.likelihood = Nugget(kind, X, batch)
        self.register_buffer("draw_weights", X.new_ones(batch))
        centre, spread = mean_and_std(Y)
        unit = torch.where(spread > 0, spread, torch.where(centre == 0, 1, centre.abs()))
        # A user's basis may lack a constant, and then a shift would change the model.
        centre = centre if self.trend.function is None else torch.zeros_like(centre)
        self.register_buffer("output_centre", centre[..., None, None])
        self.register_buffer("output_unit", unit[..., None, None])
        self.register_buffer("output_curve", X.new_zeros(*batch, 0))
        self.register_buffer("output_kink", X.new_zeros(*batch, 0))
        self.register_buffer("coupling", X.new_zeros(*X.shape[:-2], 2, 0, 0))
        self.register_buffer("deviance", torch.zeros_like(unit), persistent=False)
        self.register_module("blind", None)
        self.register_buffer("converged", torch.ones_like(unit, dtype=torch.bool))
        self.register_buffer("failed", torch.zeros_like(unit[..., 0], dtype=torch.bool))

    @property
    def num_outputs(self) -> int:
        return self.train_Y.shape[-1]

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_Y.shape[:-2]

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The runs as they were given, before any input transform."""
        return (self.train_X,)

    @property
    def train_targets(self) -> Tensor:
        """After any outcome transform: `batch x n`, or `batch x outputs x n`, as in BoTorch."""
        Y = self._outcomes(self.train_X, self.train_Y, None)[0]
        return Y.mT if self.num_outputs > 1 else Y[..., 0]

    def extra_repr(self) -> str:
        """Return the line of the module's `repr` with the runs, the inputs and the outputs."""
        inputs, outputs = (
            f"({shown_labels(names)})" if names else data.shape[-1]
            for names, data in ((self.input_names, self.train_X), (self.output_names, self.train_Y))
        )
        batch = f", batch_shape={tuple(self.batch_shape)}" if self.batch_shape else ""
        return f"runs={self.train_X.shape[-2]}, inputs={inputs}, outputs={outputs}{batch}"

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior at `x`, for σ = 1 and no trend. Its batch ends in `outputs x draws`."""
        points = lifted(self.transform_inputs(x.to(self.train_X)))
        matrix = self._correlation(points).among(points)
        return MultivariateNormal(torch.zeros_like(matrix[..., 0]), to_linear_operator(matrix))

    def field(self) -> Field:
        """Return the conditioned field. Its `scale` maps latent values to the user's units."""
        if self._has_nonlinear_outcomes:
            raise InputError(
                f"outcome_transform: {type(self.outcome_transform).__name__} works in "
                "model.posterior alone. Here, use Standardize or none, or transform Y and the "
                "limits yourself."
            )
        return self._field()

    def transform_inputs(self, X: Tensor, input_transform: Any = None) -> Tensor:
        """As in BoTorch; and then each category gets its indicators."""
        return self.categories(super().transform_inputs(X, input_transform))

    def in_codes(self, X: Any) -> Tensor:
        """Return the user's points as a tensor, with this model's codes for any text."""
        X = coded(X, "X", self.input_names, labels_of(self.categories))
        return as_tensor(X, "X", names=self.input_names, device=self.train_X.device)

    def points(self, X: Any) -> Tensor:
        """Return the user's points as the field takes them, `... x m x D`."""
        points = self.in_codes(X)
        inputs = self.train_X.shape[-1]
        if points.dim() == 1:
            points = points[:, None] if inputs == 1 else points[None]
        # A user's transform may add or drop inputs.
        is_own = not isinstance(getattr(self, "input_transform", None), LogInputs | None)
        if not points.dim() or (points.shape[-1] != inputs and not is_own):
            raise InputError(
                f"X has the shape {tuple(points.shape)}, and the model has {inputs} inputs. "
                "Give one row for each point, and one column for each input."
            )
        return self.transform_inputs(points)

    @property
    def _kind(self) -> Kind:
        if self.train_Yvar is None:
            return KINDS[self._field_name]
        return MixedKind.of(KINDS[self._field_name], (self.train_Yvar > 0).any(-2)[..., None])

    @property
    def _has_nonlinear_outcomes(self) -> bool:
        transform = getattr(self, "outcome_transform", None)
        return transform is not None and type(transform) is not Standardize

    def _outcomes(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Apply the outcome transform as it was learned."""
        if not hasattr(self, "outcome_transform"):
            return Y, noise
        return self.outcome_transform.eval()(Y, noise, X=X)

    def _runs(self, X: Tensor) -> Tensor:
        """Return runs as the field takes them, `... x n x D`."""
        transform = getattr(self, "input_transform", None)
        return self.categories(X if transform is None else transform.preprocess_transform(X))

    def _latent(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
        """Return latent outputs and the v of `Nugget`, which broadcast to `batch x n`."""
        Y, noise = self._outcomes(X, Y, noise)
        targets = self._scale().to_latent(by_output(Y))
        if noise is None:
            return targets, torch.ones_like(self.output_unit).expand(
                *self.output_unit.shape[:-1], Y.shape[-2]
            )
        return targets, by_output(noise) * self._scale().slope(by_output(Y)).square()

    def _noise(self, variances: Tensor) -> Tensor:
        """Return the nugget above its floor, `batch x n`, given the v of `Nugget`."""
        kernel = self.covar_module
        values = kernel.values() if isinstance(kernel, RadialKernel) else {}
        return noise_of(values | {"log_noise": self.likelihood.raw}, variances)

    def _scale(self) -> OutputScale:
        """Return the map from the transformed outcomes to latent values."""
        warps = (x if x.shape[-1] else None for x in (self.output_curve, self.output_kink))
        return OutputScale(self.output_centre, self.output_unit, *warps)

    def _correlation(self, runs: Tensor) -> Correlation:
        if isinstance(self.covar_module, RadialKernel):
            return self.covar_module.correlation()
        return GPyTorchCorrelation(self.covar_module, self.num_outputs).normalised_at(runs)

    def _criterion(self, matrix: Tensor, targets: Tensor) -> Tensor:
        """Return −2 log likelihood of `targets`, shaped like `train_targets`, given K."""
        values = targets[..., None, :] if self.num_outputs > 1 else targets[..., None, None, :]
        variances = self._latent(self.train_X, self.train_Y, self.train_Yvar)[1]
        nugget = NUGGET_FLOOR + self._noise(variances)
        basis = lifted(self.trend(self._runs(self.train_X)))
        kriging, _ = factorise(matrix, nugget, basis, self._scale().to_latent(values.double()))
        units = 2 * self._kind.count(kriging) * self.output_unit[..., 0].log()
        return self._kind.criterion(kriging, self.likelihood.given_variance()) + units

    def _field(self) -> Field:
        """Return the conditioned field, which is kept while no parameter or buffer changes."""
        if self.training:
            self.eval()
        state = self._state()
        if self._cache is None or not torch.equal(self._cache[0], state):
            with torch.no_grad():
                self._cache = state, self._conditioned()
        return self._cache[1]

    def _conditioned(self) -> Field:
        runs = self._runs(self.train_X)
        targets, variances = self._latent(self.train_X, self.train_Y, self.train_Yvar)
        correlation = self._correlation(lifted(runs))
        if self.blind is not None:
            correlation = WithTerms(correlation, self.blind, self.blind.stds[..., None])
        matrix, noise = correlation.among(lifted(runs)), self._noise(variances)
        kriging, nugget = factorise(matrix, NUGGET_FLOOR + noise, lifted(self.trend(runs)), targets)
        scale = self._scale()
        if hasattr(self, "outcome_transform") and not self._has_nonlinear_outcomes:
            transform = self.outcome_transform
            scale = scale.followed_by(by_output(transform.means), by_output(transform.stdvs))
        return Field(
            kind=self._kind,
            correlation=correlation,
            trend=self.trend,
            scale=scale,
            runs=runs,
            targets=targets,
            nugget=nugget,
            kriging=kriging,
            noise=self._usual_noise(noise.mean(-1), kriging),
            given_variance=self.likelihood.given_variance(),
            weights=self.draw_weights,
            profile=self._profile(runs, variances),
        )

    def _usual_noise(self, noise: Tensor, kriging: Kriging) -> Tensor:
        """Add to the nugget above its floor, `batch`, any of that floor which is fitted noise.

        If the trend explains all but the noise, the likelihood is highest with a flat kernel and a
        huge σ², at which the floor alone is a large part of that noise.
        """
        if self.likelihood.kind != "fitted":
            return noise
        part = NUGGET_FLOOR - MOST_ROUNDING**2 / self._kind.variance(kriging, None)
        return noise + part * (part > noise / 100)

    def _profile(self, runs: Tensor, variances: Tensor) -> CarriedNoise | None:
        """Return the profile of known noise, if it differs among the runs."""
        if self.train_Yvar is None or (self.train_Yvar == self.train_Yvar[..., :1, :]).all():
            return None
        return CarriedNoise(runs.detach(), variances.detach().mean(-2, keepdim=True))

    def _state(self) -> Tensor:
        """Return all parameters and buffers as one vector, by which a stale field is recognised.

        GPyTorch changes them in place, without telling the model.
        """
        tensors = [*self.parameters(), *self.buffers()]
        return torch.cat([t.detach().to(self.train_X).flatten() for t in tensors])

    def _set_transformed_inputs(self) -> None:
        """Keep `train_inputs` as they were given; BoTorch would overwrite them in eval mode."""

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take on the shapes of the stored draws, whose number is not known beforehand."""
        stored = state.get(f"{prefix}draw_weights")
        if stored is not None and stored.shape[-2] == self.num_outputs:
            state.setdefault(f"{prefix}output_kink", stored[..., None][..., :0])
            state.setdefault(f"{prefix}coupling", stored.new_zeros(*stored.shape[:-2], 2, 0, 0))
            self.blind = BlindTerms.like(state, f"{prefix}blind.", self.train_X.device)
            if isinstance(getattr(self, "input_transform", None), LogInputs):
                del self.input_transform
            if (knees := state.get(f"{prefix}input_transform.knees")) is not None:
                self.input_transform = LogInputs(torch.empty_like(knees).to(self.train_X))
            for name, buffer in self.named_buffers(recurse=False):
                if prefix + name in state:
                    setattr(self, name, buffer.new_empty(state[prefix + name].shape))
            raw = self.likelihood.raw
            raw.data = raw.new_empty(state[f"{prefix}likelihood.raw"].shape)
        super()._load_from_state_dict(state, prefix, *rest)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` to another device, but stay in float64."""

        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        self._cache = None
        return super()._apply(keeping_dtype, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}


def _categories(cat_dims: Any, runs: Tensor, kernel: Kernel | None) -> Categories:
    """Return the categories that `cat_dims` names. `fit` gives them with their levels."""
    found, count = cat_dims, runs.shape[-1]
    if not isinstance(found, Categories):
        if isinstance(cat_dims, list | tuple):  # BoTorch counts from the end too
            found = [at + count if isinstance(at, int) and at < 0 else at for at in cat_dims]
        found = named_categories("cat_dims", found, None, count, Labels()).of_runs(runs)
    if found and kernel is not None:
        raise InputError(
            "Categories need a built-in kernel. Leave out your own; or name no categories, and let "
            "your kernel deal with their codes."
        )
    return found


Process = TypeVar("Process", bound=ProcessState)
