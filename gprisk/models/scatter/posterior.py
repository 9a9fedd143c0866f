"""The posterior of the noise's parameters, given what the other runs say of f at each run.

A fixed list of priors is tried: from noise of one size to a size that varies freely, each with a
normal shape and with freer ones. Each gets Laplace's approximation, and they are mixed by their
evidence. So noise that is plain pays almost nothing for the freedom that it does not need.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product
from typing import NamedTuple

import torch
from torch import Tensor

from gprisk.models.scatter.law import SHIFT, SIZE, SKEW, TAIL
from gprisk.models.scatter.likelihood import Normal, Readings, components
from gprisk.models.scatter.shapes import Shape
from gprisk.models.search.averaging import WIDER
from gprisk.numerics.newton import minimise
from gprisk.numerics.random_stream import RandomStream

SIZES = {
    (0.0, 0.0, 0.0): 0.6,
    (0.35, 0.0, 0.0): 0.12,
    (0.0, 0.35, 0.0): 0.08,
    (0.3, 0.15, 0.25): 0.12,
    (0.5, 0.5, 0.9): 0.08,
}
"""The prior stds of log s by the inputs, by the level and by a smooth function, with weights."""

SHAPES = {(0.0, 0.0): 0.75, (0.3, 0.07): 0.13, (0.25, 0.35): 0.12}
"""The prior stds of the skew and of the tail, with their weights. A Gumbel law has a skew of 0.4,
and Student's with 4 degrees of freedom has a tail of 0.4."""

OVERALL_SIZE = 2.5
"""The prior std of log s itself, about the first guess."""

DRAWS, STEP = 256, 1e-3
LEAST_CURVATURE = 0.5
"""In units of the prior's. The likelihood is not concave everywhere."""


class Setting(NamedTuple):
    """One prior of the noise's parameters."""

    size: tuple[float, float, float]
    shape: tuple[float, float]
    weight: float


SETTINGS = [
    Setting(size, shape, SIZES[size] * SHAPES[shape]) for size, shape in product(SIZES, SHAPES)
]
"""The first is that of plain noise: normal, and of one size."""


@dataclass(frozen=True)
class Posterior:
    """A normal distribution of the parameters for each of some settings."""

    settings: Sequence[Setting]
    modes: Tensor  # settings x P
    factors: Tensor  # settings x P x P: each, times standard normal numbers, gives its errors
    deviances: Tensor  # settings: −2 log of the prior weight times the runs' probability

    @property
    def weights(self) -> Tensor:
        return (-self.deviances / 2).softmax(0)

    @property
    def mean(self) -> Tensor:
        return self.weights @ self.modes

    def probability(self, marked: Sequence[bool]) -> float:
        """Return the posterior probability of the `marked` settings."""
        return min(float(self.weights @ self.modes.new_tensor(marked)), 1.0)

    def draws(self, seed: int) -> Tensor:
        """Return `DRAWS x P` draws, in opposed pairs. The first few span the settings."""
        random, pairs = RandomStream(seed, "scatter", self.modes.device), DRAWS // 2
        marks = (torch.arange(pairs).to(self.modes) * (5**0.5 - 1) / 2 + 0.5) % 1
        chosen = torch.searchsorted(self.weights.cumsum(0)[:-1], marks)
        errors = (self.factors[chosen] @ random.normal(pairs, self.modes.shape[-1], 1))[..., 0]
        return (self.modes[chosen, None] + torch.stack([errors, -errors], 1)).flatten(0, 1)


@dataclass(frozen=True)
class NoiseLikelihood:
    """The probability of the runs as a function of the noise's parameters."""

    readings: Readings
    cavities: Normal
    terms: Tensor  # n x J
    groups: Sequence[int]  # of the terms: see `SizeTerms`
    log_std: float  # a first guess

    def posterior(self, settings: Sequence[Setting], start: Tensor | None = None) -> Posterior:
        """Return the posterior under each setting. The search may `start` at a vector, `P`."""
        stds = torch.stack([self._prior_stds(setting) for setting in settings])
        centre = torch.zeros_like(stds[0])
        centre[SIZE.start] = self.log_std
        eye = torch.eye(len(centre)).to(stds)

        def penalised(rows: Tensor, scores: Tensor) -> tuple[Tensor, Tensor, Tensor]:
            own = stds[rows]
            value, gradient, curvature = self._derivatives(centre + own * scores)
            curvature = (own[:, None] * curvature * own[..., None] / 2 + eye).nan_to_num(0, 0, 0)
            sizes, axes = torch.linalg.eigh(curvature)
            curvature = (axes * sizes.clamp_min(LEAST_CURVATURE)[:, None]) @ axes.mT
            return value + scores.square().sum(-1), own * gradient + 2 * scores, 2 * curvature

        first = 0 * stds if start is None else torch.where(stds > 0, (start - centre) / stds, 0)
        bound = torch.full_like(centre, 5.0)
        found = minimise(penalised, first.clamp(-3, 3), (-bound, bound), tolerance=0.05, steps=25)
        value, _, curvature = penalised(torch.arange(len(stds), device=stds.device), found.point)
        sizes, axes = torch.linalg.eigh(curvature / 2)
        weights = stds.new_tensor([setting.weight for setting in settings])
        deviances = (value + sizes.log().sum(-1) - 2 * weights.log()).nan_to_num(math.inf)
        factors = WIDER * stds[..., None] * (axes / sizes.sqrt()[:, None]) @ axes.mT
        return Posterior(settings, centre + stds * found.point, factors, deviances)

    def of_known(self, stds: Tensor) -> Posterior:
        """Return the law that carries n known stds of normal noise to new points, by regression."""
        terms, gaps = self.terms, stds.log() - self.log_std
        ridge = 1e-3 * torch.eye(terms.shape[-1]).to(terms)
        mode = torch.cat([0 * gaps[:3], torch.linalg.solve(terms.mT @ terms + ridge, gaps @ terms)])
        mode[SIZE.start] += self.log_std
        normal = Shape.of(mode[SKEW], mode[TAIL])
        each = self.readings.log_likelihood(self.cavities, components(stds, normal), normal.weights)
        return Posterior(
            SETTINGS[:1], mode[None], torch.diag_embed(0 * mode)[None], -2 * each.sum()[None]
        )

    def _prior_stds(self, setting: Setting) -> Tensor:
        each = zip((OVERALL_SIZE, *setting.size), self.groups, strict=True)
        of_size = [std for std, count in each for _ in range(count)]
        shift = math.exp(self.log_std) * any(setting.shape)
        return self.terms.new_tensor([shift, *setting.shape, *of_size])

    def _derivatives(self, parameters: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return −2 log likelihood of `r x P` parameters, with its gradient and its Hessian.

        Each run depends on them through four numbers: the shift, the skew, the tail and its log s.
        Its derivatives by those are taken by finite differences.
        """
        eye, pairs = torch.eye(4).to(parameters), list(combinations(range(4), 2))
        both = torch.stack([eye[one] + eye[other] for one, other in pairs])
        steps = STEP * parameters.new_tensor([math.exp(self.log_std), 1, 1, 1])
        moves = torch.cat([0 * eye[:1], eye, -eye, both])[:, None] * steps
        shape = Shape.of(*(parameters[:, at] + moves[..., at] for at in (SKEW, TAIL)))
        noise = components((parameters[:, SIZE] @ self.terms.mT + moves[..., 3:]).exp(), shape)
        shifts = (parameters[:, SHIFT] + moves[..., SHIFT])[..., None, None]
        noise = noise._replace(mean=noise.mean + shifts)
        values = -2 * self.readings.log_likelihood(self.cavities, noise, shape.weights)
        here, up, down, mixed = values.movedim(0, -1).split([1, 4, 4, len(pairs)], -1)
        slopes, bends = (up - down) / (2 * steps), torch.diag_embed(up + down - 2 * here)
        for at, (one, other) in enumerate(pairs):
            cross = mixed[..., at] - up[..., one] - up[..., other] + here[..., 0]
            bends[..., one, other] = bends[..., other, one] = cross
        bends = bends / (steps * steps[:, None])
        beside = bends[..., :3, 3].mT @ self.terms
        of_size = self.terms.mT @ (bends[..., 3, 3, None] * self.terms)
        rows = [
            torch.cat([bends[..., :3, :3].sum(1), beside], -1),
            torch.cat([beside.mT, of_size], -1),
        ]
        gradient = torch.cat([slopes[..., :3].sum(1), slopes[..., 3] @ self.terms], -1)
        return here.sum((-1, -2)), gradient, torch.cat(rows, -2)
