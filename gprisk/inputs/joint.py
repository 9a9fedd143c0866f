"""The joint law of the inputs."""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.inputs.design import design_scores
from gprisk.inputs.laws import as_law
from gprisk.inputs.margins import Margin, normal_scores
from gprisk.numerics.arguments import as_tensor, check_count, check_seed
from gprisk.numerics.devices import find_device
from gprisk.numerics.sobol import Sobol

MAX_INPUTS = 1000
MAX_VALUES = 2**30
"""The most numbers in one sample that is handed back whole: 8 GB. A sweep has no such limit."""


class Inputs:
    """What varies: a continuous SciPy law for each named input.

    Example:
        Inputs({"r": stats.norm(4, 1), "s": stats.lognorm(0.2, scale=2)})
    """

    def __init__(self, laws: Mapping[str, Any]) -> None:
        if not isinstance(laws, Mapping) or not laws or not all(isinstance(n, str) for n in laws):
            raise InputError(
                'inputs: give a mapping from names to laws, as {"r": stats.norm(4, 1)}.'
            )
        check_count("the number of inputs", len(laws), most=MAX_INPUTS)
        self._laws = {name: as_law(name, law) for name, law in laws.items()}
        self._margins = [Margin(law) for law in self._laws.values()]

    @property
    def names(self) -> list[str]:
        return list(self._laws)

    @property
    def laws(self) -> Mapping[str, Any]:
        return MappingProxyType(self._laws)

    def sample(self, n: int, *, seed: int = 0, device: torch.device | str | None = None) -> Tensor:
        """Return `n x D` scrambled Sobol points that follow the laws."""
        n = check_count("n", n, most=MAX_VALUES // len(self._laws))
        sobol = Sobol(len(self._laws), check_seed(seed), find_device(device))
        return self.from_uniform(sobol.block(0, n)).contiguous()

    def design(self, n: int, *, seed: int = 0, device: torch.device | str | None = None) -> Tensor:
        """Return `n x D` points to run: space-filling, and reaching into the laws' tails."""
        n = check_count("n", n, most=MAX_VALUES // len(self._laws))
        scores = design_scores(self._margins, n, check_seed(seed))
        return self.from_normal(scores).contiguous().to(find_device(device))

    def from_uniform(self, u: Tensor) -> Tensor:
        """Map `... x D` independent uniform numbers to points in the user's units."""
        columns = [m.from_uniform(x) for m, x in zip(self._margins, u.unbind(-1), strict=True)]
        return torch.stack(columns).movedim(0, -1)

    def from_normal(self, z: Tensor) -> Tensor:
        """Map `... x D` independent standard normal numbers to points in the user's units."""
        columns = [m.from_normal(x) for m, x in zip(self._margins, z.unbind(-1), strict=True)]
        return torch.stack(columns).movedim(0, -1)

    def quantiles_at(self, scores: Sequence[float]) -> Tensor:
        """Return each input's own quantile at Φ(score), `scores x D`."""
        z = torch.tensor(scores, dtype=torch.float64)
        return torch.stack([margin.from_normal(z) for margin in self._margins], -1)

    def to_normal(self, X: Any) -> Tensor:
        """Undo `from_normal`. A point at or beyond a law's bound gets an infinite score."""
        points = as_tensor(X, "X", names=self.names)
        columns = zip(self._laws.values(), points.detach().cpu().unbind(-1), strict=True)
        scores = np.stack([normal_scores(law, x.numpy()) for law, x in columns], -1)
        return torch.from_numpy(scores).to(points.device)

    def __repr__(self) -> str:
        parts = (
            f"{name}: {law.dist.name}, 90% in [{law.ppf(0.05):.4g}, {law.ppf(0.95):.4g}]"
            for name, law in self._laws.items()
        )
        return "Inputs(\n" + "".join(f"  {part}\n" for part in parts) + ")"
