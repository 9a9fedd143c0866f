"""The joint posterior, as BoTorch's samplers and acquisition functions expect it."""

from functools import cached_property
from typing import Any, NoReturn

import torch
from botorch.posteriors import Posterior
from botorch.sampling.get_sampler import GetSampler
from botorch.sampling.normal import IIDNormalSampler, NormalMCSampler, SobolQMCNormalSampler
from gpytorch.distributions import MultivariateNormal
from torch import Tensor
from torch.quasirandom import SobolEngine

from gprisk.models.bridges.posteriors import matched_normal, not_normal
from gprisk.models.core.field import Field
from gprisk.models.core.marginals import Marginals
from gprisk.models.core.multivariate import MultivariateStudent
from gprisk.models.core.warps import OutputScale
from gprisk.numerics.linalg import stable_cholesky

ONE_STD = 0.8413447460685429
"""The probability that a normal value is below its mean plus one standard deviation."""


class StudentPosterior(Posterior):
    """Outputs that are each a mixture over their draws of multivariate Student distributions.

    `law` is latent, with the batch `... x outputs x draws`. A base sample holds, for every
    output in turn: the χ² coordinate, the choice of a draw if there are several, then the
    q points. The shared coordinates come first so that they stay as q grows.
    """

    correlation: Tensor | None = None  # of the outputs' normal numbers: ... x outputs x outputs

    def __init__(self, law: MultivariateStudent, weights: Tensor, scale: OutputScale) -> None:
        self.law, self.weights, self.scale = law, weights, scale
        self._outputs, self._draws, self._points = law.loc.shape[-3:]
        self._shared = 1 if self._draws == 1 else 2

    @cached_property
    def distribution(self) -> MultivariateNormal:
        """The normal distribution with these moments, which is all that `ModelListGP` can join.

        It has no density, and this posterior's own samples do not come from it.
        """
        return matched_normal(self.mean, self.covariances())

    @property
    def mvn(self) -> NoReturn:
        raise not_normal()

    covariance_matrix = mvn

    def covariances(self) -> Tensor:
        """Return each output's covariance among the points, `... x outputs x q x q`.

        The correlations are those of the latent mixture. Where a variance is infinite, half the
        width of the central 68% stands for the standard deviation.
        """
        law, weights, variance = self.law, self.weights[..., None], self.variance
        if not variance.isfinite().all():
            low, high = self.quantile(variance.new_tensor([1 - ONE_STD, ONE_STD]))
            variance = ((high - low) / 2).square()
        moved = law.loc - (weights * law.loc).sum(-2, keepdim=True)
        spread = law.scale_matrix + moved[..., None] * moved[..., None, :]
        latent = (weights[..., None] * spread).sum(-3)
        own = latent.diagonal(dim1=-2, dim2=-1)
        ratios = (variance.mT.clamp_min(1e-300).sqrt() / own.clamp_min(1e-100).sqrt())[..., None]
        return ratios * latent * ratios.mT

    @property
    def device(self) -> torch.device:
        return self.law.loc.device

    @property
    def dtype(self) -> torch.dtype:
        return self.law.loc.dtype

    @property
    def batch_shape(self) -> torch.Size:
        return self.law.loc.shape[:-3]

    @property
    def batch_range(self) -> tuple[int, int]:
        return 0, -1

    @property
    def base_sample_shape(self) -> torch.Size:
        return torch.Size([*self.batch_shape, (self._shared + self._points) * self._outputs])

    def _extended_shape(self, sample_shape: tuple[int, ...] = ()) -> torch.Size:
        return torch.Size([*sample_shape, *self.batch_shape, self._points, self._outputs])

    @cached_property
    def _marginals(self) -> Marginals:
        return self._mixtures()

    def _mixtures(self) -> Marginals:
        law, weights = self.law, self.weights[..., None]
        return Marginals(law.dof, law.loc, law.squared_scale, weights, self.scale, False)

    @property
    def mean(self) -> Tensor:
        return self._marginals.mean

    @property
    def variance(self) -> Tensor:
        return self._marginals.variance

    def quantile(self, value: Tensor) -> Tensor:
        """Return marginal quantiles, with a leading axis when there are several levels."""
        levels = value.reshape(-1, *[1] * len(self._extended_shape()))
        return self._marginals.icdf(levels).squeeze(0)

    def coupled(self, normals: Tensor) -> Tensor:
        """Map base samples to each output's own numbers, `... x outputs x (shared + q)`."""
        normals = normals.unflatten(-1, (-1, self._outputs)).mT
        if self.correlation is None:
            return normals
        return stable_cholesky(self.correlation)[0] @ normals

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Return `sample_shape x batch x q x outputs` samples, differentiable in the points."""
        normals = base_samples.to(self.law.loc)
        for axis in range(normals.dim() - 1):
            if normals.stride(axis) == 0:  # repeated over a batch: transform it once
                normals = normals.narrow(axis, 0, 1)
        normals = self.coupled(normals)[..., None, :]
        latent = self.law.from_normals(normals[..., 0], normals[..., self._shared :])
        values = self.scale.from_latent(latent)
        if self._draws > 1:
            passed = torch.special.ndtr(normals[..., 1]) > self.weights.cumsum(-1)[..., :-1]
            choice = passed.sum(-1)[..., None, None].expand(*values.shape[:-2], 1, self._points)
            values = values.gather(-2, choice)
        return values[..., 0, :].mT.expand(self._extended_shape(sample_shape)).contiguous()

    def rsample(self, sample_shape: torch.Size | None = None) -> Tensor:
        shape = torch.Size([1] if sample_shape is None else sample_shape)
        normals = torch.randn(shape + self.base_sample_shape, dtype=self.dtype, device=self.device)
        return self.rsample_from_base_samples(shape, normals)


def joint_posterior(
    field: Field, points: Tensor, noise: bool | Tensor, scale: OutputScale
) -> StudentPosterior:
    """Return a field's posterior at `... x q x D` points, with its own `noise` or none.

    A tensor of `noise` holds `... x q x outputs` variances, in the units that `scale` maps from.
    """
    joint = field.joint(points)
    if isinstance(noise, Tensor):
        variances = torch.atleast_2d(noise.to(joint.loc)).mT[..., None, :]
        joint = joint.with_variances(variances * scale.slope(scale.from_latent(joint.loc)).square())
    elif noise:
        joint = joint.with_noise()
    return StudentPosterior(joint, field.weights, field.scale)


@GetSampler.register(StudentPosterior)
def _sampler(
    posterior: StudentPosterior, sample_shape: torch.Size, *, seed: int | None = None, **_: Any
) -> NormalMCSampler:
    fits = posterior.base_sample_shape[-1] <= SobolEngine.MAXDIM
    return (SobolQMCNormalSampler if fits else IIDNormalSampler)(sample_shape, seed=seed)
