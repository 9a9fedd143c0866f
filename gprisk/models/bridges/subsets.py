"""Some outputs of a model that cannot be taken apart."""

from typing import Any

import torch
from botorch.models.model import Model
from botorch.posteriors import Posterior
from torch import Tensor


class OutputSubset(Model):
    """A BoTorch model whose outputs are the `chosen` ones of `whole`."""

    def __init__(self, whole: Model, chosen: list[int]) -> None:
        super().__init__()
        self.whole, self.chosen = whole, chosen

    @property
    def num_outputs(self) -> int:
        return len(self.chosen)

    @property
    def batch_shape(self) -> torch.Size:
        return self.whole.batch_shape

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: Any = None,
    ) -> Posterior:
        """Return the joint posterior of the chosen outputs at `batch x q x D` points."""
        if isinstance(given := observation_noise, Tensor):
            observation_noise = given.new_zeros(*given.shape[:-1], self.whole.num_outputs)
            observation_noise[..., self.chosen] = given
        kept = self.chosen if output_indices is None else [self.chosen[x] for x in output_indices]
        return self.whole.posterior(X, kept, observation_noise, posterior_transform)

    def subset_output(self, idcs: list[int]) -> "OutputSubset":
        return OutputSubset(self.whole, [self.chosen[at] for at in idcs])
