"""A batch of studies and outputs: cutting it down, and standing in for studies that fail."""

import copy

import torch
from gpytorch.kernels import Kernel
from torch import Tensor, nn

from gprisk.errors import InputError
from gprisk.models.categories.indicators import Categories
from gprisk.models.core.trends import RepeatedTerms, Trend, TrendChoice
from gprisk.models.process.kernels import RadialKernel, StandardisedKernel
from gprisk.models.process.state import Process, ProcessState

BY_OUTPUT = (
    *("draw_weights", "deviance", "converged"),
    *("output_centre", "output_unit", "output_curve", "output_kink"),
)
"""The model's own buffers whose axis after the studies is that of the outputs."""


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


def with_outputs(model: Process, chosen: list[int]) -> Process:
    """Cut a model that nothing else holds down to the `chosen` outputs, and return it."""
    axis, count = len(model.batch_shape), model.num_outputs
    index = torch.tensor(chosen, device=model.train_X.device)

    def keep(module: nn.Module, name: str, axis: int, *, squeezed: bool = False) -> None:
        held: Tensor = getattr(module, name)
        is_common = squeezed and isinstance(module, StandardisedKernel)  # its axis is 1 long
        if is_common or (held.dim() > axis and held.shape[axis] == count):
            part = held if is_common else held.detach().index_select(axis, index)
            part = part.squeeze(axis) if squeezed else part
            is_parameter = isinstance(held, nn.Parameter)
            setattr(module, name, nn.Parameter(part, held.requires_grad) if is_parameter else part)

    for name in BY_OUTPUT:
        keep(model, name, axis if name == "draw_weights" else model.output_unit.dim() - 3)
    keep(model.likelihood, "raw", model.likelihood.raw.dim() - 2)
    if model.blind is not None:
        keep(model.blind, "stds", model.blind.stds.dim() - 2)
    # A user's kernel has `SingleTaskGP`'s batch, which has no axis for a single output.
    kernels = [x for x in model.covar_module.modules() if isinstance(x, Kernel)]
    for kernel, shape in [(x, list(x.batch_shape)) for x in kernels]:
        is_radial = isinstance(kernel, RadialKernel)
        if count == 1 or len(shape) < 1 + is_radial or shape[-1 - is_radial] != count:
            continue
        own, squeezed = len(shape) - 1 - is_radial, len(chosen) == 1 and not is_radial
        tensors = *kernel.named_parameters(recurse=False), *kernel.named_buffers(recurse=False)
        for name in (name for name, _ in tensors if name != "active_dims"):
            keep(kernel, name, own, squeezed=squeezed)
        shape[own : own + 1] = [] if squeezed else [len(chosen)]
        kernel.batch_shape = torch.Size(shape)
    if model.coupling.numel():
        among = model.coupling[..., index, :][..., index]
        model.coupling = among if chosen[1:] else among[..., :0, :0]
    model.train_Y = model.train_Y[..., index]
    if model.train_Yvar is not None:
        model.train_Yvar = model.train_Yvar[..., index]
    if model.output_names is not None:
        model.output_names = tuple(model.output_names[at] for at in chosen)
    if hasattr(model, "outcome_transform"):
        model.outcome_transform = model.outcome_transform.subset_output(chosen)
    return model
