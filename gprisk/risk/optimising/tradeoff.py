"""What a lower risk costs: the cheapest design at each of a range of targets."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from gprisk.risk.optimising.binding import Binding
from gprisk.risk.optimising.goal import LEAST_TARGET
from gprisk.risk.optimising.search import QUICK, Search
from gprisk.risk.optimising.verifying import Verified, Verifier, sampling_of
from gprisk.risk.sampling.distribution import RiskDistribution
from gprisk.risk.sampling.estimate import RowEstimate

FACTORS = (0.01, 0.1, 0.3, 3, 10, 100)
"""The other targets are at these multiples of the goal's."""

ABOVE_THE_LEAST = (1.5, 3, 10, 30, 100, 1000)
"""If no design meets the goal's, they are at these multiples of the least risk."""

MOST_TARGET = 0.5

EFFORT = QUICK._replace(parts=1024)
PRECISION, CLOSENESS, MOST_SAMPLES = 0.03, 0.1, 2**17
"""These designs are rougher than the optimum: their risk may be a tenth below their target."""


class Entry(NamedTuple):
    """One design of the trade-off. With a target for each spec, `risk` is the riskiest one's."""

    max_risk: float
    point: dict[str, float]
    cost: float
    risk: RowEstimate
    binding: Binding

    @classmethod
    def of(cls, verified: Verified, target: float) -> Self:
        found = verified.found
        designs = found.constraints.designs
        row = verified.integrator.rows(verified.tally)[designs.rows[verified.risks.argmax()]]
        return cls(
            target, designs.box.point(found.design), found.cost, row, Binding.of(verified, target)
        )


@dataclass(frozen=True, repr=False, eq=False)
class Tradeoff:
    """Cost against risk: k designs, from the safest to the cheapest.

    Attributes:
        max_risk: The target that each design meets with the goal's confidence, `k`.
        cost: The least cost at which it does, `k`.
        points: The designs.
        risk: Their risks, as a batch. With a target for each spec, it is the riskiest spec's.
        binding: For each design, the `specs` and the `bounds` that keep it from being cheaper.
    """

    max_risk: Tensor
    cost: Tensor
    points: tuple[dict[str, float], ...]
    risk: RiskDistribution
    binding: tuple[Binding, ...]

    @classmethod
    def of(cls, entries: Sequence[Entry], device: torch.device) -> Self:
        """Keep the designs that no safer one undercuts."""
        kept: list[Entry] = []
        for entry in sorted(entries, key=lambda x: x.max_risk):
            if not kept or entry.cost < kept[-1].cost:
                kept.append(entry)
        targets, points, costs, risks, bindings = zip(*kept, strict=True)
        figures = torch.tensor([targets, costs], dtype=torch.float64, device=device)
        risk = RiskDistribution(RowEstimate.stacked(risks), device)
        return cls(figures[0], figures[1], points, risk, bindings)

    def band(self, level: float = 0.9) -> tuple[Tensor, Tensor]:
        """Return the ends of the interval of each design's risk, each `k`."""
        return self.risk.interval(level)

    def to_dict(self) -> dict[str, Any]:
        return {
            "max_risk": self.max_risk.tolist(),
            "cost": self.cost.tolist(),
            "points": list(self.points),
            "mean": self.risk.mean.tolist(),
            "level": 0.9,
            "band": [end.tolist() for end in self.band(0.9)],
            "binding": [binding_record(each) for each in self.binding],
        }

    def __repr__(self) -> str:
        each = zip(self.max_risk.tolist(), self.cost.tolist(), strict=True)
        return f"Tradeoff({', '.join(f'{cost:.4g} at {risk:.3g}' for risk, cost in each)})"


def binding_record(binding: Binding) -> dict[str, Any]:
    return {"specs": list(binding.specs), "bounds": dict(binding.bounds)}


def other_entries(best: Verified, own: Entry, is_feasible: bool, seed: int) -> Iterator[Entry]:
    """Yield the designs at other targets than the `best` one's. Each starts from its neighbour."""
    search = Search(best.found.constraints.designs, EFFORT, seed)
    sampling = sampling_of(
        search.designs, seed, None, precision=PRECISION, most_samples=MOST_SAMPLES
    )
    verifier, caution = Verifier(search, sampling, CLOSENESS), best.found.constraints.caution
    targets = own.max_risk * np.array(FACTORS if is_feasible else ABOVE_THE_LEAST)
    targets = targets[(targets >= LEAST_TARGET) & (targets <= MOST_TARGET)]
    for side in (targets[targets < own.max_risk][::-1], targets[targets > own.max_risk]):
        known = best.found
        for target in side.tolist():
            known = search.cheapest(target, caution, known)
            verified = verifier.corrected(known, target) if known.is_feasible else None
            if verified is not None:
                yield Entry.of(verified, target)
