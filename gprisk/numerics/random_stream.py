"""Seeded random numbers that are the same on every device."""

from typing import Self

import numpy as np
import torch
from torch import Tensor


class RandomStream:
    """A stream of random numbers, generated on the host and handed over on `device`.

    Streams with the same `seed` and different `purpose`s are independent.
    """

    def __init__(self, seed: int, purpose: str, device: torch.device) -> None:
        self.host = np.random.default_rng([seed, *purpose.encode()])
        self.device = device

    def skip(self, count: int) -> Self:
        """Pass over so many uniform numbers at no cost, and return this stream."""
        self.host.bit_generator.advance(count)  # type: ignore[attr-defined]
        return self

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.host.standard_normal(shape)).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.host.random(shape)).to(self.device)
