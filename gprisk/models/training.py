"""Setting a model's hyperparameters to the mode of their posterior."""

import copy
import warnings
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from botorch.exceptions import OptimizationWarning
from botorch.optim.fit import fit_gpytorch_mll_scipy

from gprisk.models.kernels import RadialKernel
from gprisk.models.objective import Objective
from gprisk.models.search import Candidates, search

if TYPE_CHECKING:
    from gprisk.models.process import StudentProcess

NUGGET_STARTS = (None, -4.0)
"""A user's kernel is fitted from the nugget as it stands, and from a noisy one."""


def train(
    mll: Any,
    *,
    closure: Any = None,
    optimizer: Any = None,
    closure_kwargs: dict[str, Any] | None = None,
    optimizer_kwargs: dict[str, Any] | None = None,
    **_: Any,
) -> Any:
    """Fit `mll.model`, with the arguments of `fit_gpytorch_mll`, and leave it in eval mode."""
    model = mll.model
    mll.train()
    own = list(model.covar_module.parameters())
    if model.likelihood.kind != "none":
        own.append(model.likelihood.raw)
    trainable = {id(p) for p in model.parameters() if p.requires_grad}
    radial = isinstance(model.covar_module, RadialKernel)
    plain = closure is None and optimizer is None and not optimizer_kwargs
    if radial and plain and trainable == {id(p) for p in own}:
        train_radial(model, model.covar_module.family.unique().tolist(), seed=0)
    elif trainable:
        options = {"closure": closure, "closure_kwargs": closure_kwargs} if closure else {}
        _train_by_autograd(
            mll, optimizer or fit_gpytorch_mll_scipy, options | (optimizer_kwargs or {})
        )
    return mll.eval()


@torch.no_grad()
def train_radial(
    model: "StudentProcess", families: list[int], seed: int, warm_start: Any = None
) -> Any:
    """Give each output the best of the built-in `families`, and return a start for the next fit."""
    found = search(objective_of(model), families, seed, warm_start)
    adopt(model, found.best())
    return found.best_of_each_family().raw.tolist()


def objective_of(model: "StudentProcess") -> Objective:
    """Return the criterion of every output of every study, as one flat batch of problems."""
    kernel, runs = model.covar_module, model._runs(model.train_X)
    targets, variances = model._latent(model.train_X, model.train_Y, model.train_Yvar)
    shape = (*model.batch_shape, model.num_outputs)

    def flat(tensor: torch.Tensor) -> torch.Tensor:
        return tensor.expand(*shape, -1, -1).flatten(0, -3)

    return Objective(
        theorem=model._theorem,
        noise=model.likelihood.kind,
        points=flat((runs[..., None, :, :] - kernel.centre) * kernel.inverse_unit),
        basis=flat(model.trend(runs)[..., None, :, :]),
        targets=flat(targets)[:, 0],
        variances=flat(variances)[:, 0],
        families=np.empty((0, 0), int),
    )


def adopt(model: "StudentProcess", chosen: Candidates) -> None:
    """Make `chosen` the model's draws of the hyperparameters, with equal weights."""
    kernel = model.covar_module
    raw = chosen.raw.view(*model.batch_shape, model.num_outputs, *chosen.raw.shape[1:])
    kernel.batch_shape = raw.shape[:-1]
    kernel.family = torch.from_numpy(chosen.families).to(raw.device).view(raw.shape[:-1])
    kernel.log_length.data = raw[..., :-2].clone()
    kernel.raw_shape.data = raw[..., -2].clone()
    model.likelihood.raw.data = raw[..., -1].clone()
    model.draw_weights = torch.full_like(raw[..., -1], 1 / raw.shape[-2])


def _train_by_autograd(mll: Any, optimizer: Any, options: dict[str, Any]) -> None:
    """Run BoTorch's optimiser from each start of the nugget, and keep the best end."""
    model = mll.model
    first = copy.deepcopy(mll.state_dict())
    fitted = model.likelihood.kind == "fitted" and model.likelihood.raw.requires_grad
    ends = []
    for log_nugget in NUGGET_STARTS if fitted else NUGGET_STARTS[:1]:
        mll.load_state_dict(first)
        if log_nugget is not None:
            model.likelihood.raw.data.fill_(log_nugget)
        with warnings.catch_warnings(), torch.enable_grad():
            # Near a singular K the line search ends on rounding noise: that is convergence.
            warnings.simplefilter("ignore", OptimizationWarning)
            loss = optimizer(mll, **options).fval
        ends.append((loss if np.isfinite(loss) else np.inf, copy.deepcopy(mll.state_dict())))
    loss, state = min(ends, key=lambda end: end[0])
    mll.load_state_dict(state if np.isfinite(loss) else first)
