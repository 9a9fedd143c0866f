"""Perturbed-law indices: how the risk moves when an input's law was misjudged."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import check_choice
from gprisk.numerics.arguments import check_level

CONVENTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "symmetric": lambda ratio: torch.where(ratio >= 1, ratio - 1, 1 - 1 / ratio),
    "bounded": lambda ratio: (ratio - 1) / ratio.clamp_min(1),
    "relative": lambda ratio: ratio - 1,
}
"""The index of ρ = P_δ/P: as in otpod and R's sensitivity; as in the paper; and plain."""


@dataclass(frozen=True, repr=False, eq=False)
class Pli:
    """Figures are `inputs x deltas`, with a last axis for `grid` if there is one.

    Attributes:
        deltas: As they were given: `deltas`, or `inputs x deltas` new values.
        methods: For each input, "tilt", or "normal_space" where no tilt exists and its normal
            score was perturbed instead.
        baseline: The risk P under the laws as they stand.
        probability: The risk P_δ under each perturbed law.
    """

    names: tuple[str, ...]
    deltas: Tensor
    moment: str
    convention: str
    methods: dict[str, str]
    along: str | None
    grid: Tensor | None
    baseline: Any
    probability: Tensor
    warnings: tuple[str, ...]
    _log_ratio: Tensor
    _sampling_std: Tensor  # of log ρ
    _by_path: Tensor | None  # log ρ under each path, along a first axis; NaN where it has none

    @property
    def index(self) -> Tensor:
        return self.index_by(self.convention)

    def index_by(self, convention: str) -> Tensor:
        """Return the index as "symmetric", "bounded" or "relative" defines it."""
        check_choice("convention", convention, CONVENTIONS)
        return CONVENTIONS[convention](self._log_ratio.exp())

    def interval(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the index's interval, for the sampling error and the model's together."""
        tail = (1 - check_level("level", level)) / 2
        tails = self._log_ratio.new_tensor([tail, 1 - tail])
        z = torch.special.ndtri(tails).view(2, *[1] * self._log_ratio.dim())
        reach = z * self._sampling_std
        if self._by_path is not None:
            model = (self._by_path.nanquantile(tails, 0) - self._log_ratio).nan_to_num(0)
            reach = z.sign() * torch.hypot(reach, (model * z.sign()).clamp_min(0))
        low, high = CONVENTIONS[self.convention]((self._log_ratio + reach).exp())
        return low, high

    def ranking(self) -> list[str]:
        """Return the inputs' names, from the one whose law matters most.

        Along a curve that goes by the change of the risk, since ratios are wild where it is tiny.
        """
        moves = self._log_ratio if self.grid is None else self.probability - self.baseline
        sizes = moves.abs().nan_to_num(0).flatten(1).amax(1)
        return [self.names[at] for at in sizes.argsort(descending=True, stable=True).tolist()]

    def to_dict(self) -> dict[str, Any]:
        columns = self.index, *self.interval(0.9), self.probability
        keys = "index", "lower", "upper", "probability"
        inputs = {
            name: {key: column[at].tolist() for key, column in zip(keys, columns, strict=True)}
            | {"method": self.methods[name]}
            for at, name in enumerate(self.names)
        }
        return {
            "deltas": self.deltas.tolist(),
            "moment": self.moment,
            "convention": self.convention,
            "level": 0.9,
            "along": self.along,
            "grid": None if self.grid is None else self.grid.tolist(),
            "baseline": torch.as_tensor(self.baseline, dtype=torch.float64).tolist(),
            "inputs": inputs,
            "warnings": list(self.warnings),
        }

    def __repr__(self) -> str:
        index = dict(zip(self.names, self.index.nan_to_num(0), strict=True))
        lines = (
            f"  {name}: {index[name].min():+.3g} to {index[name].max():+.3g}\n"
            for name in self.ranking()[:20]
        )
        return f"Pli({self.moment}, shape={tuple(self.probability.shape)}\n{''.join(lines)})"
