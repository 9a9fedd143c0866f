"""How near points lie to the limits at which a part changes between good and bad."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor

from gprisk.models.predictive.adapters import Lookaheads
from gprisk.models.predictive.protocol import Lookahead, Moments, OutputLookahead
from gprisk.numerics.student import student_cdf
from gprisk.risk.events.event import ByLeaf, Event, MissingEvent, OutputEvent
from gprisk.risk.events.joint import JointEvent
from gprisk.risk.events.limits import OutputLimits


class Nearness(NamedTuple):
    """The distances of m points from one field's limits, and the weight that each one has."""

    distance: Tensor  # |location − limit|/scale: ... x components x limits x m
    log_weight: Tensor  # log(component's weight · P(field is pivotal)); it broadcasts to that


@dataclass(frozen=True)
class FailureBoundary:
    """An event, with the output and the limits of each of its leaves, in the leaves' order."""

    event: Event
    outputs: Sequence[OutputLookahead]
    limits: Sequence[OutputLimits]
    correlation: Tensor  # of the outputs' errors

    @classmethod
    def of(cls, event: Event, model: Lookaheads) -> Self:
        leaves = [part for leaf in event.leaves for part in leaf.parts]
        outputs = [
            model.absence(x.outputs) if isinstance(x, MissingEvent) else model.outputs[x.output]
            for x in leaves
        ]
        limits = [OutputLimits.of([leaf], model.device) for leaf in leaves]
        return cls(event, outputs, limits, model.correlation)

    @property
    def fields(self) -> list[Lookahead]:
        """The fields of all the outputs, in order. A smooth output has one."""
        return [field for output in self.outputs for field in output.fields]

    def nearness(self, moments: Sequence[Moments]) -> list[Nearness]:
        """Return the `Nearness` of each of the `fields`, given its moments.

        A limit is weighted by the probability that the field is pivotal for the event. That is
        exact for one limit, and an approximation for more.
        """
        remaining, is_alone = iter(moments), len(moments) == 1 and len(self.outputs) == 1
        found: list[tuple[OutputEvent, Nearness]] = []
        failing: dict[OutputEvent, Tensor] = {}
        for output, limits in zip(self.outputs, self.limits, strict=True):
            (leaf,), fields = limits.leaves, output.fields
            distances = [_distance(field, limits, next(remaining)) for field in fields]
            pivotal: list[Tensor | float] = [0.0] * len(fields)
            if not is_alone:
                each = [_mixed(x, distance) for x, distance in zip(fields, distances, strict=True)]
                above = output.exceeding(limits.asked, each)
                failing[leaf] = limits.failing(above[..., None, :, :])
                if fields[0] is not output:
                    pivotal = [_log_pivotal(output, limits, each, at) for at in range(len(each))]
            for field, distance, own in zip(fields, distances, pivotal, strict=True):
                near = distance[..., limits.edges[leaf], :].abs()
                found.append((leaf, Nearness(near, field.weights[:, None, None].log() + own)))
        if len(self.outputs) == 1:
            return [near for _, near in found]
        influence = self._log_influence(failing)
        return [near._replace(log_weight=near.log_weight + influence[x]) for x, near in found]

    def _log_influence(self, failing: ByLeaf) -> Mapping[OutputEvent, Tensor | float]:
        """Return the log probability that each leaf on a single output is pivotal."""
        joints = (leaf for leaf in self.event.leaves if isinstance(leaf, JointEvent))
        each = {joint: torch.stack([failing[x] for x in joint.members]) for joint in joints}
        found = dict(
            self.event.log_influence({**failing, **{k: x.amax(0) for k, x in each.items()}})
        )
        for joint, own in each.items():
            within = _log_decides(own, joint.correlation_of(self.correlation))
            found |= dict(zip(joint.members, within + found[joint], strict=True))
        return found


def _log_decides(failing: Tensor, correlation: Tensor) -> Tensor:
    """Return the log probability that the likeliest other leaf passes, if one is at its limit.

    `failing`, `leaves x ...`, holds the probabilities of leaves whose errors have this correlation.
    """
    scores = torch.special.ndtri(failing.clamp(1e-300, 1 - 1e-15))
    first, second = scores.topk(2, 0).indices
    own = torch.arange(len(scores), device=scores.device).view(-1, *[1] * first.dim())
    rivals = torch.where(own == first, second, first)
    slopes = correlation[own, rivals]
    gaps = slopes * scores - scores.gather(0, rivals)
    return torch.special.log_ndtr(gaps / (1 - slopes.square()).clamp_min(1e-6).sqrt())


def _distance(field: Lookahead, limits: OutputLimits, moments: Moments) -> Tensor:
    """Return (location − limit)/scale, `... x components x K x m`."""
    gap = moments.location[..., None, :] - field.latent(limits.limits)[..., None]
    return gap / moments.scale[..., None, :]


def _mixed(field: Lookahead, distance: Tensor) -> Tensor:
    """Return the probability that a field exceeds its limits, `... x K x m`."""
    return (student_cdf(distance, field.dof) * field.weights[:, None, None]).sum(-3)


def _log_pivotal(
    output: OutputLookahead, limits: OutputLimits, each: list[Tensor], at: int
) -> Tensor:
    """Return the log probability that one field decides its output, `... x 1 x edges x m`."""
    below, above = (
        output.exceeding(
            limits.asked, [*each[:at], torch.full_like(each[at], end), *each[at + 1 :]]
        )
        for end in (0, 1)
    )
    return ((above - below).abs() + 1e-300).log()[..., None, limits.edges[limits.leaves[0]], :]


def log_total(terms: Sequence[Tensor]) -> Tensor:
    """Return the log of the sum over fields, components and limits, `... x m`.

    `terms` holds each field's logarithms, `... x components x limits x m`.
    """
    return torch.cat([term.flatten(-3, -2) for term in terms], -2).logsumexp(-2)
