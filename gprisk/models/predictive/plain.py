"""What a model answers when it has none of the special features of a Student process.

It is of one study, lacks no values, and has no input transform, no categories and no screens.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from types import MappingProxyType
from typing import NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.caveats import Caveat
from gprisk.models.predictive.protocol import Bound, Limits, Runs, Screen


class PlainModel:
    """The usual part of a `PredictiveModel`."""

    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None
    runs: Runs | None = None
    path_budget: int | None = None
    is_exact = False
    components, batch_shape, separable = 1, torch.Size(), True
    failed, apart = np.zeros((), bool), np.zeros((), bool)
    coupled: Collection[int] = ()
    coupling = torch.zeros(2, 0, 0)
    categories: Mapping[int, Sequence[str] | None] = MappingProxyType({})

    def transform_inputs(self, points: Tensor) -> Tensor:
        return points

    def absence(self, outputs: tuple[int, ...], limits: Limits) -> NoReturn:
        raise AssertionError("This model has no runs that lack a value.")

    def any_passed(self, bounds: Sequence[Bound]) -> NoReturn:
        raise AssertionError("This model has no `coupled` outputs.")

    def part(self, studies: slice | int) -> Self:
        return self


class PlainExceedance:
    """The usual part of an `Exceedance`."""

    def screens(self, tolerance: float, pilot: Tensor) -> Sequence[Screen]:
        return ()

    def given_paths(self, count: int, seed: int) -> None:
        return None

    def caveats(self) -> Iterator[Caveat]:
        yield from ()
