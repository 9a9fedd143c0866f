"""Cheap guesses at a model's distance from each of its K limits, by which a sweep is thinned.

A sketch takes the scores of m points, `(D + 1) x m` in float32, whose last row is of ones. It gives
each distance in units of its own error there, `K x m`. Only an overstated distance does harm, so
only such errors count.
"""

from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Self

import torch
from torch import Tensor

from gprisk.numerics.devices import HOST
from gprisk.numerics.random_stream import RandomStream

LEEWAY = 0.5
"""A sketch may overstate a point's distance by this share of it, which does no harm."""

ALLOWANCE, LEAST_ERROR = 1.4, 0.01
"""The error that is allowed for is the first times the largest that a sketch makes on its pilot
points, which counts as at least the second, in stds of the distance."""

UNITS, STEPS, BATCH = 32, 1000, 512
"""A network has two hidden layers of so many units. It takes so many steps, on so many points."""

FIRST_RATE = 0.03
"""The size of Adam's steps falls evenly from this to 0."""

HELD_OUT = 0.25
"""A network is not trained on this share of its pilot points, so that they show its real error."""

OVERSTATING = 3.0
"""In its training, an overstated distance counts so many times as much as an understated one."""


@dataclass(frozen=True)
class Quadratics:
    """A quadratic for each limit. It costs a few nanoseconds a point, and suits most responses."""

    forms: Tensor  # K x (D + 1) x (D + 1)

    @classmethod
    def fitted(cls, scores: Tensor, distances: Tensor) -> Self:
        """Fit `K x m` distances by weighted least squares."""
        scores, distances, size = scores.double(), _standardised(distances), len(scores)
        rows, columns = torch.triu_indices(size, size, device=HOST).to(scores.device)
        terms = scores[rows] * scores[columns]
        ridge = 1e-9 * torch.eye(len(terms), dtype=terms.dtype, device=terms.device)
        forms = scores.new_zeros(len(distances), size, size)
        for form, distance in zip(forms, distances, strict=True):
            weighted = terms * _weights(scores, distance)
            coefficients = torch.linalg.solve(weighted @ terms.mT + ridge, weighted @ distance)
            form[rows, columns] = coefficients / _error(scores, coefficients @ terms, distance)
        return cls(forms.float())

    @property
    def width(self) -> int:
        """The numbers that it holds for each point."""
        return self.forms.shape[:2].numel()

    def __call__(self, scores: Tensor) -> Tensor:
        terms = (self.forms.flatten(0, 1) @ scores).unflatten(0, self.forms.shape[:2])
        return terms.mul_(scores).sum(1)


@dataclass(frozen=True)
class Network:
    """A small neural network, which follows a ridge or a kink at some ten times that cost."""

    layers: tuple[Tensor, ...]  # each is `outputs x (inputs + 1)`, and ends in its biases

    width = 2 * UNITS

    @classmethod
    def fitted(cls, scores: Tensor, distances: Tensor, random: RandomStream) -> Self:
        """Fit `K x m` distances by Adam (Kingma and Ba 2015).

        It is written out, since the first of torch's optimisers takes a second to import.
        """
        distances = _standardised(distances).float()
        sizes = len(scores) - 1, UNITS, UNITS, len(distances)
        first = cls(tuple(random.normal(b, a + 1).float() / a**0.5 for a, b in pairwise(sizes)))
        kept = int((1 - HELD_OUT) * scores.shape[-1])
        parts = (x[:, :kept].split(BATCH, -1) for x in (scores, distances))
        batches = [(x, y, _weights(x, y)) for x, y in zip(*parts, strict=True)]
        flat = torch.cat([layer.flatten() for layer in first.layers])
        mean, square = torch.zeros_like(flat), torch.zeros_like(flat)
        for step in range(STEPS):
            gradient = first._like(flat)._gradient(*batches[step % len(batches)])
            mean.lerp_(gradient, max(0.1, 1 / (step + 1)))
            square.lerp_(gradient.square(), max(0.002, 1 / (step + 1)))
            flat.addcdiv_(mean, square.sqrt().add_(1e-9), value=FIRST_RATE * (step / STEPS - 1))
        found = first._like(flat)
        *hidden, last = found.layers
        return cls((*hidden, last / _error(scores, found(scores), distances)))

    def __call__(self, scores: Tensor) -> Tensor:
        *hidden, last = self.layers
        values = scores[:-1]
        for layer in hidden:
            values = torch.nn.functional.silu(_affine(layer, values), inplace=True)
        return _affine(last, values)

    def _like(self, flat: Tensor) -> Self:
        """Return the network of this shape whose layers are views of `flat`."""
        parts = zip(flat.split([x.numel() for x in self.layers]), self.layers, strict=True)
        return replace(self, layers=tuple(part.view_as(layer) for part, layer in parts))

    def _gradient(self, scores: Tensor, distances: Tensor, weights: Tensor) -> Tensor:
        """Return the flat gradient of the weighted squared errors, by backpropagation."""
        inputs, slopes, gradients = [scores[:-1]], [], []
        for layer in self.layers[:-1]:
            sums = _affine(layer, inputs[-1])
            gates = sums.sigmoid()
            inputs.append(sums * gates)
            slopes.append(torch.addcmul(gates, inputs[-1], 1 - gates))
        errors = _affine(self.layers[-1], inputs[-1]) - distances
        pulls = weights * torch.maximum(errors, OVERSTATING * errors)
        for layer, own in zip(self.layers[::-1], inputs[::-1], strict=True):
            gradients.append(torch.cat([pulls @ own.mT, pulls.sum(-1, keepdim=True)], -1).flatten())
            if slopes:
                pulls = layer[:, :-1].mT @ pulls * slopes.pop()
        return torch.cat(gradients[::-1])


Sketch = Quadratics | Network


def spread(scores: Tensor) -> Tensor:
    """Return how a sketch's error grows away from the centre, `m`."""
    return scores.square().sum(0).div_(len(scores)).add_(1)


def _affine(layer: Tensor, values: Tensor) -> Tensor:
    return torch.addmm(layer[:, -1:], layer[:, :-1], values)


def _standardised(distances: Tensor) -> Tensor:
    units = distances.std(-1, keepdim=True) + 1e-3 * distances.abs().amax(-1, keepdim=True)
    return distances / (units + 1e-300)


def _weights(scores: Tensor, distances: Tensor) -> Tensor:
    """Return the weights of the squared errors. It is near a limit that a fit must be good."""
    return (spread(scores) * (distances.abs() + 1)).square().reciprocal()


def _error(scores: Tensor, guessed: Tensor, distances: Tensor) -> Tensor:
    """Return the error to allow for at the centre, `... x 1`, given `... x m` distances."""
    errors = (guessed - distances - LEEWAY * distances.abs()) / spread(scores)
    return ALLOWANCE * errors.amax(-1, keepdim=True).clamp_min(LEAST_ERROR)
