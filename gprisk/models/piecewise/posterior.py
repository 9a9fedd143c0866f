"""The joint posterior of a model with responses in pieces, for BoTorch's Monte Carlo methods."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gprisk.models.core.marginals import Marginals
from gprisk.models.process.posterior import StudentPosterior, joint_posterior
from gprisk.models.responses.gates import Classifier, Coin, Gate
from gprisk.models.responses.pieces import Piece, Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Response, fold, parts_of

Place = tuple[int, ...]
"""The index of a study in its batch, which is empty for one study."""


def of_study(tensor: Tensor, place: Place, trailing: int) -> Tensor:
    """Return a view of one study's part of a tensor that has `trailing` axes after the studies."""
    for index in reversed(place):
        tensor = tensor.select(-1 - trailing, index)
    return tensor


@dataclass(frozen=True)
class ResponseSampler:
    """Turns standard normal numbers into joint values of one response at q points."""

    response: Response
    laws: Mapping[Piece | Gate, StudentPosterior | None]  # None takes a single number
    points: Tensor
    scattered: Collection[Piece | Gate]  # the surfaces whose scatter is added to their law

    @classmethod
    def at(cls, response: Response, points: Tensor, noise: bool | Tensor) -> "ResponseSampler":
        parts = parts_of(response)
        scattered = [x for x in parts if isinstance(x, ScatteredSurface) and noise is True]

        def law(part: Piece | Gate) -> StudentPosterior | None:
            if isinstance(part, Surface):
                own = False if part in scattered else noise
                return joint_posterior(part.field, part.placed(points), own, part.field.scale)
            if isinstance(part, Classifier):
                return joint_posterior(part.field, points, True, part.field.scale)
            return None

        return cls(response, {part: law(part) for part in parts}, points, scattered)

    @property
    def sizes(self) -> list[int]:
        """How many normal numbers each piece and gate takes."""
        of_scatter = 1 + 2 * self.points.shape[-2]
        return [
            1 if law is None else law.base_sample_shape[-1] + of_scatter * (part in self.scattered)
            for part, law in self.laws.items()
        ]

    def led_by(self, normals: Tensor, of_points: Tensor) -> Tensor:
        """Give the first field, which decides most, these `... x q` numbers for its points."""
        start = 0
        for law, size in zip(self.laws.values(), self.sizes, strict=True):
            if law is not None:
                stop = start + law.base_sample_shape[-1]
                return normals.slice_scatter(of_points, -1, stop - of_points.shape[-1], stop)
            start += size
        return normals

    def __call__(self, shape: torch.Size, normals: Tensor) -> Tensor:
        """Map `shape x batch x sum(sizes)` numbers to values that broadcast to `... x q`."""
        own = dict(zip(self.laws, normals.split(self.sizes, -1), strict=True))

        def sampled(part: Piece | Gate) -> Tensor:
            if (law := self.laws[part]) is None:
                return own[part]
            size = law.base_sample_shape[-1]
            values = law.rsample_from_base_samples(shape, own[part][..., :size])[..., 0]
            if isinstance(part, ScatteredSurface) and part in self.scattered:
                return part.with_scatter(values, self.points, own[part][..., size:])
            return values

        def of_piece(piece: Piece) -> Tensor:
            return (piece.bounded if isinstance(piece, Surface) else piece.values)(sampled(piece))

        def of_gate(gate: Gate) -> Tensor:
            if isinstance(gate, Coin):
                return torch.special.ndtr(sampled(gate)) < gate.probability
            return sampled(gate) > 0

        return fold(self.response, of_piece, of_gate, lambda is_on, off, on: on.where(is_on, off))


class PiecewisePosterior(StudentPosterior):
    """The smooth model's posterior, in which some studies have samplers of their own.

    A base sample holds the smooth model's numbers, and then those of each output's sampler.
    """

    def __init__(
        self,
        smooth: StudentPosterior,
        samplers: Mapping[Place, Sequence[ResponseSampler]],
        marginals: Callable[[], Marginals],
    ) -> None:
        super().__init__(smooth.law, smooth.weights, smooth.scale)
        self.smooth, self.samplers, self._find_marginals = smooth, samplers, marginals
        self.correlation = smooth.correlation

    @property
    def base_sample_shape(self) -> torch.Size:
        *batch, size = self.smooth.base_sample_shape
        added = max(sum(sum(each.sizes) for each in own) for own in self.samplers.values())
        return torch.Size([*batch, size + added])

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        """Return `sample_shape x batch x q x outputs` samples. A gate gives them no gradient."""
        size = self.smooth.base_sample_shape[-1]
        values = self.smooth.rsample_from_base_samples(
            sample_shape, base_samples[..., :size]
        ).clone()
        normals = base_samples.to(values).expand(*sample_shape, *self.base_sample_shape)
        coupled = self.smooth.coupled(normals[..., :size])[..., -self._points :]
        for place, samplers in self.samplers.items():
            start = size
            for output, sampler in enumerate(samplers):
                stop = start + sum(sampler.sizes)
                own = of_study(normals, place, 1)[..., start:stop]
                if self.correlation is not None:
                    own = sampler.led_by(own, of_study(coupled, place, 2)[..., output, :])
                of_study(values, place, 2)[..., output], start = sampler(sample_shape, own), stop
        return values

    def _mixtures(self) -> Marginals:
        return self._find_marginals()
