"""The Student process as a BoTorch and GPyTorch model."""

import copy
from dataclasses import replace
from os import PathLike
from typing import Any, Self

import torch
from botorch.acquisition.objective import PosteriorTransform, ScalarizedPosteriorTransform
from botorch.models.model import FantasizeMixin
from botorch.posteriors import Posterior, TransformedPosterior
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.blocks import NUGGET_FLOOR
from gprisk.models.core.marginals import Marginals
from gprisk.models.core.validation import Validation, leave_one_out
from gprisk.models.process.checks import check_finite, check_runs, check_variances
from gprisk.models.process.description import describe, with_names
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

    _supports_cache_root = False
    unsteered: Tensor | None = None  # the inputs of the runs that no study chose, if one chose some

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

        A tensor of `observation_noise` holds variances of the transformed outcomes.
        """
        joint = self._joint(self.points(X), observation_noise)
        posterior: Posterior = joint
        correlation = joint.correlation
        if self._has_nonlinear_outcomes:
            posterior = self.outcome_transform.untransform_posterior(posterior, X=X)
        if output_indices is not None:
            count, names = self.num_outputs, self.output_names
            chosen = [find_column("output_indices", key, names, count) for key in output_indices]
            posterior = _linear(posterior, torch.eye(count).to(self.train_X)[:, chosen], 0.0, None)
            correlation = None if correlation is None else correlation[..., chosen, :][..., chosen]
        if isinstance(posterior_transform, ScalarizedPosteriorTransform):
            weights, offset = posterior_transform.weights, posterior_transform.offset
            return _linear(posterior, weights.to(self.train_X)[:, None], offset, correlation)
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
        targets, variances = self._latent(X, Y, noise)
        nugget = NUGGET_FLOOR + variances * self._noise(torch.ones_like(variances)).detach()
        slopes = field.scale.slope(by_output(Y))
        field = field.extend(self._runs(X), targets, nugget, slopes.log().sum(-1))
        model = copy_of(self)
        model.train_Y = concatenate([self.train_Y, Y], -2)
        model.train_X = concatenate([self.train_X, X], -2).expand(*model.batch_shape, -1, -1)
        if noise is not None and self.train_Yvar is not None:
            model.train_Yvar = concatenate([self.train_Yvar, noise], -2).expand_as(model.train_Y)
        model.coupling = self.coupling.expand(*model.batch_shape, -1, -1, -1)
        model.draw_weights = field.weights.detach()
        model._cache = model._state(), replace(field, kind=model._kind)
        return model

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
        return train(mll, **options)

    def __call__(self, X: Tensor) -> Any:
        """As in GPyTorch: the prior in train mode, and the posterior in eval mode."""
        if self.training:
            return super().__call__(X)
        field = self.field()
        return field.scale.joint_in_units(field.joint(self.points(X)), self.num_outputs)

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


def copy_of(model: Process) -> Process:
    """Return a copy with hyperparameters of its own, which shares the runs."""
    runs = model.train_X, model.train_Y, model.train_Yvar
    return copy.deepcopy(model, {id(data): data for data in runs if data is not None})


def _linear(
    posterior: Posterior, weights: Tensor, offset: float, correlation: Tensor | None
) -> Posterior:
    """Return the posterior of Y·weights + offset. None stands for no `correlation`."""

    def variance_of(_: Tensor, variance: Tensor) -> Tensor:
        if correlation is None:
            return (variance[..., None] * weights**2).nansum(-2)
        stds = (variance.sqrt()[..., None] * weights).nan_to_num(0, torch.inf, -torch.inf)
        return (stds * (correlation[..., None, :, :] @ stds)).sum(-2)

    return TransformedPosterior(
        posterior,
        sample_transform=lambda samples: samples @ weights + offset,
        mean_transform=lambda mean, _: mean @ weights + offset,
        variance_transform=variance_of,
    )
