"""The GPyTorch kernels that hold a model's trainable hyperparameters."""

import copy
import math
from collections.abc import Mapping
from typing import Any

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import LogNormalPrior
from torch import Tensor, nn

from gprisk.errors import InputError
from gprisk.models.categories.indicators import Categories
from gprisk.models.categories.likeness import inverse_units
from gprisk.models.core.blocks import BLOCKS, MINOR, SET_ASIDE, LengthScales, switched_on
from gprisk.models.core.correlation import Radial
from gprisk.models.core.parameters import Layout
from gprisk.models.core.profiles import KERNELS, Families
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.spread import mean_and_std

FAINT_SQUARES = 13.0
"""Beyond this log length scale, the inputs' squares add less to r² than the least nugget. Leaving
them out halves the cost of a prediction."""


class RadialKernel(Kernel):
    """The built-in kernels, with the batch `studies x outputs x draws`.

    Each member has its own family, and its own value of each of the kernel's `BLOCKS`, which is
    an attribute under the block's name. Values are relative to the spread of `runs`,
    `studies x n x D`, so that a fit does not depend on the inputs' units. An optional block is a
    buffer, because only the built-in search can choose it; the others are parameters.
    """

    centre: Tensor
    inverse_unit: Tensor
    family: Tensor
    log_length: Tensor
    minor: Tensor

    def __init__(self, runs: Tensor, outputs: int, categories: Categories, draws: int = 1) -> None:
        batch = torch.Size([*runs.shape[:-2], outputs, draws])
        super().__init__(batch_shape=batch)
        centre, spread = mean_and_std(runs.detach()[..., None, None, :, :])
        self.register_buffer("centre", centre)
        self.register_buffer("inverse_unit", inverse_units(categories, spread))
        self.register_buffer("family", runs.new_full(batch, KERNELS.index("matern52")).long())
        layout = self._layout
        for block in layout.blocks:
            entries = runs.new_tensor([] if block.optional else block.initial(layout))
            value = block.shaped(entries.repeat(*batch, 1), layout.dimension).clone()
            if block.optional:
                self.register_buffer(block.name, value)
            else:
                self.register_parameter(block.name, nn.Parameter(value))

    @property
    def lengthscale(self) -> Tensor:
        """Length scales in the inputs' units, `batch x D`; infinite for a constant input."""
        return self.log_length.exp() / self.inverse_unit

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        lengths, held = as_tensor(value, "lengthscale", device=self.centre.device), self.log_length
        fits = lengths.dim() <= held.dim() and all(
            size in (1, wanted)
            for size, wanted in zip(lengths.shape[::-1], held.shape[::-1], strict=False)
        )
        if not fits or not (lengths > 0).all():
            raise InputError(
                f"lengthscale is {value}. Give one length above 0, or one for each of the "
                f"{held.shape[-1]} inputs, in their own units."
            )
        with torch.no_grad():
            held.copy_(
                torch.where(self.inverse_unit > 0, (lengths * self.inverse_unit).log(), held)
            )

    def values(self) -> dict[str, Tensor]:
        """Return the value of each of its blocks, by name."""
        return {block.name: getattr(self, block.name) for block in self._layout.blocks}

    def adopt(self, families: Tensor, values: Mapping[str, Tensor]) -> None:
        """Take these families and values. Their batch may have another number of draws."""
        self.batch_shape, self.family = families.shape, families
        for name, held in self.values().items():
            if isinstance(held, nn.Parameter):
                held.data = values[name].clone()
            else:
                setattr(self, name, values[name].clone())

    def correlation(self) -> Radial:
        """Return the correlation function at a copy of the present values."""
        families = Families(self.family.cpu().numpy().copy(), self.family.device)
        values = {name: value.clone() for name, value in self.values().items()}
        if (columns := self.used_columns()) is None:
            if self.minor.numel() and self.minor[..., 1].min() > FAINT_SQUARES:
                values[MINOR.name] = values[MINOR.name][..., :0]
            return Radial(families, values, self.centre, self.inverse_unit)
        values |= {name: values[name][..., columns] for name in ("log_length", "directions")}
        values[MINOR.name] = values[MINOR.name][..., :0]
        centre, inverse_unit = self.centre[..., columns], self.inverse_unit[..., columns]
        return Radial(families, values, centre, inverse_unit, columns)

    def used_columns(self) -> Tensor | None:
        """Return the columns on which some member depends, if the others have been set aside."""
        if not self.minor.numel() or self.minor.min() < SET_ASIDE:
            return None
        return (self.log_length < SET_ASIDE).flatten(0, -2).any(0).nonzero()[:, 0]

    def penalty(self) -> Tensor:
        """Return −2 log prior of its parameters, up to a constant, with shape `batch`."""
        terms = [
            block.penalty(value.reshape(*self.batch_shape, -1), self._layout)
            for block, value in switched_on(self.values())
            if not block.optional
        ]
        return torch.stack(terms).sum(0)

    @property
    def _layout(self) -> Layout:
        return Layout(tuple(block for block in BLOCKS if block.in_kernel), self.centre.shape[-1])

    def _load_from_state_dict(self, state: dict[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take on the batch of the stored draws, and switch off any block that was not stored."""
        lengths = state.get(f"{prefix}log_length")
        if lengths is not None and lengths.shape[-1] == self.log_length.shape[-1]:
            self.batch_shape = lengths.shape[:-1]
            for name in self.values():
                state.setdefault(prefix + name, lengths[..., :0])
            for name in ["centre", "inverse_unit", "family", *self.values()]:
                held = getattr(self, name)
                held.data = held.new_empty(state[prefix + name].shape)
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
                prior = LogNormalPrior(runs.new_tensor(usual), LengthScales.prior.std)
                part.register_prior("lengthscale_prior", prior, "lengthscale")
        centre, spread = mean_and_std(runs[..., None, :, :] if outputs > 1 else runs)
        self.register_buffer("centre", centre[..., None, :])
        self.register_buffer("inverse_spread", torch.where(spread > 0, 1 / spread, 0)[..., None, :])

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        x1, x2 = ((x - self.centre) * self.inverse_spread for x in (x1, x2))
        return self.base_kernel(x1, x2, diag=diag, **params).to_dense()
