"""Seeded random numbers that are the same on every device."""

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

    def normal(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.host.standard_normal(shape)).to(self.device)

    def uniform(self, *shape: int) -> Tensor:
        return torch.from_numpy(self.host.random(shape)).to(self.device)
