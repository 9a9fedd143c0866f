"""The noise of the runs: a nugget that is fitted, or variances that are known."""

from typing import Any

import torch
from gpytorch import Module
from gpytorch.likelihoods import Likelihood
from torch import Tensor, nn

from gprisk.errors import InputError
from gprisk.models.core import priors
from gprisk.models.core.multivariate import MultivariateStudent

FIRST_LOG_NUGGET = -14.0


class Nugget(Likelihood):
    """Run i has the nugget gᵢ = floor + vᵢ·exp(raw), so that its noise variance is gᵢσ².

    `kind` says what vᵢ is. "fitted": 1. "none": 0. "known": the run's noise variance, for
    a standardised output. Then exp(raw) = 1/σ², because σ can no longer be integrated out.
    """

    def __init__(self, kind: str, like: Tensor, batch: torch.Size) -> None:
        super().__init__()
        self.kind = kind
        first = FIRST_LOG_NUGGET if kind == "fitted" else 0.0
        self.raw = nn.Parameter(like.new_full(batch, first), requires_grad=kind != "none")

    @property
    def prior(self) -> priors.Prior:
        return priors.LOG_NUGGET if self.kind == "fitted" else priors.LOG_PRECISION

    def penalty(self) -> Tensor:
        """Return −2 log prior, up to a constant, with shape `batch`."""
        return self.prior.penalty(self.raw)

    def given_variance(self) -> Tensor | None:
        return (-self.raw).exp() if self.kind == "known" else None

    def forward(self, *args: Any, **kwargs: Any) -> Any:
        raise InputError(
            "This likelihood's noise scales with the field, so it applies only to model(X) in eval "
            "mode. Use model.posterior(X, observation_noise=True); for leave-one-out, "
            "model.validate()."
        )

    def __call__(self, law: Any, *args: Any, **kwargs: Any) -> Any:
        """Return the law of a noisy run, given that of the smooth response, `model(X)`."""
        if isinstance(law, MultivariateStudent):
            return law.with_noise()
        return Module.__call__(self, law, *args, **kwargs)


def nugget_of(raw: Tensor, relative_variances: Tensor) -> Tensor:
    """Return g, `batch x n`, from `raw`, `batch`, and v, `batch x n`."""
    return priors.NUGGET_FLOOR + relative_variances * raw.exp()[..., None]
