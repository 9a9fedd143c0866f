"""BoTorch's `SingleTaskGP` as a field, so that the one kriging algebra serves it too."""

import copy
from dataclasses import replace
from typing import Any

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Standardize
from gpytorch.means import ConstantMean, ZeroMean

from gprisk.errors import InputError
from gprisk.models.core.correlation import GPyTorchCorrelation
from gprisk.models.core.field import Field
from gprisk.models.core.warps import OutputScale
from gprisk.models.process.state import by_output


def single_task_field(model: Any) -> Field:
    """Return the field of a plain `SingleTaskGP`, and refuse any other model."""
    transform = getattr(model, "outcome_transform", None)
    if not (
        isinstance(model, SingleTaskGP)
        and isinstance(model.mean_module, ConstantMean | ZeroMean)
        and type(transform) in (Standardize, type(None))
        and not model.batch_shape
    ):
        raise InputError(
            "model: give a StudentProcess, or one SingleTaskGP with a constant mean and no "
            "outcome transform other than Standardize."
        )
    model.eval()
    outputs, runs = model.num_outputs, model.train_inputs[0]
    mean = model.mean_module(runs).double().reshape(outputs, 1, -1)
    runs = (runs[0] if outputs > 1 else runs).double()
    targets = model.train_targets.double().reshape(outputs, 1, -1) - mean
    nugget = model.likelihood.noise.double().reshape(outputs, 1, -1).expand_as(targets)
    correlation = GPyTorchCorrelation(copy.deepcopy(model.covar_module).double(), outputs)
    ones = torch.ones_like(targets[..., 0])
    field = Field.of_known_prior(correlation, runs, targets, nugget, nugget.mean(-1), ones)
    scale = OutputScale(mean[..., :1], ones[..., None])
    if transform is not None:
        scale = scale.followed_by(by_output(transform.means), by_output(transform.stdvs))
    return replace(field, scale=scale)
