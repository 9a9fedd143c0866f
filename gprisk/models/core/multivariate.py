"""The multivariate Student distribution (Oger et al. 2015, §2.3.1)."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, ClassVar

import torch
from gpytorch.distributions import Distribution
from torch import Tensor

from gprisk.numerics.chi_square import chi_square_from_normal
from gprisk.numerics.linalg import log_det, stable_cholesky, whiten
from gprisk.numerics.student import Dof, for_each_dof, student_quantile


def variance_of(squared_scale: Tensor, dof: float) -> Tensor:
    """Return the variance of a Student distribution, which is infinite up to ν = 2."""
    if dof > 2:
        return squared_scale / (1 - 2 / dof)
    return torch.where(squared_scale == 0, squared_scale, squared_scale.sign() * math.inf)


def student_stretch(normals: Tensor, dof: float) -> Tensor:
    """Map standard normal numbers to sqrt(ν/χ²_ν), which makes a normal vector a Student one."""
    if math.isinf(dof):
        return torch.ones_like(normals)
    return (dof / chi_square_from_normal(normals, dof)).sqrt()


class MultivariateStudent(Distribution):
    """The distribution of loc + L·z·sqrt(ν/χ²_ν), with z standard normal and LLᵀ `scale_matrix`.

    An infinite `dof` makes it normal. `loc` is `batch x q`. `size`, with shape `batch`, is the
    magnitude that rounding errors in the scale matrix are relative to. `noise`, `batch x q`, is
    what `with_noise` adds.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    has_rsample = True

    def __init__(
        self, dof: Dof, loc: Tensor, scale_matrix: Tensor, size: Tensor, noise: Tensor
    ) -> None:
        self.dof, self.loc, self.scale_matrix = dof, loc, scale_matrix
        self.size, self.noise = size, noise
        super().__init__(loc.shape[:-1], loc.shape[-1:], validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.loc

    @property
    def squared_scale(self) -> Tensor:
        return self.scale_matrix.diagonal(dim1=-2, dim2=-1).clamp_min(0).expand_as(self.loc)

    @property
    def variance(self) -> Tensor:
        return for_each_dof(self.dof, partial(variance_of, self.squared_scale), 1)

    @property
    def covariance_matrix(self) -> Tensor:
        return for_each_dof(self.dof, partial(variance_of, self.scale_matrix), 2)

    @cached_property
    def scale_tril(self) -> Tensor:
        return stable_cholesky(self.scale_matrix, self.size.detach() / 100)[0]

    def with_noise(self) -> "MultivariateStudent":
        """Return the distribution with `noise` added to the diagonal of its scale matrix."""
        noisy = self.scale_matrix + torch.diag_embed(self.noise)
        return MultivariateStudent(self.dof, self.loc, noisy, self.size, self.noise)

    def with_variances(self, variances: Tensor) -> "MultivariateStudent":
        """Return the distribution whose variances are larger by these, `batch x q`."""
        noise = for_each_dof(self.dof, lambda dof: variances * (1 - 2 / dof if dof > 2 else 1), 1)
        noise = noise.expand_as(self.loc)
        return MultivariateStudent(
            self.dof, self.loc, self.scale_matrix, self.size, noise
        ).with_noise()

    def confidence_region(self) -> tuple[Tensor, Tensor]:
        """Return the band with the probability of GPyTorch's two standard deviations, 95.4%."""
        level = self.loc.new_tensor((1 + math.erf(2**0.5)) / 2)
        half = (
            for_each_dof(self.dof, partial(student_quantile, level), 1) * self.squared_scale.sqrt()
        )
        return self.loc - half, self.loc + half

    def from_normals(self, radial: Tensor, normals: Tensor) -> Tensor:
        """Return samples, `... x batch x q`, as a smooth function of standard normal numbers.

        `radial`, `... x batch`, gives the χ² that the q points share.
        """
        spread = torch.einsum("...ij,...j->...i", self.scale_tril, normals)
        return (
            self.loc + spread * for_each_dof(self.dof, partial(student_stretch, radial))[..., None]
        )

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = (*sample_shape, *self.batch_shape, self.loc.shape[-1] + 1)
        normals = torch.randn(shape, dtype=self.loc.dtype, device=self.loc.device)
        return self.from_normals(normals[..., 0], normals[..., 1:])

    def log_prob(self, value: Tensor) -> Tensor:
        return for_each_dof(self.dof, partial(self._log_prob, value))

    def _log_prob(self, value: Tensor, dof: float) -> Tensor:
        q = self.loc.shape[-1]
        distance2 = whiten(self.scale_tril, (value - self.loc)[..., None, :]).square().sum((-1, -2))
        if math.isinf(dof):
            return -(distance2 + log_det(self.scale_tril) + q * math.log(2 * math.pi)) / 2
        constant = (
            math.lgamma((dof + q) / 2) - math.lgamma(dof / 2) - q / 2 * math.log(dof * math.pi)
        )
        return constant - (log_det(self.scale_tril) + (dof + q) * (distance2 / dof).log1p()) / 2
