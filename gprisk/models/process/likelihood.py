"""The marginal likelihood of a Student process, for GPyTorch's and BoTorch's optimisers."""

from typing import Any

from gpytorch.distributions import MultivariateNormal
from gpytorch.mlls import ExactMarginalLogLikelihood, MarginalLogLikelihood
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.process.kernels import RadialKernel


class StudentMarginalLogLikelihood(MarginalLogLikelihood):
    """The log density of the runs, with the trend and σ integrated out (Oger et al. 2015, §2.4.2).

    As in GPyTorch, the hyperparameters' log priors are added, and the sum is divided by the
    number of runs. It has the model's batch shape: outputs are summed.

    Example:
        mll = StudentMarginalLogLikelihood(model.likelihood, model)
        loss = -mll(model(train_X), model.train_targets)
    """

    def forward(self, output: MultivariateNormal, target: Tensor, *_: Any, **__: Any) -> Tensor:
        model = self.model
        if not isinstance(output, MultivariateNormal):
            raise InputError(
                "The likelihood needs the prior at the runs. Call model.train() first."
            )
        if target.shape == model.train_Y.shape != model.train_targets.shape:
            target = target.mT if model.num_outputs > 1 else target[..., 0]
        if target.shape != model.train_targets.shape or output.event_shape != target.shape[-1:]:
            raise InputError(
                "The likelihood is of all the runs at once. "
                "Call it as mll(model(*model.train_inputs), model.train_targets)."
            )
        criterion = model._criterion(output.lazy_covariance_matrix.to_dense(), target)
        criterion = criterion + self.likelihood.penalty()
        if isinstance(model.covar_module, RadialKernel):
            criterion = criterion + model.covar_module.penalty()
        weights = model.draw_weights
        total = -(criterion * weights).sum((-1, -2)) / 2
        for _name, module, prior, closure, _setter in model.named_priors():
            term = prior.log_prob(closure(module))
            if isinstance(module, RadialKernel) and term.shape[: weights.dim()] == weights.shape:
                term = term.reshape(*weights.shape, -1).sum(-1) * weights
            batch = total.shape if term.shape[: total.dim()] == total.shape else ()
            total = total + term.reshape(*batch, -1).sum(-1)
        for added in model.added_loss_terms():
            total = total + added.loss()
        return total / target.shape[-1]


def as_student(mll: MarginalLogLikelihood) -> MarginalLogLikelihood:
    """Return the Student likelihood in place of GPyTorch's exact one, and any other as it is."""
    if type(mll) is ExactMarginalLogLikelihood:
        return StudentMarginalLogLikelihood(mll.likelihood, mll.model)
    return mll
