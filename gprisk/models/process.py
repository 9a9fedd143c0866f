"""The Student process as a BoTorch and GPyTorch model."""

from collections.abc import Callable
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.posteriors import Posterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.models import GP
from linear_operator import to_linear_operator
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.correlation import Correlation, Foreign
from gprisk.models.criterion import THEOREMS, Theorem
from gprisk.models.description import describe
from gprisk.models.field import Field, factorise, lifted
from gprisk.models.kernels import RadialKernel
from gprisk.models.marginals import Marginals
from gprisk.models.noise import Nugget, nugget_of
from gprisk.models.posterior import StudentPosterior
from gprisk.models.priors import centre_and_spread
from gprisk.models.runs import check_finite, check_runs
from gprisk.models.scales import OutputScale
from gprisk.models.training import train
from gprisk.models.trends import Trend, TrendChoice
from gprisk.models.validation import Validation, leave_one_out
from gprisk.numerics.arguments import as_tensor


def by_output(values: Tensor) -> Tensor:
    """Turn `... x n x outputs` into `... x outputs x 1 x n`, to broadcast over the draws."""
    return values.mT[..., None, :]


class StudentProcess(Model, GP):
    """A Gaussian process whose trend and variance are integrated out (Oger et al. 2015, §2.3).

    It is built as `SingleTaskGP` is, and always computes in float64.

    Args:
        train_X: `batch x n x D` runs.
        train_Y: `batch x n x outputs`. Each output is an independent field.
        train_Yvar: Known noise *variances*, shaped like `train_Y`. Without them a nugget is
            fitted. With any above zero, σ is a hyperparameter and the field is Gaussian.
        covar_module: A GPyTorch kernel, used as it stands. The default is Matérn 5/2, with
            length scales that follow the spread of each input.
        trend: "constant", "linear", "quadratic", a list of the inputs that it is linear in,
            or a function from `k x D` points to `k x p` basis values.
        input_transform: A BoTorch input transform. The default kernel needs none.
        outcome_transform: A BoTorch outcome transform. Scaling needs none.
    """

    _supports_cache_root = False
    train_X: Tensor
    train_Y: Tensor
    train_Yvar: Tensor | None
    output_centre: Tensor
    output_unit: Tensor
    draw_weights: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        *,
        covar_module: Kernel | None = None,
        trend: TrendChoice = "constant",
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        super().__init__()
        X = as_tensor(train_X, "train_X").detach().clone()
        Y = as_tensor(train_Y, "train_Y", device=X.device).detach().clone()
        noise = None if train_Yvar is None else as_tensor(train_Yvar, "train_Yvar", device=X.device)
        self._flat = Y.dim() == 1
        if self._flat:
            Y, noise = Y[:, None], None if noise is None else noise.reshape(-1, 1)
        check_runs(X, Y, noise)
        self.input_names: tuple[str, ...] | None = None
        self.output_names: tuple[str, ...] | None = None
        self._field_name = "student"
        self._cache: tuple[Tensor, Field] | None = None
        with torch.no_grad():
            if input_transform is not None:
                self.input_transform = input_transform.to(X)
            runs = self.transform_inputs(X)
            if outcome_transform is not None:
                self.outcome_transform = outcome_transform.to(X).train()
                Y, noise = outcome_transform(Y, noise, X=runs)
                check_finite("the transformed train_Y", Y)
        for name, data in (("train_X", X), ("train_Y", Y), ("train_Yvar", noise)):
            self.register_buffer(name, data, persistent=False)
        self.trend = Trend(trend, runs)
        outputs = Y.shape[-1]
        self.covar_module = (
            RadialKernel(runs, outputs) if covar_module is None else covar_module.to(X)
        )
        batch = torch.Size([*X.shape[:-2], outputs, 1])
        kind = "fitted" if noise is None else "known" if noise.any() else "none"
        self.likelihood = Nugget(kind, X, batch)
        self.register_buffer("draw_weights", X.new_ones(batch))
        centre, spread = centre_and_spread(Y)
        unit = torch.where(spread > 0, spread, torch.where(centre == 0, 1, centre.abs()))
        # A user's basis may lack a constant, and then a shift would change the model.
        centre = centre if self.trend.function is None else torch.zeros_like(centre)
        self.register_buffer("output_centre", centre[..., None, None])
        self.register_buffer("output_unit", unit[..., None, None])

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
        """`batch x n` for one output, and `batch x outputs x n` for several, as in BoTorch."""
        return self.train_Y.mT if self.num_outputs > 1 else self.train_Y[..., 0]

    @property
    def theorem(self) -> Theorem:
        known = self.likelihood.kind == "known" and self._field_name == "student"
        return THEOREMS["gaussian" if known else self._field_name]

    def predict(self, X: Any, *, noise: bool = False) -> Marginals:
        """Return the law of the smooth response at each row of X, or of a run if `noise`."""
        field = self.field()
        wants_gradient = isinstance(X, Tensor) and X.requires_grad
        with torch.set_grad_enabled(torch.is_grad_enabled() and wants_gradient):
            location, shape = field.moments(self.points(X))
        if noise:
            shape = shape + field.noise[..., None]
        squared_scale = shape * field.variance[..., None]
        weights = field.weights[..., None]
        return Marginals(field.dof, location, squared_scale, weights, field.scale, self._flat)

    def validate(self) -> Validation:
        """Return how well each run is predicted from the others."""
        return leave_one_out(self.field(), self.train_Y, self._flat)

    def describe(self) -> list[dict[str, Any]]:
        """Return each output's kernel, length scales and noise, in the user's units."""
        return describe(self.field(), self.covar_module)

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint law of the outputs at `batch x q x D` points."""
        field = self.field()
        law = field.law(self.points(X))
        law = law.with_noise() if observation_noise else law
        return StudentPosterior(law, field.weights, field.scale)

    def forward(self, x: Tensor) -> MultivariateNormal:
        """Return the prior of the unit field W at `x`, with the batch `batch x outputs x draws`."""
        points = lifted(self.transform_inputs(x.to(self.train_X)))
        matrix = self._correlation(points).against(points)(points)
        return MultivariateNormal(torch.zeros_like(matrix[..., 0]), to_linear_operator(matrix))

    def criterion(self, matrix: Tensor, targets: Tensor) -> Tensor:
        """Return −2 log likelihood of `targets`, shaped like `train_targets`, given K."""
        values = targets[..., None, :] if self.num_outputs > 1 else targets[..., None, None, :]
        latent = OutputScale(self.output_centre, self.output_unit).to_latent(values.double())
        nugget = nugget_of(self.likelihood.raw, self.relative_variances())
        kriging, _ = factorise(matrix, nugget, lifted(self.trend(self.runs())), latent)
        units = 2 * self.theorem.count(kriging) * self.output_unit[..., 0].log()
        return self.theorem.criterion(kriging, self.likelihood.given_variance()) + units

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """Fit the hyperparameters, with restarts. `fit_gpytorch_mll` calls this."""
        return train(mll, **options)

    def field(self) -> Field:
        """Return the conditioned field, which is kept while no parameter or buffer changes."""
        if self.training:
            self.eval()
        state = self._state()
        if self._cache is None or not torch.equal(self._cache[0], state):
            with torch.no_grad():
                self._cache = state, self._conditioned()
        return self._cache[1]

    def points(self, X: Any) -> Tensor:
        """Return the user's points as the field takes them, `... x m x D`."""
        points = as_tensor(X, "X", names=self.input_names, device=self.train_X.device)
        inputs = self.train_X.shape[-1]
        if points.dim() == 1:
            points = points[:, None] if inputs == 1 else points[None]
        if not points.dim() or (
            points.shape[-1] != inputs and not hasattr(self, "input_transform")
        ):
            raise InputError(
                f"X has the shape {tuple(points.shape)}, and the model has {inputs} inputs. "
                "Give one row for each point, and one column for each input."
            )
        return self.transform_inputs(points)

    def runs(self) -> Tensor:
        """Return the runs as the field takes them, `batch x n x D`."""
        transform = getattr(self, "input_transform", None)
        return self.train_X if transform is None else transform.preprocess_transform(self.train_X)

    def relative_variances(self) -> Tensor:
        """Return the v of `Nugget`, `batch x outputs x 1 x n`."""
        if self.train_Yvar is None:
            return torch.ones_like(by_output(self.train_Y))
        return by_output(self.train_Yvar) / self.output_unit.square()

    def latent_targets(self) -> Tensor:
        """Return the standardised outputs, `batch x outputs x 1 x n`."""
        return OutputScale(self.output_centre, self.output_unit).to_latent(by_output(self.train_Y))

    def _correlation(self, runs: Tensor) -> Correlation:
        if isinstance(self.covar_module, RadialKernel):
            return self.covar_module.correlation()
        return Foreign(self.covar_module, self.num_outputs).normalised_at(runs)

    def _conditioned(self) -> Field:
        runs, targets, variances = self.runs(), self.latent_targets(), self.relative_variances()
        correlation = self._correlation(lifted(runs))
        matrix = correlation.against(lifted(runs))(lifted(runs))
        nugget = nugget_of(self.likelihood.raw, variances)
        kriging, nugget = factorise(matrix, nugget, lifted(self.trend(runs)), targets)
        return Field(
            theorem=self.theorem,
            correlation=correlation,
            trend=self.trend,
            scale=OutputScale(self.output_centre, self.output_unit),
            runs=runs,
            targets=targets,
            nugget=nugget,
            kriging=kriging,
            noise=variances.mean(-1) * self.likelihood.raw.exp(),
            given_variance=self.likelihood.given_variance(),
            weights=self.draw_weights,
        )

    def _state(self) -> Tensor:
        """Return every number that the field depends on. GPyTorch sets them without a trace."""
        tensors = [*self.parameters(), *self.buffers()]
        return torch.cat([t.detach().to(self.train_X).flatten() for t in tensors])

    def _set_transformed_inputs(self) -> None:
        """Keep `train_inputs` as they were given; BoTorch would overwrite them in eval mode."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Follow `.to()` to another device, but stay in float64."""

        def keeping_dtype(tensor: Tensor) -> Tensor:
            moved = fn(tensor)
            return moved if moved.dtype == tensor.dtype else tensor.to(moved.device)

        self._cache = None
        return super()._apply(keeping_dtype, recurse)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": None}
