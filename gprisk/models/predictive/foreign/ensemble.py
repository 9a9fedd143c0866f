"""The `PredictiveModel` of an ensemble: one of its members is taken to be the truth.

So the mean risk is the mean of the members' risks, and the members are the posterior paths.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.predictive.foreign.composite import (
    Composite,
    MemberExceedance,
    agreed,
    coupling_of,
    member_seed,
)
from gprisk.models.predictive.function import FunctionModel, sampling_only
from gprisk.models.predictive.mapped import Mapped
from gprisk.models.predictive.plain import PlainExceedance
from gprisk.models.predictive.protocol import Limits, Noise, PredictiveModel, Tails, ValuePaths
from gprisk.numerics.devices import tile_size
from gprisk.numerics.random_stream import RandomStream

TINY = 1e-300


class EnsembleModel(Composite):
    """An `Ensemble`. Its members have these `weights`, or equal ones."""

    def __init__(self, members: Sequence[PredictiveModel], weights: Tensor | None = None) -> None:
        super().__init__(members)
        way_out = "The members of an ensemble predict the same outputs."
        self.output_count = agreed("numbers of outputs", [x.output_count for x in members], way_out)
        named = [tuple(x.output_names) for x in members if x.output_names is not None]
        self.output_names = agreed("outputs", named, way_out) if named else None
        self.components = len(members) + max(x.components for x in members)
        weights = torch.ones(len(members), device=self.device) if weights is None else weights
        self.member_weights = weights.double() / weights.double().sum()
        runs = self.shared_runs()
        if runs is not None and all(torch.allclose(x.Y, runs[0].Y) for x in runs):
            self.runs = runs[0]
        if any(x.coupling.numel() for x in members):
            self.coupling = torch.stack([*map(coupling_of, members)]).mean(0)

    def error_correlations(self, points: Tensor) -> Tensor | None:
        """Those are of the members' own errors. Their differences are followed member by member."""
        each = (self.correlations_of(member, points) for member in self.members)
        known = [own for own in each if own is not None]
        return torch.stack(known).mean(0) if known else None

    def exceedance(self, output: int, limits: Limits) -> "EnsembleExceedance":
        each = [MemberExceedance.of(x, at, output, limits) for at, x in enumerate(self.members)]
        return EnsembleExceedance(self, each)

    def value_paths(
        self, output: int, count: int, seed: int, *, noisy: bool = False, near: float | None = None
    ) -> ValuePaths:
        def of_member(place: int, own: int) -> ValuePaths:
            member, its_seed = self.members[place], member_seed(seed, place)
            paths = member.value_paths(output, own, its_seed, noisy=noisy, near=near)
            return Mapped(paths, member.transform_inputs)

        return self.shared_out(of_member, count, seed)

    def shared_out(
        self, paths_of: Callable[[int, int], Callable[[Tensor], Tensor]], count: int, seed: int
    ) -> "EnsemblePaths":
        """Share `count` paths among the members. `paths_of` takes a member's place and its count.

        With one seed, a path is of the same member for every output.
        """
        random = RandomStream(seed, "ensemble", self.device)
        edges = self.member_weights.cumsum(0)[:-1].cpu().numpy()
        chosen = np.searchsorted(edges, (np.arange(count) + 0.5) / count)
        places, counts = (x.tolist() for x in np.unique(chosen, return_counts=True))
        each = [paths_of(*pair) for pair in zip(places, counts, strict=True)]
        return EnsemblePaths(each, counts, random.uniform(count).argsort())

    def caveats(self, points: Tensor) -> Iterator[Caveat]:
        yield from (x for x in super().caveats(points) if x.code != "sampling_only")
        exact = [x for x in self.members if isinstance(x, FunctionModel)]
        if len(exact) == len(self.members):
            first, *others = (member(points.flatten(0, -2)) for member in exact)
            if all(torch.equal(first, other) for other in others):
                yield sampling_only("The members of the ensemble do not differ")


@dataclass(frozen=True)
class EnsemblePaths:
    """The members' paths together, shuffled so that any slice of them is a fair sample."""

    each: Sequence[Callable[[Tensor], Tensor]]  # a member without uncertainty may give only one
    counts: Sequence[int]
    order: Tensor

    @property
    def tile(self) -> int:
        return max(8 * tile_size(self.order.device) // len(self.order), 256)

    def __call__(self, points: Tensor) -> Tensor:
        found = (paths(points) for paths in self.each)
        each = [x.expand(count, *x.shape[1:]) for x, count in zip(found, self.counts, strict=True)]
        return torch.cat(each)[self.order]


@dataclass(frozen=True)
class EnsembleExceedance(PlainExceedance):
    """The `Exceedance` of one output of an ensemble. It has one component for each member."""

    model: EnsembleModel
    members: Sequence[MemberExceedance]

    @property
    def weights(self) -> Tensor:
        return self.model.member_weights

    @property
    def noise(self) -> Noise:
        return Noise.combined([member.noise for member in self.members])

    def tails(self, points: Tensor) -> Tails:
        each = [_as_one(member.tails(points), member.weights) for member in self.members]
        above = torch.cat([x.above for x in each], -3)
        if all(x.other_side is None for x in each):
            return Tails(above)
        nothing = torch.zeros_like(each[0].above)
        other_sides = [nothing if x.other_side is None else x.other_side for x in each]
        shares = [nothing + x.noise_share for x in each]
        return Tails(above, torch.cat(other_sides, -3), torch.cat(shares, -3))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        each = [(member.weights, *member.gaps(points)) for member in self.members]
        gaps = [(weights[:, None, None] * gap).sum(0) for weights, gap, _ in each]
        return torch.stack(gaps), torch.stack([weights @ scale for weights, _, scale in each])

    def paths(self, count: int, seed: int) -> EnsemblePaths:
        def of_member(place: int, own: int) -> Callable[[Tensor], Tensor]:
            member = self.members[place]
            return member.paths(own, seed) or partial(_sure, member)

        return self.model.shared_out(of_member, count, seed)

    def caveats(self) -> Iterator[Caveat]:
        for member in self.members:
            yield from member.caveats()


def _sure(member: MemberExceedance, points: Tensor) -> Tensor:
    """Return the one path, `1 x K x m`, of a member without uncertainty."""
    return member.tails(points).above


def _as_one(tails: Tails, weights: Tensor) -> Tails:
    """Mix a member's own components into one, and keep the digits of a tiny tail."""
    if tails.above.shape[-3] == 1:
        return tails
    above, other = tails.above, 0 * tails.above if tails.other_side is None else tails.other_side
    swing = other * (1 - 2 * above)
    over, under, of_noise = (
        (x * weights[..., None, None]).sum(-3, keepdim=True)
        for x in (above + swing, 1 - above - swing, other * (1 - other) * tails.noise_share)
    )
    share = (of_noise / (over * under + TINY)).clamp_max(1)
    return Tails((over > under).double(), torch.minimum(over, under), share)
