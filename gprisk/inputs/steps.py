"""The quantile function of an input that takes separate values, which rises in steps."""

from typing import Any, Self

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs.margins import normal_from_uniform

LEAST_MASS, FARTHEST, MOST_LOST = 1e-22, 2**20, 1e-6
"""A discrete law is listed out to values of the first mass, and at most the second distance from
its median. Those that are left may hold the third share of it."""


class Steps:
    """Rising `values` with their `masses`. `edges` are the normal scores between them."""

    def __init__(self, values: Any, masses: Any) -> None:
        order = [at for at in np.argsort(values) if masses[at] > 0]
        self.values = np.asarray(values, float)[order]
        self.masses = np.asarray(masses, float)[order] / np.sum(masses)
        below, above = self.masses.cumsum(), self.masses[::-1].cumsum()[::-1]
        self.edges = _scores(below[:-1], above[1:])
        self.middles = _scores(below - self.masses / 2, above - self.masses / 2)
        self._tables: dict[torch.device, tuple[Tensor, Tensor]] = {}

    @classmethod
    def of_law(cls, name: str, law: Any) -> Self:
        """Return the steps of a frozen discrete SciPy law."""
        with np.errstate(all="ignore"):
            median = law.median()
        if np.ndim(median) or not np.isfinite(median):
            raise InputError(
                f'inputs: "{name}" has impossible or huge parameters, or is a law of several '
                "numbers. Give one law, such as stats.poisson(2); for huge counts, a normal one."
            )
        if hasattr(getattr(law, "dist", None), "xk"):  # it lists its values
            return cls(law.dist.xk + (law.support()[0] - law.dist.xk.min()), law.dist.pk)
        reaches = 2 ** np.arange(FARTHEST.bit_length())
        down, up = (
            reaches[min((law.pmf(median + side * reaches) > LEAST_MASS).sum(), len(reaches) - 1)]
            for side in (-1, 1)
        )
        values = median + np.arange(-down, up + 1)
        masses = law.pmf(values)
        if masses.sum() < 1 - MOST_LOST:
            raise InputError(
                f'inputs: "{name}" takes millions of values. Give a continuous law in its place.'
            )
        return cls(values, masses * (masses > LEAST_MASS))

    @property
    def mean(self) -> float:
        return float(self.masses @ self.values)

    @property
    def std(self) -> float:
        return float(self.masses @ (self.values - self.mean) ** 2) ** 0.5

    def quantile(self, level: float) -> float:
        return float(self.values[np.searchsorted(self.edges, special.ndtri(level))])

    def from_normal(self, z: Tensor) -> Tensor:
        values, edges = self._on(z.device)
        return values[torch.bucketize(z.contiguous(), edges)]

    def from_uniform(self, u: Tensor) -> Tensor:
        return self.from_normal(normal_from_uniform(u))

    def scores(self, x: np.ndarray) -> np.ndarray:
        """Return the normal score at the middle of each value's step."""
        return self.middles[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, x)]

    def nearest(self, x: Tensor) -> Tensor:
        """Return the possible value that is nearest to each of `x`."""
        values, _ = self._on(x.device)
        return values[torch.bucketize(x.contiguous(), (values[1:] + values[:-1]) / 2)]

    def innermost(self, z: Tensor) -> Tensor:
        """Move each normal score as near to 0 as it can go without leaving its step."""
        _, edges = self._on(z.device)
        ends = torch.cat([z.new_tensor([-torch.inf]), edges, z.new_tensor([torch.inf])])
        at = torch.bucketize(z.contiguous(), edges)
        return torch.zeros_like(z).clamp(ends[at] + 1e-9, ends[at + 1] - 1e-9)

    def _on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if device not in self._tables:
            values, edges = (torch.tensor(x, device=device) for x in (self.values, self.edges))
            self._tables[device] = values, edges
        return self._tables[device]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_tables": {}}


def is_discrete(law: Any) -> bool:
    """Whether this is a frozen discrete SciPy law, or one of SciPy's newer discrete variables."""
    if hasattr(law, "iccdf") and not isinstance(law, type):
        return bool(np.all(law.pdf(law.median()) == np.inf))
    return isinstance(getattr(law, "dist", None), stats.rv_discrete)


def _scores(below: np.ndarray, above: np.ndarray) -> np.ndarray:
    """Return Φ⁻¹(below), from the tail that keeps its digits."""
    return np.where(below < 0.5, special.ndtri(below), -special.ndtri(above))
