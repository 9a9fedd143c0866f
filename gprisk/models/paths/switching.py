"""Paths of a response in pieces: each path has its own boundaries, and its own surfaces."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from gprisk.models.paths.drawing import LatentPaths
from gprisk.models.responses.gates import Classifier, Gate
from gprisk.models.responses.pieces import Level, Piece, Surface
from gprisk.models.responses.scattered import ScatteredSurface
from gprisk.models.responses.tree import Response, fold, parts_of
from gprisk.numerics.random_stream import RandomStream

SurfacePaths = Callable[[Surface, str], LatentPaths]
"""Draws the paths of a surface's process, given a name for their random numbers."""


def stream_names(response: Response, owner: object) -> dict[Piece | Gate, str]:
    """Name each part's random numbers. The sides of a jump share a process, and so a name."""
    first: dict[object, int] = {}
    names = {}
    for at, part in enumerate(parts_of(response)):
        shared = part.process if isinstance(part, Surface) else part
        names[part] = f", part {first.setdefault(shared, at)} of {owner}"
    return names


class GatePaths:
    """`count` paths of a gate: under each, the probability of its second branch."""

    def __init__(self, gate: Gate, name: str, count: int, seed: int, device: torch.device) -> None:
        self.latent, self.random = None, RandomStream(seed, f"gate{name}", device)
        if isinstance(gate, Classifier):
            self.latent = LatentPaths(gate.field, 0, count, seed, name)
        else:
            marks = (self.random.uniform(count).argsort() + self.random.uniform(1)) / count
            self.tosses = (marks < gate.probability).double()[:, None]

    def __call__(self, points: Tensor) -> Tensor:
        """Map `m x D` points to `count x m` probabilities, which are 0 or 1 without blur."""
        if self.latent is None:
            return self.tosses.expand(-1, len(points))
        values = torch.cat([self.latent(part) for part in points.split(self.latent.tile)], -1)
        blur = self.latent.noise_std[:, None]
        return torch.where(blur > 0, torch.special.ndtr(values / blur.clamp_min(1e-9)), values > 0)

    def tossed(self, points: Tensor) -> Tensor:
        """Return 0 or 1, `count x m`, with fresh noise at each point."""
        return (self(points) > self.random.uniform(len(points))).double()


class ResponsePaths:
    """`count` paths of a response. `owner` tells its random numbers from those of others."""

    def __init__(
        self,
        response: Response,
        owner: object,
        count: int,
        seed: int,
        device: torch.device,
        of_surface: SurfacePaths | None = None,
    ) -> None:
        self.response, self.count, self.names = response, count, stream_names(response, owner)
        self.gates: dict[Gate, GatePaths] = {}
        self.levels: dict[Level, Tensor] = {}
        self.surfaces: dict[str, LatentPaths] = {}
        for part, name in self.names.items():
            if isinstance(part, Level):
                self.levels[part] = part.values(RandomStream(seed, name, device).normal(count, 1))
            elif not isinstance(part, Surface):
                self.gates[part] = GatePaths(part, name, count, seed, device)
            elif name not in self.surfaces:
                plain = partial(LatentPaths, part.process.field(), part.output, count, seed)
                self.surfaces[name] = of_surface(part, name) if of_surface else plain(name)

    def in_units(self, points: Tensor) -> Tensor:
        """Map `... x m x D` points to `count x ... x m` values in the user's units."""
        flat = points.reshape(-1, points.shape[-1])
        values = self._values(flat, False, GatePaths.__call__)
        return values.reshape(self.count, *points.shape[:-1])

    def with_noise(self, points: Tensor, *, of_surfaces: bool = True) -> Tensor:
        """Map `m x D` points to `count x m` values, with fresh noise in gates and surfaces."""
        return self._values(points, of_surfaces, GatePaths.tossed)

    def _values(
        self, points: Tensor, noisy: bool, of_gate: Callable[[GatePaths, Tensor], Tensor]
    ) -> Tensor:
        def of_piece(piece: Piece) -> Tensor:
            if isinstance(piece, Level):
                return self.levels[piece].expand(-1, len(points))
            paths, placed = self.surfaces[self.names[piece]], piece.placed(points)
            if noisy and isinstance(piece, ScatteredSurface):
                picks = torch.special.ndtri(
                    (torch.arange(self.count).to(points) + 0.5) / self.count
                )
                fresh = paths.random.normal(2 * len(points)).expand(self.count, -1)
                normals = torch.cat([picks[:, None], fresh], -1)
                return piece.bounded(piece.with_scatter(paths.in_units(placed), placed, normals))
            return piece.bounded((paths.with_noise if noisy else paths.in_units)(placed))

        return fold(self.response, of_piece, lambda x: of_gate(self.gates[x], points), blended)


def blended(share: Tensor, off: Tensor, on: Tensor) -> Tensor:
    """Return the mean of two branches, in which a huge value of weight 0 leaves no trace."""
    return (1 - share) * off + share * on
