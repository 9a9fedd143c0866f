"""GPyTorch kernels: the trainable side of a correlation function."""

import copy
import math
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor, nn

from gprisk.models.core import priors
from gprisk.models.core.correlation import Radial
from gprisk.models.core.profiles import KERNELS, Families


class RadialKernel(Kernel):
    """The built-in kernels, with the batch `studies x outputs x draws`.

    Each member has its own family, length scales and directions. They are stored relative to the
    spread of `runs`, `studies x n x D`, so that a fit does not depend on the inputs' units.
    """

    centre: Tensor
    inverse_unit: Tensor
    family: Tensor
    directions: Tensor

    def __init__(self, runs: Tensor, outputs: int, draws: int = 1) -> None:
        batch = torch.Size([*runs.shape[:-2], outputs, draws])
        super().__init__(batch_shape=batch)
        centre, spread = priors.centre_and_spread(runs.detach()[..., None, None, :, :])
        self.register_buffer("centre", centre)
        self.register_buffer("inverse_unit", priors.inverse_usual_length(spread))
        self.register_buffer("family", runs.new_full(batch, KERNELS.index("matern52")).long())
        self.register_buffer("directions", runs.new_zeros(*batch, 0, runs.shape[-1]))
        self.log_length = nn.Parameter(runs.new_full((*batch, runs.shape[-1]), -1.0))
        self.raw_shape = nn.Parameter(runs.new_full(batch, priors.SHAPE.mean))

    @property
    def lengthscale(self) -> Tensor:
        """Length scales in the inputs' units, `batch x D`; infinite for a constant input."""
        return self.log_length.exp() / self.inverse_unit

    def correlation(self) -> Radial:
        """Return the correlation function at the present hyperparameters."""
        families = Families(self.family.cpu().numpy().copy(), self.family.device)
        inverse_scales = self.inverse_unit * (-self.log_length).exp()
        directions = self.directions * self.inverse_unit[..., None, :]
        return Radial(families, self.centre, inverse_scales, self.raw_shape.clone(), directions)

    def penalty(self) -> Tensor:
        """Return −2 log prior, up to a constant, with shape `batch`."""
        lengths = priors.LOG_LENGTH.penalty(self.log_length).sum(-1)
        return lengths + priors.SHAPE.penalty(self.raw_shape)

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take on the batch of the stored draws, whose number is not known beforehand."""
        lengths = state.get(f"{prefix}log_length")
        if lengths is not None and lengths.shape[-1] == self.log_length.shape[-1]:
            self.batch_shape = lengths.shape[:-1]
            for name, tensor in [*self.named_parameters(), *self.named_buffers()]:
                tensor.data = tensor.new_empty(state[prefix + name].shape)
        super()._load_from_state_dict(state, prefix, *rest)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        matrix = self.correlation().against(x2)(x1)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class StandardisedKernel(Kernel):
    """A copy of a user's kernel for each output, which sees inputs of mean 0 and std 1.

    A length scale that has no prior of its own gets the built-in one.
    """

    centre: Tensor
    inverse_spread: Tensor

    def __init__(self, kernel: Kernel, runs: Tensor, outputs: int) -> None:
        batch = runs.shape[:-2] + ((outputs,) if outputs > 1 else ())
        super().__init__(batch_shape=batch)
        self.base_kernel = copy.deepcopy(kernel).to(runs).expand_batch(batch)
        for parameter in self.base_kernel.parameters():
            parameter.data = parameter.data.clone()
        for part in self.base_kernel.modules():
            if getattr(part, "has_lengthscale", False) and "lengthscale_prior" not in part._priors:
                usual = math.log(2 * math.sqrt(runs.shape[-1]))
                prior = LogNormalPrior(runs.new_tensor(usual), priors.LOG_LENGTH.std)
                part.register_prior("lengthscale_prior", prior, "lengthscale")
        centre, spread = priors.centre_and_spread(runs[..., None, :, :] if outputs > 1 else runs)
        self.register_buffer("centre", centre[..., None, :])
        self.register_buffer("inverse_spread", torch.where(spread > 0, 1 / spread, 0)[..., None, :])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = ((x - self.centre) * self.inverse_spread for x in (x1, x2))
        return self.base_kernel(x1, x2, diag=diag, **params).to_dense()
