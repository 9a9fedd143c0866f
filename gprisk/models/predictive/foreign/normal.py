"""The `PredictiveModel` of a foreign model whose predictions are normal, or mixtures of normals."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Self

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.errors import InputError
from gprisk.models.predictive.exceedances.field import NEGLIGIBLE_NOISE
from gprisk.models.predictive.foreign.anchored import AnchoredPaths
from gprisk.models.predictive.foreign.outcomes import LatentLimits
from gprisk.models.predictive.foreign.sources import Normals, Source
from gprisk.models.predictive.plain import PlainExceedance, PlainModel
from gprisk.models.predictive.protocol import Limits, Noise, Runs, Tails, ValuePaths

TINY = 1e-300
FEW = 8
"""Correlations among corners and among outputs are averaged over so many parts."""

SAME_NOISE = 0.01
"""A noise's variance that differs by less than this share among the anchors is a constant."""


class NormalModel(PlainModel):
    """The `PredictiveModel` of a `Source`. It is tried at the `anchors`, which carry its paths.

    `noise` says whether noise counts, or None to count it if it was fitted.
    """

    def __init__(
        self,
        source: Source,
        anchors: Tensor,
        names: Sequence[str] | None,
        runs: Runs | None,
        noise: bool | None,
    ) -> None:
        self.source, self.anchors, self.runs = source, anchors.to(source.device), runs
        self.device, self.batch_shape = source.device, source.studies
        self.input_names, self.input_count = names, anchors.shape[-1]
        self.usual = usual = self._checked(source.normals(self.anchors), self.anchors)
        self.layers, self.output_count = range(len(usual.mean)), usual.mean.shape[-1]
        self.components = len(self.layers) // source.studies.numel()
        self.counts_noise = source.noise_kind is not None and (
            source.noise_kind == "fitted" if noise is None else noise
        )
        added = torch.zeros_like(usual.variance)
        if source.noise_kind is not None:
            added = (source.normals(self.anchors, noisy=True).variance - usual.variance).clamp_min(
                0
            )
        self.usual_noise = added.mean(-2, keepdim=True)
        self.noise_varies = bool(((added / self.usual_noise - 1).abs() > SAME_NOISE).any())
        spread = usual.mean.var(-2, keepdim=True) + usual.variance.mean(-2, keepdim=True)
        self.stds = (spread + self.usual_noise).sqrt().clamp_min(1e-100)  # layers x 1 x outputs
        self._last: tuple[Tensor, Normals, Tensor] | None = None

    def predicted(self, points: Tensor, output: int) -> tuple[Normals, Tensor]:
        """Return an output's moments, and the variance of the noise that counts in the risk.

        Each is `studies x components x m`. The last call is cached, as each output asks in turn.
        """
        last = self._last
        if last is None or last[0] is not points:
            normals = self._checked(self.source.normals(points), points)
            noise = self.usual_noise * self.counts_noise
            if self.counts_noise and self.noise_varies:
                noise = self.source.normals(points, noisy=True).variance - normals.variance
            last = self._last = points, normals, noise.clamp_min(0)
        return Normals(*(self.own(x, output) for x in last[1])), self.own(last[2], output)

    def own(self, values: Tensor, output: int) -> Tensor:
        """Turn the source's `layers x m x outputs` into one output's `studies x components x m`."""
        kept = values[self.layers.start : self.layers.stop, :, output]
        return kept.reshape(*self.batch_shape, self.components, -1)

    def in_units(self, output: int, latent: Tensor) -> Tensor:
        """Map one output's latent values, of any shape, to the user's units."""
        if not self.source.is_transformed:
            return latent
        every = latent.reshape(-1, 1).repeat(1, self.output_count)
        return self.source.in_units(every)[:, output].reshape(latent.shape)

    @cached_property
    def coupling(self) -> Tensor:  # type: ignore[override]
        """The usual correlations among the outputs, which a multi-task model may have."""
        few = () if self.batch_shape or self.output_count == 1 else self.anchors[:FEW]
        errors = [x for x in map(self.source.among_outputs, few) if x is not None]
        if not errors:
            return self.anchors.new_zeros(2, 0, 0)
        error = torch.stack(errors)
        noise = torch.zeros_like(error)
        if self.counts_noise:
            noisy = (self.source.among_outputs(point, noisy=True) for point in few)
            noise = torch.stack([x for x in noisy if x is not None]) - error
        kept = torch.stack([error, noise])[:, :, self.layers.start : self.layers.stop]
        return _correlations(kept).mean((1, 2))

    @cached_property
    def lacks_covariance(self) -> bool:
        return self.source.covariance(self.anchors[:FEW], 0) is None

    def error_correlations(self, points: Tensor) -> Tensor | None:
        found = []
        for output in range(self.output_count):
            each = [self.source.covariance(part, output) for part in points[:FEW]]
            if not (known := [x for x in each if x is not None]):
                return None
            found.append(_correlations(torch.cat(known)).mean(0))
        return torch.stack(found)

    def exceedance(self, output: int, limits: Limits) -> "NormalExceedance":
        return NormalExceedance(self, output, limits)

    def latent_paths(self, output: int, count: int, seed: int) -> AnchoredPaths:
        return AnchoredPaths(self.source, self.layers, self.anchors, output, count, seed)

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        return partial(self._along, self.latent_paths(output, count, seed), noisy)

    def part(self, studies: slice | int) -> Self:
        part, kept = copy.copy(self), range(self.batch_shape.numel())[studies]
        part.batch_shape = torch.Size([len(kept)] if isinstance(kept, range) else [])
        start, stop = (kept.start, kept.stop) if isinstance(kept, range) else (kept, kept + 1)
        part.layers = self.layers[start * self.components : stop * self.components]
        vars(part).pop("coupling", None)
        return part

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        yield from ()

    def _along(self, paths: AnchoredPaths, noisy: bool, points: Tensor) -> Tensor:
        normals, noise = self.predicted(points, paths.output)
        values = paths(points, normals)
        if noisy and self.counts_noise:
            values = values + paths.by_path(noise).sqrt() * paths.random.normal(len(points))
        return self.in_units(paths.output, values)

    @staticmethod
    def _checked(normals: Normals, points: Tensor) -> Normals:
        if normals.mean.shape[-2] != len(points):
            raise InputError(
                f"model: its posterior has {normals.mean.shape[-2]} rows for {len(points)} points. "
                "Give a model with one row of outputs for each point."
            )
        is_lost = (normals.mean.isnan() | normals.variance.isnan()).any(0).any(-1)
        for at in is_lost.nonzero()[:1, 0].tolist():
            raise InputError(
                f"model: its prediction is NaN at {points[at].tolist()}. Check its fit, or "
                "truncate the inputs' laws."
            )
        return Normals(normals.mean, normals.variance.clamp_min(0))


@dataclass(frozen=True)
class NormalExceedance(PlainExceedance):
    """The `Exceedance` of one output of a `NormalModel`. Its components have equal weights."""

    model: NormalModel
    output: int
    asked: Limits

    @cached_property
    def limits(self) -> LatentLimits:
        model = self.model
        if not model.source.is_transformed:
            return LatentLimits(self.asked.values)
        usual = model.usual.mean[..., self.output].flatten()
        return LatentLimits.of(self.asked.values, partial(model.in_units, self.output), usual)

    @property
    def weights(self) -> Tensor:
        return self.asked.values.new_full((self.model.components,), 1 / self.model.components)

    @cached_property
    def noise(self) -> Noise:
        """The log of a std that is fitted to n runs has a variance of at least 1/(2n)."""
        model = self.model
        share = model.own(model.usual_noise.sqrt() / model.stds, self.output).mean(-2).max()
        if share <= NEGLIGIBLE_NOISE:
            return Noise("none", np.zeros(()))
        is_fitted = model.counts_noise and model.source.noise_kind == "fitted"
        variance = 1 / (2 * len(model.runs.X)) if is_fitted and model.runs is not None else 0.0
        return Noise("counted" if model.counts_noise else "excluded", np.array(variance))

    def tails(self, points: Tensor) -> Tails:
        (mean, variance), noise = self.model.predicted(points, self.output)
        gap, whole = self.beyond(mean), (variance + noise)[..., None, :] + TINY
        other_side = torch.special.erfc(gap.abs() / (2 * whole).sqrt()) / 2
        return Tails((gap > 0).double(), other_side, noise[..., None, :] / whole)

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), noise = self.model.predicted(points, self.output)
        stds = self.model.own(self.model.stds, self.output)
        return self.beyond(mean) / stds[..., None], (variance + noise).sqrt() / stds

    def paths(self, count: int, seed: int) -> "NormalPaths":
        return NormalPaths(self, self.model.latent_paths(self.output, count, seed))

    def beyond(self, latent: Tensor) -> Tensor:
        """Map `... x m` latent values to how far they are above each limit, `... x K x m`."""
        return (latent[..., None, :] - self.limits.values[..., None, :, None]) * self.limits.sign


@dataclass(frozen=True)
class NormalPaths:
    """The `ExceedancePaths` of a `NormalExceedance`."""

    exceedance: NormalExceedance
    paths: AnchoredPaths

    @property
    def tile(self) -> int:
        return self.paths.tile

    def __call__(self, points: Tensor) -> Tensor:
        model = self.exceedance.model
        normals, noise = model.predicted(points, self.paths.output)
        gap = self.exceedance.beyond(self.paths(points, normals))
        if not model.counts_noise:
            return gap.gt_(0)
        stds = self.paths.by_path(noise).sqrt().clamp_min(1e-150)[:, None]
        return gap.div_(-math.sqrt(2) * stds).erfc_().mul_(0.5)


def _correlations(covariances: Tensor) -> Tensor:
    """Return the correlation matrices of `... x q x q` covariances, which may be 0."""
    stds = covariances.diagonal(dim1=-2, dim2=-1).clamp_min(1e-100).sqrt()
    found = (covariances / stds[..., None] / stds[..., None, :]).clamp(-1, 1)
    found.diagonal(dim1=-2, dim2=-1).fill_(1)
    return found
