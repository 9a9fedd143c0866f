"""An exceedance whose points pass through a map first, such as to a corner or to a member's own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.predictive.protocol import Exceedance, ExceedancePaths, Noise, Screen, Tails


@dataclass(frozen=True)
class Mapped:
    """A screen, or paths, that get their points through `front`."""

    inner: Any
    front: Callable[[Tensor], Tensor]

    @property
    def tile(self) -> int:
        return int(self.inner.tile)

    def __call__(self, points: Tensor) -> Any:
        return self.inner(self.front(points))


@dataclass(frozen=True)
class MappedExceedance:
    """An `Exceedance` behind `front`. Paths of one seed are the same functions behind any map."""

    inner: Exceedance
    front: Callable[[Tensor], Tensor]

    @property
    def weights(self) -> Tensor:
        return self.inner.weights

    @property
    def noise(self) -> Noise:
        return self.inner.noise

    def tails(self, points: Tensor) -> Tails:
        return self.inner.tails(self.front(points))

    def gaps(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.inner.gaps(self.front(points))

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        return [Mapped(x, self.front) for x in self.inner.screens(tolerance, self.front(pilot))]

    def paths(self, count: int, seed: int) -> ExceedancePaths | None:
        own = self.inner.paths(count, seed)
        return None if own is None else Mapped(own, self.front)

    def given_paths(self, count: int, seed: int) -> Exceedance | None:
        own = self.inner.given_paths(count, seed)
        return None if own is None else MappedExceedance(own, self.front)

    def caveats(self) -> Iterator[Caveat]:
        return self.inner.caveats()
