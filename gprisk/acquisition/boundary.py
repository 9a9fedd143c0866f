"""How near points lie to the limits at which a part changes between good and bad."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.predictive.protocol import Lookahead, Moments
from gprisk.numerics.student import student_cdf
from gprisk.risk.events.event import Event, OutputEvent
from gprisk.risk.events.limits import OutputLimits


class Nearness(NamedTuple):
    """The distances of m points from one output's limits, and the weight that each one has."""

    distance: Tensor  # |location − limit|/scale: ... x components x limits x m
    log_weight: Tensor  # log(component's weight · P(output is pivotal)); it broadcasts to that


@dataclass(frozen=True)
class FailureBoundary:
    """An event, with the output and the limits of each of its leaves, in the leaves' order."""

    event: Event
    outputs: Sequence[Lookahead]
    limits: Sequence[OutputLimits]

    @classmethod
    def of(cls, event: Event, all_outputs: Sequence[Lookahead]) -> Self:
        outputs = [all_outputs[leaf.output] for leaf in event.leaves]
        device = outputs[0].weights.device
        return cls(event, outputs, [OutputLimits.of([leaf], device) for leaf in event.leaves])

    def nearness(self, moments: Sequence[Moments]) -> list[Nearness]:
        """Return each output's `Nearness`, given its moments.

        A limit is weighted by the probability that its output is pivotal for the event. That is
        exact for one limit, and an approximation for more.
        """
        distances: dict[OutputEvent, Tensor] = {}
        failing: dict[OutputEvent, Tensor] = {}
        for output, limits, (location, scale) in zip(
            self.outputs, self.limits, moments, strict=True
        ):
            (leaf,), latent = limits.leaves, output.latent(limits.limits)
            distance = (location[..., None, :] - latent[..., None]) / scale[..., None, :]
            distances[leaf] = distance[..., limits.edges[leaf], :].abs()
            if len(self.outputs) > 1:
                each = limits.failing(student_cdf(distance, output.dof))
                failing[leaf] = (each * output.weights[:, None, None]).sum(-3, keepdim=True)
        influence = self.event.log_influence(failing) if failing else dict.fromkeys(distances, 0.0)
        return [
            Nearness(distances[leaf], output.weights[:, None, None].log() + influence[leaf])
            for leaf, output in zip(distances, self.outputs, strict=True)
        ]


def log_total(terms: Sequence[Tensor]) -> Tensor:
    """Return the log of the sum over outputs, components and limits, `... x m`.

    `terms` holds each output's logarithms, `... x components x limits x m`.
    """
    return torch.cat([term.flatten(-3, -2) for term in terms], -2).logsumexp(-2)
