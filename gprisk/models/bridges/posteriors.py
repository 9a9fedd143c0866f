"""A Student posterior in the forms that parts of BoTorch demand: mapped, cast, or as a normal."""

from typing import Any, NoReturn

import torch
from botorch.posteriors import Posterior, TransformedPosterior
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator import to_linear_operator
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from gprisk.errors import InputError


class NotNormal(InputError, AttributeError):
    """Raised for what only a normal posterior has, so that `hasattr` says no as well."""


class _WithoutDensity:
    """Refuses what entropy searches read, since a normal's entropy is not a Student process's."""

    @property
    def covariance_matrix(self) -> NoReturn:
        raise not_normal()

    def log_prob(self, value: Tensor) -> NoReturn:
        raise not_normal()


class MatchedNormal(_WithoutDensity, MultivariateNormal):
    """The normal distribution with the moments of one output."""


class MatchedNormals(_WithoutDensity, MultitaskMultivariateNormal):
    """The normal distribution with the moments of several outputs, taken as independent."""


def not_normal() -> NotNormal:
    return NotNormal(
        "This needs a normal posterior, and a Student process has none. Use a Monte Carlo "
        "acquisition function such as qLogEI, or model.validate() for leave-one-out."
    )


def matched_normal(mean: Tensor, covariance: Tensor) -> MultivariateNormal:
    """Return the normal of a `... x q x outputs` mean and `... x outputs x q x q` covariances."""
    if mean.shape[-1] == 1:
        return MatchedNormal(mean[..., 0], to_linear_operator(covariance[..., 0, :, :]))
    blocks = BlockDiagLinearOperator(to_linear_operator(covariance))
    return MatchedNormals(mean, blocks, interleaved=False)


class ChosenOutputs(TransformedPosterior):
    """The posterior of some outputs of another, in a given floating-point type."""

    def __init__(self, posterior: Any, outputs: list[int], dtype: torch.dtype) -> None:
        self.outputs, self._dtype = outputs, dtype
        super().__init__(
            posterior,
            sample_transform=self._chosen,
            mean_transform=lambda mean, _: self._chosen(mean),
            variance_transform=lambda _, variance: self._chosen(variance),
        )

    @property
    def dtype(self) -> torch.dtype:
        return self._dtype

    @property
    def distribution(self) -> MultivariateNormal:
        """The normal distribution with these moments: see `StudentPosterior`."""
        if not hasattr(self._posterior, "covariances"):
            raise not_normal()
        covariances = self._posterior.covariances()[..., self.outputs, :, :]
        return matched_normal(self.mean, covariances.to(self.dtype))

    def quantile(self, value: Tensor) -> Tensor:
        return self._chosen(self._posterior.quantile(value.to(self._posterior.dtype)))

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        whole = self._posterior._extended_shape(torch.Size(sample_shape))
        return torch.Size([*whole[:-1], len(self.outputs)])

    def _chosen(self, values: Tensor) -> Tensor:
        return values[..., self.outputs].to(self.dtype)


def weighted_sum(
    posterior: Posterior, weights: Tensor, offset: float, correlation: Tensor | None
) -> Posterior:
    """Return the posterior of Y·weights + offset, for `outputs x 1` weights.

    `correlation`, `... x outputs x outputs`, is that of the outputs, or None if they have none.
    """

    def variance_of(_: Tensor, variance: Tensor) -> Tensor:
        if correlation is None:
            return (variance[..., None] * weights**2).nansum(-2)
        stds = (variance.sqrt()[..., None] * weights).nan_to_num(0, torch.inf, -torch.inf)
        return (stds * (correlation[..., None, :, :].to(stds) @ stds)).sum(-2)

    return TransformedPosterior(
        posterior,
        sample_transform=lambda samples: samples @ weights + offset,
        mean_transform=lambda mean, _: mean @ weights + offset,
        variance_transform=variance_of,
    )
