"""The Student process as a BoTorch and GPyTorch model."""

import copy
from dataclasses import replace
from functools import wraps
from os import PathLike
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.utils import fantasize as fantasizing
from botorch.posteriors import GPyTorchPosterior, Posterior
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.bridges.perturbations import perturbs
from gprisk.models.bridges.posteriors import ChosenOutputs, weighted_sum
from gprisk.models.bridges.subsets import OutputSubset
from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.field import Field
from gprisk.models.core.marginals import Marginals
from gprisk.models.core.validation import Validation, leave_one_out
from gprisk.models.process.batches import with_outputs
from gprisk.models.process.checks import check_finite, check_runs, check_variances
from gprisk.models.process.description import describe, with_names
from gprisk.models.process.likelihood import as_student
from gprisk.models.process.posterior import StudentPosterior, joint_posterior
from gprisk.models.process.state import Process, ProcessState, by_output
from gprisk.models.process.storage import packed, write
from gprisk.models.process.training import train
from gprisk.numerics.arguments import as_tensor, find_column
from gprisk.numerics.linalg import concatenate
from gprisk.numerics.memory import within_memory


class StudentProcess(ProcessState, FantasizeMixin):
    """A Gaussian process whose trend and variance are integrated out (Oger et al. 2015, §2.3).

    It is built as `SingleTaskGP` is, and always computes in float64.

    Args:
        train_X: `batch x n x D` runs.
        train_Y: `batch x n x outputs`. Each output is a field, and only `fit` couples them.
        train_Yvar: Known noise *variances*, shaped like `train_Y`. Without them a nugget is
            fitted. An output with any above zero has σ as a hyperparameter, and is Gaussian.
        covar_module: A GPyTorch kernel, used as it stands. The default is Matérn 5/2, with
            length scales that follow the spread of each input.
        trend: "constant", "linear", "quadratic", a list of the inputs that it is linear in,
            or a function from `k x D` points to `k x p` basis values.
        input_transform: A BoTorch input transform. The default kernel needs none.
        outcome_transform: A BoTorch outcome transform. Scaling needs none.
        cat_dims: The columns whose values have no order, as for `MixedSingleTaskGP`.
    """

    unsteered: Tensor | None = None  # the inputs of the runs that no study chose, if one chose some

    # Ax looks for these three among the positional arguments. To all else they are keywords.
    @wraps(ProcessState.__init__)  # type: ignore[misc]
    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_Yvar: Tensor | None = None,
        covar_module: Any = None,
        input_transform: Any = None,
        outcome_transform: Any = None,
        **options: Any,
    ) -> None:
        options |= {"input_transform": input_transform, "outcome_transform": outcome_transform}
        super().__init__(train_X, train_Y, train_Yvar, covar_module=covar_module, **options)

    @classmethod
    def construct_inputs(
        cls, training_data: Any, categorical_features: list[int] | None = None, **options: Any
    ) -> dict[str, Any]:
        """Return the arguments of the model of a BoTorch dataset. Ax calls this."""
        given = {"cat_dims": categorical_features} if categorical_features else {}
        return super().construct_inputs(training_data) | given | options

    @property
    def _supports_cache_root(self) -> bool:
        """BoTorch's noisy acquisition functions take perturbed inputs only with a cached root."""
        return perturbs(self)

    def predict(self, X: Any, *, noise: bool = False) -> Marginals:
        """Return the distribution of the smooth response at each row of X; of a run if `noise`."""
        field = self.field()
        wants_gradient = isinstance(X, Tensor) and X.requires_grad
        with torch.set_grad_enabled(torch.is_grad_enabled() and wants_gradient):
            points = self.points(X)
            location, squared_scale = within_memory(lambda: field.predicted(points, noise))
        weights, location = field.weights[..., None], self._blanked(location)
        return Marginals(field.dof, location, squared_scale, weights, field.scale, self._flat)

    def validate(self) -> Validation:
        """Return how well each run is predicted from the others."""
        field = self.field()
        blanked = replace(field, targets=self._blanked(field.targets))
        check = leave_one_out(blanked, self.train_Y, self._flat, self.train_X)
        return replace(check, output_names=self.output_names)

    def describe(self) -> list[dict[str, Any]]:
        """Return each output's kernel, length scales and noise, in the user's units."""
        if self.batch_shape:
            raise InputError("describe: this model is a batch of studies. Fit one alone to see it.")
        described, names = (
            describe(self._field(), self.covar_module, self.categories),
            self.output_names,
        )
        knees = getattr(getattr(self, "input_transform", None), "knees", torch.zeros(0))
        logs = [
            self.input_names[at] if self.input_names else at
            for at in knees.nonzero()[:, 0].tolist()
        ]
        linked = (self.coupling != 0).any(0).tolist() or [[]] * self.num_outputs
        for output, (own, row) in enumerate(zip(described, linked, strict=True)):
            others = (at for at, is_linked in enumerate(row) if is_linked and at != output)
            own["log_inputs"] = logs
            own["coupled_with"] = [names[at] if names else at for at in others]
        return with_names(described, self.input_names, names)

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to a file that `gprisk.load` opens without running any code."""
        write(path, *packed(self))

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Posterior:
        """Return the joint posterior of the outputs at `batch x q x D` points.

        A tensor of `observation_noise` holds variances of the transformed outcomes. The result
        is in float32 if both X and the runs are. With an input transform that makes many points
        of one, such as `InputPerturbation`, it is the normal posterior with the same moments.
        """
        joint = self._joint(self.points(X), observation_noise)
        posterior: Posterior = joint
        correlation = joint.correlation
        if self._has_nonlinear_outcomes:
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        count, dtype = self.num_outputs, self._dtype_for(X)
        keys = range(count) if output_indices is None else output_indices
        chosen = [find_column("output_indices", key, self.output_names, count) for key in keys]
        if chosen != list(range(count)) or dtype != posterior.dtype:
            posterior = ChosenOutputs(posterior, chosen, dtype)
            correlation = None if correlation is None else correlation[..., chosen, :][..., chosen]
        if perturbs(self) and not self._has_nonlinear_outcomes:
            posterior = GPyTorchPosterior(posterior.distribution)
        elif isinstance(posterior_transform, ScalarizedPosteriorTransform):
            weights = posterior_transform.weights.to(posterior.device, dtype)[:, None]
            return weighted_sum(posterior, weights, posterior_transform.offset, correlation)
        return posterior if posterior_transform is None else posterior_transform(posterior, X=X)

    def condition_on_observations(self, X: Tensor, Y: Tensor, noise: Tensor | None = None) -> Self:
        """Return the model with q more runs and the same hyperparameters, in O(n²q).

        X is `batch x q x D`, and Y is `fantasies x batch x q x outputs`. `noise` holds variances
        of the transformed outcomes, for a model with known noise; by default, as at its runs.
        """
        field = self._field()
        X = self.in_codes(X)
        Y = as_tensor(Y, "Y", names=self.output_names, device=X.device)
        Y = Y[:, None] if Y.dim() == 1 else Y
        if (
            X.dim() < 2
            or X.shape[-1] != self.train_X.shape[-1]
            or Y.shape[-2:] != (X.shape[-2], self.num_outputs)
        ):
            raise InputError(
                f"X has the shape {tuple(X.shape)} and Y has {tuple(Y.shape)}. Give one row for "
                f"each run, of {self.train_X.shape[-1]} inputs and {self.num_outputs} outputs."
            )
        check_finite("X", X)
        check_finite("Y", Y)
        if self.categories and Y.shape[:-2] == self.batch_shape:  # a fantasy may be at a new level
            self.categories.check_known(self._runs(X))
        noise = self._noise_of_new_runs(X, Y, noise)
        variances = self._latent(X, Y, noise)[1]
        nugget = NUGGET_FLOOR + variances * self._noise(torch.ones_like(variances)).detach()
        field = self._extended(field, X, Y, nugget)
        model = copy_of(self)
        model.train_Y = concatenate([self.train_Y, Y], -2)
        model.train_X = concatenate([self.train_X, X], -2).expand(*model.batch_shape, -1, -1)
        if noise is not None and self.train_Yvar is not None:
            model.train_Yvar = concatenate([self.train_Yvar, noise], -2).expand_as(model.train_Y)
        model.coupling = self.coupling.expand(*model.batch_shape, -1, -1, -1)
        return model._holding(field)

    def fantasize(
        self, X: Tensor, sampler: Any, observation_noise: Tensor | None = None, **options: Any
    ) -> Self:
        """Return a batch of models, each with sampled runs at `batch x q x D` points.

        `observation_noise` holds their variances. If the model's noise is fitted, they apply until
        the fantasy is copied or trained, as in `SingleTaskGP`.
        """
        if observation_noise is None or self.likelihood.kind == "known":
            return super().fantasize(X, sampler, observation_noise, **options)
        noise = as_tensor(observation_noise, "observation_noise", device=self.train_X.device)
        check_variances("observation_noise", noise)
        with fantasizing():
            Y = sampler(self.posterior(X, observation_noise=noise)).double()
        X, field = self.in_codes(X), self._field()
        # One fantasy's slope would do for all, were it not for a warp.
        outcomes = by_output(self._outcomes(X, Y, None)[0])
        warped = self.output_curve.numel() or self.output_kink.numel()
        slopes = self._scale().slope(outcomes if warped else outcomes[0])
        variances = by_output(torch.atleast_2d(noise)) * slopes.square()
        nugget = (NUGGET_FLOOR + variances / field.variance[..., None]).detach()
        nugget = nugget.expand(*nugget.shape[:-1], X.shape[-2])
        return self.condition_on_observations(X, Y)._holding(self._extended(field, X, Y, nugget))

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **options: Any) -> Self:
        """`condition_on_observations` as `ModelListGP` calls it, with transformed `targets`."""
        Y, noise = targets[..., None].to(self.train_Y), options.get("noise")
        if hasattr(self, "outcome_transform"):
            Y = self.outcome_transform.untransform(Y, X=inputs)[0]
        return self.condition_on_observations(
            inputs, Y, noise if noise is None else noise[..., None]
        )

    def subset_output(self, idcs: list[int]) -> Any:
        """Return the model of some outputs, by index or name, with the same hyperparameters."""
        chosen = [find_column("idcs", key, self.output_names, self.num_outputs) for key in idcs]
        if not chosen:
            raise InputError("idcs is empty. Give at least one output.")
        if type(self) is not StudentProcess:
            return OutputSubset(self, chosen)
        return with_outputs(copy_of(self), chosen)

    def set_train_data(
        self, inputs: Tensor | None = None, targets: Tensor | None = None, strict: bool = True
    ) -> None:
        """Replace the runs, as in GPyTorch. `targets` are shaped like `train_targets`."""
        X, Y = self.train_X, self.train_Y
        if inputs is not None:
            X = self.in_codes(inputs[0] if isinstance(inputs, tuple) else inputs)
        if targets is not None:
            Y = (targets.mT if self.num_outputs > 1 else targets[..., None]).to(Y)
            if hasattr(self, "outcome_transform"):
                Y = self.outcome_transform.untransform(Y, X=X)[0]
        if strict and (X.shape, Y.shape) != (self.train_X.shape, self.train_Y.shape):
            raise InputError("set_train_data: the shapes have changed. Pass strict=False.")
        check_runs(X, Y, self.train_Yvar)
        if self.categories:
            self.categories.check_known(self._runs(X))
        self.train_X, self.train_Y = X.detach().clone(), Y.detach().clone()

    def custom_fit(self, mll: Any, **options: Any) -> Any:
        """Fit the hyperparameters, with restarts. `fit_gpytorch_mll` calls this."""
        train(as_student(mll), **options)
        return mll.eval()

    def __call__(self, X: Tensor) -> Any:
        """As in GPyTorch: the prior in train mode, and the posterior in eval mode."""
        if self.training:
            return super().__call__(X)
        field = self.field()
        return field.scale.joint_in_units(field.joint(self.points(X)), self.num_outputs)

    def _dtype_for(self, X: Any) -> torch.dtype:
        """Return the type of the posterior at X. Runs were float32 if that loses no digit of Y."""
        is_single = isinstance(X, Tensor) and X.dtype == torch.float32
        Y = self.train_Y.detach()
        return torch.float32 if is_single and torch.equal(Y.float().double(), Y) else torch.float64

    def _extended(self, field: Field, X: Tensor, Y: Tensor, nugget: Tensor) -> Field:
        """Return the field with more runs, which are in the user's units."""
        slopes = field.scale.slope(by_output(Y))
        targets = self._latent(X, Y, None)[0]
        return field.extend(self._runs(X), targets, nugget, slopes.log().sum(-1))

    def _holding(self, field: Field) -> Self:
        """Take this for the conditioned field of the model's runs."""
        self.draw_weights = field.weights.detach()
        self._cache = self._state(), replace(field, kind=self._kind)
        return self

    def _joint(self, points: Tensor, noise: bool | Tensor) -> StudentPosterior:
        posterior = joint_posterior(self._field(), points, noise, self._scale())
        posterior.law.loc = self._blanked(posterior.law.loc)
        if self.coupling.numel():
            posterior.correlation = self._correlation_of_outputs(posterior, noise is True)
        return posterior

    def _correlation_of_outputs(self, posterior: StudentPosterior, noisy: bool) -> Tensor:
        """Return that of their errors, by the mean share of noise, `... x outputs x outputs`."""
        of_model, of_noise = self.coupling.unbind(-3)
        if not noisy:
            return of_model
        shares = posterior.law.noise / (posterior.law.squared_scale + 1e-300)
        share = (posterior.weights * shares.mean(-1)).sum(-1).mean(-1)
        return of_model + share[..., None, None] * (of_noise - of_model)

    def _blanked(self, latent: Tensor) -> Tensor:
        """Return `... x batch x m` values with NaN for the studies that could not be fitted."""
        if not self.failed.dim():
            return latent
        return torch.where(self.failed[..., None, None, None], torch.nan, latent)

    def _noise_of_new_runs(self, X: Tensor, Y: Tensor, noise: Tensor | None) -> Tensor | None:
        """Return the new runs' noise variances in the user's units, if noise is known."""
        if noise is not None:
            noise = as_tensor(noise, "noise", device=X.device)
            noise = noise[:, None] if noise.dim() == 1 else noise
            check_variances("noise", noise)
            if self.train_Yvar is None or (self.likelihood.kind == "none" and noise.any()):
                raise InputError(
                    "noise: this model's runs have no known noise, so new ones cannot have any. "
                    "Leave it out, or build the model with train_Yvar."
                )
            if hasattr(self, "outcome_transform"):
                noise = self.outcome_transform.untransform(noise, noise, X=X)[1]
        elif self.train_Yvar is not None:
            relative = self._field().relative_noise(self._runs(X).detach())[..., 0, :].mT
            noise = self.train_Yvar.mean(-2, keepdim=True) * relative
        return None if noise is None else noise.expand(*noise.shape[:-2], *Y.shape[-2:])


# Ax fits only the models of this abstract class.
GPyTorchModel.register(StudentProcess)


def copy_of(model: Process) -> Process:
    """Return a copy with hyperparameters of its own, which shares the runs."""
    runs = model.train_X, model.train_Y, model.train_Yvar
    return copy.deepcopy(model, {id(data): data for data in runs if data is not None})
