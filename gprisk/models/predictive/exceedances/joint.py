"""The `Exceedance` of the flag that any of several coupled outputs passes a bound."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.paths.coupled import Donors
from gprisk.models.predictive.exceedances.field import FieldExceedance
from gprisk.models.predictive.protocol import (
    Bound,
    Exceedance,
    ExceedancePaths,
    Limits,
    Noise,
    Screen,
    Tails,
)
from gprisk.numerics.devices import tile_size
from gprisk.numerics.unions import NormalUnion

TINY = 1e-300


class Passing(NamedTuple):
    """What is known of L bounds at m points, each `L x m`."""

    probability: Tensor
    noise_share: Tensor


class Members(Protocol):
    """Some of the bounds, each taken by itself."""

    @property
    def bounds(self) -> Sequence[Bound]: ...

    @property
    def noise(self) -> Noise: ...

    def passing(self, points: Tensor) -> Passing: ...

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Return how far the median is past each bound, and the predictive scale, each `L x m`."""

    def sure(self, points: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        """Mark the points, `m`, that surely pass some bound, and those that surely pass none."""

    def caveats(self) -> Iterator[Caveat]: ...


def limits_of(bounds: Sequence[Bound], device: torch.device) -> Limits:
    """Return the bounds on one output as its `Exceedance` takes them."""
    values = torch.tensor([bound.value for bound in bounds], dtype=torch.float64, device=device)
    is_lower = torch.tensor([not bound.is_upper for bound in bounds], device=device)
    return Limits(values, [len(bounds)], is_lower)


@dataclass(frozen=True)
class OutputMembers:
    """The `Members` that are the bounds on one output."""

    bounds: Sequence[Bound]
    exceedance: Exceedance
    is_lower: Tensor  # L x 1

    @property
    def noise(self) -> Noise:
        return self.exceedance.noise

    def passing(self, points: Tensor) -> Passing:
        above, tail, share = self.exceedance.tails(points)
        assert tail is not None
        each = torch.where((above > 0) != self.is_lower, 1 - tail, tail)
        mean, aleatory = (self._mixed(x) for x in (each, each * (1 - each) * share))
        return Passing(mean.clamp_max(1), (aleatory / (mean * (1 - mean) + TINY)).clamp(0, 1))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        gap, scale = map(self._mixed, self.exceedance.gaps(points))
        return torch.where(self.is_lower, -gap, gap), scale.expand_as(gap)

    def sure(self, points: Tensor, tolerance: float) -> tuple[Tensor, Tensor]:
        probability = self.passing(points).probability.sum(0)
        return probability > 1 - tolerance, probability < tolerance

    def caveats(self) -> Iterator[Caveat]:
        return self.exceedance.caveats()

    def _mixed(self, values: Tensor) -> Tensor:
        return torch.tensordot(self.exceedance.weights, values, 1)


@dataclass(frozen=True)
class JointExceedance:
    """The members' own distributions, joined by the copula of `joint/coupling.py`."""

    members: Sequence[Members]
    coupling: Tensor  # 2 x outputs x outputs
    exceedance_of: Callable[[int, Limits], Exceedance]
    donors_of: Callable[[int, int], Donors]  # takes the count of the paths, and their seed

    @cached_property
    def bounds(self) -> list[Bound]:
        return [bound for members in self.members for bound in members.bounds]

    @property
    def weights(self) -> Tensor:
        return self.coupling.new_ones(1)

    @cached_property
    def noise(self) -> Noise:
        return Noise.combined([members.noise for members in self.members])

    def tails(self, points: Tensor) -> Tails:
        parts = (self.at(tile)[1:] for tile in self._tiles(points))
        probability, share = map(torch.cat, zip(*parts, strict=True))
        tail = torch.minimum(probability, 1 - probability)
        return Tails(*(x[None, None] for x in ((probability > 0.5).double(), tail, share)))

    def at(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return each bound's probability, `L x m`; then that of any, and the noise's share."""
        parts = zip(*(members.passing(points) for members in self.members), strict=True)
        each, shares = (torch.cat(part) if part[1:] else part[0] for part in parts)
        variances = each * (1 - each)
        share = (variances * shares).sum(0) / (variances.sum(0) + TINY)
        return each, self._union(each, share), share

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        gaps, scales = self.bound_gaps(points)
        nearest = (gaps + scales).argmax(0, keepdim=True)
        return gaps.gather(0, nearest)[None], scales.gather(0, nearest)

    def bound_gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        gaps, scales = zip(*(members.gaps(points) for members in self.members), strict=True)
        return torch.cat(gaps), torch.cat(scales)

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        """Return a screen if some members are cheaper to be sure of than to work out."""
        if all(isinstance(members, OutputMembers) for members in self.members):
            return ()
        screen = partial(self._screen, tolerance / len(self.members))
        return (screen,) if screen(pilot)[1].double().mean() < 0.5 else ()

    def paths(self, count: int, seed: int) -> "JointPaths":
        return JointPaths(self, self.donors_of(count, seed))

    def given_paths(self, count: int, seed: int) -> None:
        return None

    def caveats(self) -> Iterator[Caveat]:
        for members in self.members:
            yield from members.caveats()

    def _screen(self, tolerance: float, points: Tensor) -> tuple[Tensor, Tensor]:
        tiles = self._tiles(points)
        each = [
            torch.cat([torch.stack(x.sure(tile, tolerance)) for tile in tiles], -1)
            for x in self.members
        ]
        passes, stays = torch.stack(each, 1)
        return passes.any(0).double()[None, None], ~(passes.any(0) | stays.all(0))

    def _tiles(self, points: Tensor) -> tuple[Tensor, ...]:
        return points.split(max(2 * tile_size(points.device) // len(self.bounds), 512))

    @cached_property
    def _union(self) -> NormalUnion:
        outputs = [bound.output for bound in self.bounds]
        signs = self.coupling.new_tensor([2 * bound.is_upper - 1 for bound in self.bounds])
        return NormalUnion.of(self.coupling[:, outputs][..., outputs] * signs * signs[:, None])


@dataclass(frozen=True)
class JointPaths:
    """The `ExceedancePaths` of the flag. Each point follows the paths of its likeliest bound.

    What the other bounds add there keeps its mean. The part that is noise goes with those paths in
    proportion, and the rest is the same under them all.
    """

    joint: JointExceedance
    donors: Donors
    tile: int = 2048
    _drawn: dict[int, ExceedancePaths] = field(default_factory=dict)

    def __call__(self, points: Tensor) -> Tensor:
        each, whole, share = self.joint.at(points)
        first, likeliest = each.max(0)
        found = points.new_empty(self.donors.count, len(points))
        for bound in likeliest.unique().tolist():
            paths = self._paths(bound)
            for at in (likeliest == bound).nonzero()[:, 0].split(paths.tile):
                above = paths(points[at])[:, 0]
                found[:, at] = above if self.joint.bounds[bound].is_upper else 1 - above
        added = whole - first
        of_noise, of_model = (
            share * added / (first + TINY),
            (1 - share) * added / (1 - first + TINY),
        )
        return (found * (1 + of_noise) + (1 - found) * of_model).clamp_(0, 1)[:, None]

    def _paths(self, at: int) -> ExceedancePaths:
        if at not in self._drawn:
            bound, donors = self.joint.bounds[at], self.donors
            own = self.joint.exceedance_of(
                bound.output, limits_of([bound], self.joint.coupling.device)
            )
            paths: ExceedancePaths | None
            if isinstance(own, FieldExceedance) and donors.fields[bound.output] is not None:
                paths = own.along(donors.paths(bound.output))
            else:
                paths = own.paths(donors.count, donors.seed)
            assert paths is not None
            self._drawn[at] = paths
        return self._drawn[at]
