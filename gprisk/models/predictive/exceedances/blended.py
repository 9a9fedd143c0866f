"""The `Exceedance` of a response in pieces: that of each piece, blended by the gates."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.paths.switching import GatePaths, blended, stream_names
from gprisk.models.predictive.exceedances.field import FieldExceedance, FieldPaths
from gprisk.models.predictive.exceedances.scattered import ScatteredExceedance
from gprisk.models.predictive.protocol import Limits, Noise, Screen, Tails
from gprisk.models.responses.gates import Chance, Classifier, Coin, Gate
from gprisk.models.responses.pieces import Level, Piece, Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Response, fold
from gprisk.numerics.random_stream import RandomStream

FAR = 1e3
"""The gap of a level from a limit, which no change of the inputs can close."""


class Sides(NamedTuple):
    """The probabilities of lying above and below each limit, which broadcast to `... x K x m`."""

    above: Tensor
    below: Tensor
    aleatory: Tensor  # the part of above·below that is noise


@dataclass(frozen=True)
class BlendedExceedance:
    """The `Exceedance` of a response. It has one component, which is the whole mixture."""

    response: Response
    owner: object  # tells its random numbers from those of other responses
    limits: Limits
    counts_noise: bool
    label: str
    drawn: tuple[int, int] | None = None  # the count and the seed of `given_paths`

    @cached_property
    def names(self) -> dict[Piece | Gate, str]:
        return stream_names(self.response, self.owner)

    @cached_property
    def surfaces(self) -> dict[Surface, FieldExceedance]:
        surfaces = (part for part in self.names if isinstance(part, Surface))
        return {surface: self._of_surface(surface) for surface in surfaces}

    @property
    def weights(self) -> Tensor:
        return self.limits.values.new_ones(1)

    @cached_property
    def noise(self) -> Noise:
        """How noise is treated. A gate's always counts, and its draws hold the doubt about it."""
        each = [surface.noise for surface in self.surfaces.values()]
        gates = (part for part in self.names if isinstance(part, Classifier))
        if any(gate.weights @ (gate.prior.blur > 0).double() > 0.5 for gate in gates):
            each.insert(0, Noise("counted", np.zeros(())))
        return Noise.combined(each)

    def tails(self, points: Tensor) -> Tails:
        def chance(gate: Gate) -> Chance:
            if self._is_settled:
                return Coin(0.0).chance(points)
            if self._boundaries is None:
                return gate.chance(points)
            on = self._boundaries[gate](points)[:, None]
            return Chance(on, 1 - on, on * (1 - on))

        sides = fold(self.response, lambda piece: self._sides(piece, points), chance, _blend)
        each = torch.broadcast_tensors(*sides, points[:, 0])[:3]
        above, below, aleatory = (x[..., None, :, :] for x in each)
        share = (aleatory / (above * below + 1e-300)).clamp_max(1)
        return Tails((above > below).double(), torch.minimum(above, below), share)

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        def of_piece(piece: Piece) -> tuple[Tensor, Tensor]:
            if isinstance(piece, Level):
                gap = FAR * (2 * level_sides(piece, self.limits).above.round() - 1)
                return gap.expand(-1, len(points)), 0 * gap
            exceedance = self.surfaces[piece]
            gap, scale = exceedance.gaps(piece.placed(points))
            gap = torch.tensordot(exceedance.weights, gap, 1)
            return _within_bounds(piece, self.limits, gap, FAR, -FAR), exceedance.weights @ scale

        def of_gate(gate: Gate) -> Coin | tuple[Tensor, Tensor]:
            return gate if isinstance(gate, Coin) else gate.gaps(points)

        gap, scale = fold(self.response, of_piece, of_gate, _nearest_gap)
        return gap[None], scale.expand_as(gap).amax(0, keepdim=True)

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        return ()

    def paths(self, count: int, seed: int) -> "BlendedPaths":
        by_name = {self.names[x]: exceedance for x, exceedance in self.surfaces.items()}
        drawn = {name: exceedance.paths(count, seed) for name, exceedance in by_name.items()}
        pieces: dict[Piece, FieldPaths | Tensor] = {x: drawn[self.names[x]] for x in self.surfaces}
        for level in (part for part in self.names if isinstance(part, Level)):
            normals = RandomStream(seed, self.names[level], self.weights.device).normal(count, 1, 1)
            pieces[level] = self.limits.exceeded_by(level.values(normals))
        return BlendedPaths(self.response, self.limits, pieces, self._gate_paths(count, seed))

    def given_paths(self, count: int, seed: int) -> Self | None:
        has_gates = not self._is_settled and any(isinstance(x, Classifier) for x in self.names)
        has_scatter = any(isinstance(x, ScatteredExceedance) for x in self.surfaces.values())
        return replace(self, drawn=(count, seed)) if has_gates or has_scatter else None

    def caveats(self) -> Iterator[Caveat]:
        """Yield the warnings about the main surface. The others' intervals are widened silently."""
        for exceedance in list(self.surfaces.values())[:1]:
            yield from exceedance.caveats()

    @cached_property
    def _is_settled(self) -> bool:
        """Whether the pieces are levels that all lie on the same side of each limit."""
        pieces = (part for part in self.names if isinstance(part, Level))
        sides = [level_sides(level, self.limits).above for level in pieces]
        return not self.surfaces and all(torch.equal(each, sides[0]) for each in sides)

    def _of_surface(self, surface: Surface) -> FieldExceedance:
        asked = self.limits, self.counts_noise, self.label, self.names[surface]
        if not (isinstance(surface, ScatteredSurface) and self.counts_noise):
            return FieldExceedance(surface.process, surface.output, *asked)
        found = ScatteredExceedance(surface.process, surface.output, *asked, surface=surface)
        return found if self.drawn is None else found.given_paths(*self.drawn)

    @cached_property
    def _boundaries(self) -> dict[Gate, GatePaths] | None:
        return self.drawn and self._gate_paths(*self.drawn)

    def _gate_paths(self, count: int, seed: int) -> dict[Gate, GatePaths]:
        return {
            part: GatePaths(part, name, count, seed, self.weights.device)
            for part, name in self.names.items()
            if isinstance(part, Classifier | Coin)
        }

    def _sides(self, piece: Piece, points: Tensor) -> Sides:
        if isinstance(piece, Level):
            return level_sides(piece, self.limits)
        exceedance = self.surfaces[piece]
        is_above, tail, noise_share = exceedance.tails(piece.placed(points))
        assert tail is not None
        above, below = (torch.lerp(tail, 1 - tail, x) for x in (is_above, 1 - is_above))
        each = above, below, above * below * noise_share
        mixed = ((x * exceedance.weights[:, None, None]).sum(-3) for x in each)
        ends = zip(mixed, (1.0, 0.0, 0.0), (0.0, 1.0, 0.0), strict=True)
        return Sides(*(_within_bounds(piece, self.limits, *end) for end in ends))


@dataclass(frozen=True)
class BlendedPaths:
    """The `ExceedancePaths` of a response in pieces."""

    response: Response
    limits: Limits
    pieces: Mapping[Piece, FieldPaths | Tensor]  # a level's is `paths x K x 1`
    gates: Mapping[Gate, GatePaths]

    @property
    def tile(self) -> int:
        return min(
            (x.tile for x in self.pieces.values() if isinstance(x, FieldPaths)), default=1024
        )

    def __call__(self, points: Tensor) -> Tensor:
        def of_piece(piece: Piece) -> Tensor:
            paths = self.pieces[piece]
            if isinstance(paths, Tensor) or isinstance(piece, Level):
                return torch.as_tensor(paths).expand(-1, -1, len(points))
            return _within_bounds(piece, self.limits, paths(piece.placed(points)), 1.0, 0.0)

        return fold(self.response, of_piece, lambda x: self.gates[x](points)[:, None], blended)


def level_sides(level: Level, limits: Limits) -> Sides:
    """Return the `Sides` of a level, each `studies x K x 1`."""
    if not level.spread:
        above = limits.exceeded_by(limits.values.new_tensor([level.value]))
        return Sides(above, 1 - above, 0 * above)
    score = level.score(limits.values)[..., None]
    return Sides(torch.special.ndtr(score), torch.special.ndtr(-score), torch.zeros_like(score))


def _within_bounds(
    surface: Surface, limits: Limits, values: Tensor, if_above: float, if_below: float
) -> Tensor:
    """Overrule `... x K x m` values at the limits that a floor or a ceiling settles."""
    if surface.least is not None:
        is_above = limits.exceeded_by(values.new_tensor([surface.least])) > 0
        values = torch.where(is_above, if_above, values)
    if surface.most is not None:
        is_below = limits.exceeded_by(values.new_tensor([surface.most])) == 0
        values = torch.where(is_below, if_below, values)
    return values


def _blend(chance: Chance, off: Sides, on: Sides) -> Sides:
    above, below, aleatory = (chance.off * a + chance.on * b for a, b in zip(off, on, strict=True))
    return Sides(above, below, aleatory + chance.aleatory * (on.above - off.above).square())


def _nearest_gap(
    gate: Coin | tuple[Tensor, Tensor], off: tuple[Tensor, Tensor], on: tuple[Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    """Blend two branches' gaps and scales, so that the gap is 0 where the exceedance changes.

    Under a coin the likelier branch gives the gap, and the scale reaches to the other's.
    """
    if isinstance(gate, Coin):
        (gap, scale), (other, its_scale) = (on, off) if gate.probability > 0.5 else (off, on)
        return gap, torch.maximum(scale, gap.abs() - gap.sign() * other + its_scale)
    location, spread = gate
    parts = torch.broadcast_tensors(
        off[0], on[0], -location, location, off[1], on[1], spread, spread
    )
    gaps, scales = torch.stack(parts).chunk(2)
    # The output is above if it is so on the side that holds, or on both sides.
    pairs = torch.tensor([[0, 2], [1, 3], [0, 1]], device=location.device)
    least, which = gaps[pairs].min(1)
    gap, pair = least.max(0)
    return gap, scales[pairs].gather(1, which[:, None])[:, 0].gather(0, pair[None])[0]
