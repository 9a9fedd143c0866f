"""The noise of the runs: a nugget that is fitted, or variances that are known."""

from typing import Any

import torch
from gpytorch import Module
from gpytorch.likelihoods import Likelihood, _GaussianLikelihoodBase
from torch import Tensor, nn

from gprisk.errors import InputError
from gprisk.models.core.blocks import NOISE_LEVEL
from gprisk.models.core.multivariate import MultivariateStudent
from gprisk.models.core.parameters import Layout


class Nugget(Likelihood):
    """Run i has the nugget gᵢ = floor + vᵢ·exp(raw), so that its noise variance is gᵢσ².

    `kind` says what vᵢ is. "fitted": 1. "none": 0. "known": the run's noise variance, for
    a standardised output. Then exp(raw) = 1/σ², because σ can no longer be integrated out.
    """

    def __init__(self, kind: str, like: Tensor, batch: torch.Size) -> None:
        super().__init__()
        self.kind = kind
        (first,) = NOISE_LEVEL.initial(self._layout)
        self.raw = nn.Parameter(like.new_full(batch, first), requires_grad=kind != "none")

    def penalty(self) -> Tensor:
        """Return −2 log prior, up to a constant, with shape `batch`."""
        return NOISE_LEVEL.penalty(self.raw[..., None], self._layout)

    @property
    def _layout(self) -> Layout:
        return Layout((NOISE_LEVEL,), dimension=0, noise=self.kind)

    def given_variance(self) -> Tensor | None:
        """Return σ², with shape `batch`, if the noise is known, and else None."""
        return (-self.raw).exp() if self.kind == "known" else None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise InputError(
            "This likelihood's noise scales with the field, so it applies only to model(X) in eval "
            "mode. Use model.posterior(X, observation_noise=True); for leave-one-out, "
            "model.validate()."
        )

    def __call__(self, law: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the distribution of a noisy run, given that of the smooth response, `model(X)`."""
        if isinstance(law, MultivariateStudent):
            return law.with_noise()
        return Module.__call__(self, law, *args, **kwargs)


# Ax and `SumMarginalLogLikelihood` build an `ExactMarginalLogLikelihood` unless told otherwise, and
# that takes only normal noise, which this is. `custom_fit` then uses the Student likelihood.
_GaussianLikelihoodBase.register(Nugget)
