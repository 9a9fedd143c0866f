"""Where normal predictions come from: a BoTorch posterior, a torch distribution, or `return_std`.

A prediction has `layers`, which are the studies of a batch times the components of a mixture.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import gpytorch
import torch
from botorch.posteriors import GPyTorchPosterior, TransformedPosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from gpytorch import likelihoods
from gpytorch.distributions import MultitaskMultivariateNormal, MultivariateNormal
from linear_operator.operators import BlockDiagLinearOperator
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.predictive.foreign.calling import (
    ModuleCall,
    PredictCall,
    evaluating,
    placement,
    unsqueezed,
)
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.devices import HOST, tile_size

FITTED_NOISE = (
    likelihoods.GaussianLikelihood,
    likelihoods.HadamardGaussianLikelihood,
    likelihoods.MultitaskGaussianLikelihood,
)

LEAST_JOINT, MOST_JOINT = 32, 256
"""GPyTorch forms the covariance of the q points that it is given, even for their variances alone.
So it gets a batch of small groups, whose size is half the number of runs but within these ends."""


class Normals(NamedTuple):
    """The marginal distributions at m points, on the scale on which they are normal."""

    mean: Tensor  # layers x m x outputs
    variance: Tensor


class Source(ABC):
    """Gives normal distributions at `m x D` float64 points."""

    device: torch.device = HOST
    studies = torch.Size()
    noise_kind: str | None = None  # "fitted" or "known", if it can tell noise from its own error

    @abstractmethod
    def normals(self, points: Tensor, *, noisy: bool = False) -> Normals: ...

    def covariance(self, points: Tensor, output: int) -> Tensor | None:
        """Return one output's covariance among the points, `layers x m x m`, if it is known."""
        return None

    def among_outputs(self, point: Tensor, *, noisy: bool = False) -> Tensor | None:
        """Return the outputs' covariance at one point, `layers x outputs x outputs`, if known."""
        return None

    def in_units(self, latent: Tensor) -> Tensor:
        """Map `... x outputs` values of the normal distributions to the user's units."""
        return latent

    @property
    def is_transformed(self) -> bool:
        """Whether `in_units` does anything."""
        return False


class EstimatorSource(Source):
    """An estimator whose `predict` takes `return_std`. All of that std is taken for its error."""

    def __init__(self, call: PredictCall) -> None:
        self.call = call

    def normals(self, points: Tensor, *, noisy: bool = False) -> Normals:
        parts = [self.call(x, return_std=True) for x in points.split(tile_size(HOST) // 64)]
        mean, std = (
            torch.cat([as_tensor(x, "the prediction", device=HOST) for x in each])
            for each in zip(*parts, strict=True)
        )
        mean, std = (x.reshape(1, len(points), -1) for x in (mean, std))
        return Normals(mean, std.square().expand_as(mean))

    def covariance(self, points: Tensor, output: int) -> Tensor | None:
        if not self.call.takes("return_cov"):
            return None
        matrix = as_tensor(self.call(points, return_cov=True)[1], "the covariance", device=HOST)
        return (matrix if matrix.dim() == 2 else matrix[..., output])[None]


class TorchSource(Source):
    """A torch model that gives a distribution for `batch x q x D` points."""

    def __init__(self, model: Any, runs: int) -> None:
        self.model, (self.device, self.dtype) = model, placement(model)
        self.runs, self.width = runs, 1  # `width` is layers times outputs, once that is known
        likelihood = getattr(model, "likelihood", None)
        if isinstance(likelihood, likelihoods.FixedNoiseGaussianLikelihood):
            self.noise_kind = "known" if likelihood.second_noise_covar is None else "fitted"
        elif isinstance(likelihood, FITTED_NOISE):
            self.noise_kind = "fitted"

    @abstractmethod
    def law(self, points: Tensor, noisy: bool) -> Any:
        """Return an object with a `mean` and a `variance`."""

    def covariance(self, points: Tensor, output: int) -> Tensor | None:
        with evaluating(self.model):
            law = self._joint(points, False)
            if law is None:
                return None
            matrix = _of_output(law, output)
        return matrix.reshape(-1, *matrix.shape[-2:]).double()

    def among_outputs(self, point: Tensor, *, noisy: bool = False) -> Tensor | None:
        with evaluating(self.model):
            law = self._joint(point[None], noisy)
            if not isinstance(law, MultitaskMultivariateNormal):
                return None
            matrix = law.lazy_covariance_matrix.to_dense()
        return matrix.reshape(-1, *matrix.shape[-2:]).double()

    def _joint(self, points: Tensor, noisy: bool) -> MultivariateNormal | None:
        law = self.law(points, noisy)
        law = law.distribution if isinstance(law, GPyTorchPosterior) else law
        return law if isinstance(law, MultivariateNormal) else None


class ModuleSource(TorchSource):
    """A module that returns a normal distribution, as GPyTorch's models do."""

    def __init__(self, call: ModuleCall, runs: int) -> None:
        super().__init__(call.module, runs)
        self.call = call
        if self.noise_kind == "known":  # GPyTorch does not know it at new points
            self.noise_kind = None

    def law(self, points: Tensor, noisy: bool) -> Any:
        law = self.call.whole(points)
        return self.model.likelihood(law) if noisy else law

    def normals(self, points: Tensor, *, noisy: bool = False) -> Normals:
        size = max(8 * tile_size(self.device) // max(self.runs, self.call.width), LEAST_JOINT)
        is_joint, parts = isinstance(self.model, gpytorch.Module), []
        with evaluating(self.model):
            for part in points.split(min(size, 4 * MOST_JOINT) if is_joint else size):
                law = self.law(part, noisy)
                mean = unsqueezed(law.mean, len(part))
                if mean.dim() not in (1, 2) or len(mean) != len(part):
                    raise InputError(
                        f"model: its distribution has the shape {tuple(law.mean.shape)} for "
                        f"{len(part)} points. Return one value, or one row of outputs, for each."
                    )
                parts.append(torch.stack([law.mean, law.variance]).reshape(2, 1, len(part), -1))
        return Normals(*torch.cat(parts, -2).double())


class PosteriorSource(TorchSource):
    """A BoTorch model. Its posterior may be a mixture of normals, and may be transformed.

    Any other posterior is taken as the normal one with its mean and its variance.
    """

    def __init__(self, model: Any, runs: int, first: Any, points: int) -> None:
        """`first` is its posterior at so many `points`."""
        super().__init__(model, runs)
        latent, self.transforms = _unwrapped(first)
        shape = latent.mean.shape
        # A `HigherOrderGP` has several axes of outputs, which are flattened.
        self.output_axes = 1 + shape[-2::-1].index(points) if points in shape[:-1] else 1
        axes, self.output_shape = shape[: -1 - self.output_axes], shape[-self.output_axes :]
        self.studies = axes[:-1] if isinstance(latent, GaussianMixturePosterior) else axes
        self.width = shape.numel() // points

    @property
    def is_transformed(self) -> bool:
        return bool(self.transforms)

    def in_units(self, latent: Tensor) -> Tensor:
        values = latent.unflatten(-1, self.output_shape)
        for transform in self.transforms:
            values = transform(values)
        return values.reshape(latent.shape)

    def covariance(self, points: Tensor, output: int) -> Tensor | None:
        return super().covariance(points, output) if self.output_axes == 1 else None

    def law(self, points: Tensor, noisy: bool) -> Any:
        options = {"observation_noise": True} if noisy else {}
        return _unwrapped(self.model.posterior(points.to(self.dtype), **options))[0]

    def normals(self, points: Tensor, *, noisy: bool = False) -> Normals:
        joint = min(max(self.runs // 2, LEAST_JOINT), MOST_JOINT)
        groups = max(16 * tile_size(self.device) // (self.width * (self.runs + joint) ** 2), 1)
        whole, parts = len(points) // joint * joint, []
        blocks = [
            x.unflatten(0, (-1, joint)) for x in points[:whole].split(groups * joint) if whole
        ]
        with evaluating(self.model):
            for block in blocks + [points[None, whole:]] * (whole < len(points)):
                law = self.law(block[:, *[None] * len(self.studies)], noisy)
                both = torch.stack([law.mean, law.variance]).flatten(-self.output_axes)
                both = both.reshape(2, len(block), -1, *both.shape[-2:])
                parts.append(both.movedim(1, 2).flatten(2, 3))
        return Normals(*torch.cat(parts, -2).double())


def _of_output(law: MultivariateNormal, output: int) -> Tensor:
    """Return one output's covariance, `... x q x q`. GPyTorch's own indexing is far slower."""
    whole = law.lazy_covariance_matrix
    if not isinstance(law, MultitaskMultivariateNormal):
        return whole.to_dense()
    points, outputs = law.event_shape
    if law._interleaved:
        own = slice(output, None, outputs)
    elif isinstance(whole, BlockDiagLinearOperator) and whole.num_blocks == outputs:
        return whole.base_linear_op.to_dense()[..., output, :, :]
    else:
        own = slice(output * points, (output + 1) * points)
    return whole.to_dense()[..., own, own]


def _unwrapped(posterior: Any) -> tuple[Any, list[Callable[[Tensor], Tensor]]]:
    """Return the posterior beneath any outcome transforms, and the maps from it to the outcomes."""
    transforms: list[Callable[[Tensor], Tensor]] = []
    while isinstance(posterior, TransformedPosterior):
        parts = vars(posterior)  # BoTorch has no public way to these
        transforms.insert(0, parts["_sample_transform"])
        posterior = parts["_posterior"]
    return posterior, transforms
