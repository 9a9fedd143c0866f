"""Scrambled Sobol points, any range of which can be generated on any device."""

import numpy as np
import torch
from torch import Tensor
from torch.quasirandom import SobolEngine

from gprisk.numerics.devices import HOST, on_the_host

BITS = SobolEngine.MAXBIT
MAX_POINTS = 2**BITS


def uniform_from_digits(digits: Tensor) -> Tensor:
    """Map `D x m` integers of `BITS` bits to `m x D` numbers strictly between 0 and 1."""
    return digits.double().add_(0.5).mul_(2.0**-BITS).T


class Sobol:
    """A scrambled Sobol sequence with random access.

    Point i is the XOR of a random shift and the direction numbers of i's set bits.
    torch's engine runs on the CPU alone, so it only lends its scrambled direction numbers.
    A table of the low bits lies on the device, and a block is that table XOR one vector.
    """

    def __init__(self, dimension: int, seed: int, device: torch.device | None = None) -> None:
        with on_the_host():
            engine = SobolEngine(dimension, scramble=True, seed=seed)
        self.device = device or HOST
        self.directions = engine.sobolstate.int().to(self.device)  # D x BITS
        self.table = engine.shift.int().to(self.device)[:, None]  # D x 2^k

    def block(self, start: int, count: int) -> Tensor:
        """Return the points from `start` on, `count x D`, strictly between 0 and 1.

        Each coordinate is contiguous in memory, for the transform of its input.
        """
        return uniform_from_digits(self.digits(start, count))

    def digits(self, start: int, count: int) -> Tensor:
        """Return the same points as integers of `BITS` bits, `D x count`."""
        while self.table.shape[1] < count:
            bit = self.table.shape[1].bit_length() - 1
            self.table = torch.cat([self.table, self.table ^ self.directions[:, bit, None]], 1)
        size = self.table.shape[1]
        low = start % size
        digits = self._stretch(start - low, low, min(low + count, size))
        if low + count > size:
            digits = torch.cat(
                [digits, self._stretch(start - low + size, 0, low + count - size)], 1
            )
        return digits

    def _stretch(self, high: int, first: int, last: int) -> Tensor:
        """Return the points from `high + first` up to `high + last` as integers, `D x count`."""
        offset = torch.zeros_like(self.table[:, :1])
        for bit in np.flatnonzero(high >> np.arange(BITS) & 1).tolist():
            offset = offset ^ self.directions[:, bit, None]
        return self.table[:, first:last] ^ offset
