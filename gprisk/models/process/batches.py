"""A batch of studies: cutting it into chunks, and standing in for those that cannot be fitted."""

import copy

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.categories.indicators import Categories
from gprisk.models.core.trends import RepeatedTerms, Trend, TrendChoice
from gprisk.models.process.kernels import RadialKernel
from gprisk.models.process.state import Process, ProcessState


def can_be_cut(model: ProcessState) -> bool:
    """Whether every tensor of the model begins with its batch, which a user's own parts may not."""
    own = hasattr(model, "input_transform") or hasattr(model, "outcome_transform")
    if own or not isinstance(model.covar_module, RadialKernel) or any(model.named_priors()):
        return False
    return model.covar_module.batch_shape[:-2] == model.batch_shape  # not so after `fantasize`


def cut(model: Process, stretch: slice | int) -> Process:
    """Return the model of a slice of the flattened batch, or of one study. Memory is shared."""
    memo: dict[int, object] = {}
    for tensor in [*model.parameters(), *model.buffers()]:
        if tensor is not model.trend.columns:
            part = tensor.detach().flatten(0, len(model.batch_shape) - 1)[stretch]
            is_parameter = isinstance(tensor, torch.nn.Parameter)
            memo[id(tensor)] = (
                torch.nn.Parameter(part, tensor.requires_grad) if is_parameter else part
            )
    chunk = copy.deepcopy(model, memo)
    chunk.covar_module.batch_shape = chunk.draw_weights.shape
    return chunk


def with_stand_ins(
    X: Tensor, Y: Tensor, trend: TrendChoice, categories: Categories
) -> tuple[Tensor, Tensor, Tensor]:
    """Return X and Y with a sound study's runs in place of each study that cannot be fitted.

    The third result marks the replaced studies, with shape `studies`.
    """
    failed = ~(X.isfinite().all((-1, -2)) & Y.isfinite().all((-1, -2)))

    def replaced(data: Tensor) -> Tensor:
        if failed.all():
            raise InputError(
                "No study of the batch can be fitted: each has a value that is not finite, or runs "
                "that cannot tell the trend's terms apart. Fit one alone to see which."
            )
        return torch.where(failed[..., None, None], data[~failed][0], data)

    try:
        Trend(trend, categories(replaced(X)), categories.columns, categories.coded)
    except RepeatedTerms as error:
        failed = failed | error.studies
    return replaced(X), replaced(Y), failed
