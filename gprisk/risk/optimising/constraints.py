"""A limit on the risk, as constraints that are differentiable in the design.

The risk is at most p just when the p-quantile of the parts' margins is at least 0. Unlike the
risk, that quantile has a slope even where no part fails, or all do (Tu, Choi and Park 1999). It is
taken as a weighted mean of the margins that rank near p, so that it is continuous in the design.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

from gprisk.risk.events.event import SYSTEM, WORST_CASE, ByLeaf, Event, OutputEvent, ways_in
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.margins import Parts, leaf_margins

BAND = 0.25
"""A quantile averages the margins whose ranks are within this many probits of its level."""

STEP = 2e-4
"""The step of a finite difference, as a share of a variable's range."""

ROUNDING, NO_SPREAD = 1e-12, 1e-4
"""A margin whose std among the parts is below the first share of its size does not vary at all.
Its unit is then the second, in stds of its output."""

SLACK, FEW_PARTS = 3.0, 4
"""The slope of a constraint that has so many stds to spare is taken from only so many parts."""


class Constraint(NamedTuple):
    """The risk of an `event` is at most the level. `row` is the place of the limit that it serves.

    A row that can fail in several ways has a constraint for each of them too. Those follow from
    its own, but show the optimiser a sharp corner before it gets there.
    """

    event: Event
    row: int


def constraints_of(designs: Designs) -> list[Constraint]:
    """Return the constraint of each of the `rows`, in their order, and then those of the ways."""
    rows = designs.problem.event.rows
    # The bound's tree is the system's, with a leaf for each coupled output.
    names = [WORST_CASE if x == SYSTEM and WORST_CASE in rows else x for x in designs.rows]
    own = [Constraint(rows[name].event, at) for at, name in enumerate(names)]
    ways = [(ways_in(event), row) for event, row in own]
    return own + [Constraint(way, row) for each, row in ways if each[1:] for way in each]


def _unit(margins: Tensor) -> Tensor:
    spread = margins.std()
    return torch.where(spread > ROUNDING * margins.abs().max(), spread, NO_SPREAD)


class Constraints:
    """C constraints on the designs, each of which holds where it is at least 0.

    A margin's unit is its std among the parts of the `anchor` design, so a constraint's value is
    about the distance from the `level` in probits.
    """

    def __init__(
        self, designs: Designs, parts: Parts, level: float, caution: float, anchor: np.ndarray
    ) -> None:
        self.designs, self.parts, self.level, self.caution = designs, parts, level, caution
        self.each = constraints_of(designs)
        self.rows = np.array([constraint.row for constraint in self.each])
        self.leaves = list(dict.fromkeys(x for each in self.each for x in each.event.leaves))
        self._last = anchor.copy(), self._unscaled(self.leaves, anchor[None], slice(None))
        self._units = {leaf: _unit(margins) for leaf, margins in self._last[1].items()}

    def values(self, design: np.ndarray, levels: Sequence[float] | None = None) -> np.ndarray:
        """Return the constraints' values, `C`; or those of the first few, at their own `levels`."""
        margins = self._margins(design)
        each = zip(self.each, levels or [self.level] * len(self.each), strict=False)
        values = [self._value(constraint.event.margin(margins), x) for constraint, x in each]
        return torch.stack(values).cpu().numpy()

    def risk(self, design: np.ndarray) -> float:
        """Return the share of the parts whose margin is below 0, in the worst row."""
        margins, rows = self._margins(design), self.each[: len(self.designs.rows)]
        return max(float(self._share(row.event.margin(margins))) for row in rows)

    def slopes(self, design: np.ndarray) -> np.ndarray:
        """Return the constraints' gradients, `C x P`."""
        return sum(self.slopes_by_leaf(design).values(), np.zeros((len(self.each), len(design))))

    def slopes_by_leaf(self, design: np.ndarray) -> dict[OutputEvent, np.ndarray]:
        """Return each leaf's part in the gradients, `C x P`.

        Only the few margins that a quantile averages need a slope. Those are finite differences,
        since a model need not be written in torch.
        """
        steps = np.where(design + STEP <= 1, STEP, -STEP)
        margins, found = self._margins(design), {}
        for leaf, pulls in self._pulls(design).items():
            if len(at := pulls.any(0).nonzero()[:, 0]):
                moved = self._unscaled([leaf], design + np.diag(steps), at)[leaf]
                changes = moved.view(len(design), -1) / self._units[leaf] - margins[leaf][at]
                found[leaf] = (pulls[:, at] @ changes.mT).cpu().numpy() / steps
        return found

    def _pulls(self, design: np.ndarray) -> dict[OutputEvent, Tensor]:
        """Return the derivative of each constraint in each part's margin of each leaf, `C x m`."""
        margins = {k: x.clone().requires_grad_() for k, x in self._margins(design).items()}
        pulls = {k: x.new_zeros(len(self.each), len(x)) for k, x in margins.items()}
        for at, (event, _) in enumerate(self.each):
            leaves = list(dict.fromkeys(event.leaves))
            with torch.enable_grad():
                margin = event.margin(margins)
            weights = self._quantile_weights(margin.detach(), self.level)
            if weights @ margin.detach() > SLACK:
                weights = weights * (weights >= weights.topk(FEW_PARTS).values[-1])
            own = torch.autograd.grad(margin, [margins[x] for x in leaves], weights / weights.sum())
            for leaf, pull in zip(leaves, own, strict=True):
                pulls[leaf][at] = pull
        return pulls

    def _value(self, margins: Tensor, level: float) -> Tensor:
        return self._quantile_weights(margins, level) @ margins

    def _share(self, margins: Tensor) -> Tensor:
        return self.parts.weights @ (margins < 0).double()

    def _quantile_weights(self, margins: Tensor, level: float) -> Tensor:
        """Return the weights, `m`, under which the mean of the margins is their quantile."""
        order = margins.argsort()
        probits = torch.special.ndtri(self.parts.weights[order].cumsum(0).clamp_max(1))
        places = ((probits - float(special.ndtri(level))) / BAND).clamp(-1, 1)
        reached = (1 + (places * (math.pi / 2)).sin()) / 2
        reached[-1] = 1
        steps = reached.diff(prepend=reached.new_zeros(1))
        return torch.empty_like(margins).index_copy_(0, order, steps)

    def _margins(self, design: np.ndarray) -> ByLeaf:
        """Return each leaf's margins, `m`, in its unit. The last design's are kept."""
        if not np.array_equal(design, self._last[0]):
            self._last = design.copy(), self._unscaled(self.leaves, design[None], slice(None))
        return {leaf: x / self._units[leaf] for leaf, x in self._last[1].items()}

    @torch.no_grad()
    def _unscaled(
        self, leaves: Sequence[OutputEvent], designs: np.ndarray, at: Tensor | slice
    ) -> ByLeaf:
        points = self.designs.model_points(self.parts.points[at], designs)
        noise, failure = self.parts.noise[at].repeat(len(designs)), self.designs.problem.failure
        return leaf_margins(failure, set(leaves), points, noise, self.caution)


class CountedConstraints(Constraints):
    """The constraints for margins that change only in steps, as those of a plain flag do.

    Each is the probit of the level, less that of the share of the parts that fail.
    """

    def slopes_by_leaf(self, design: np.ndarray) -> dict[OutputEvent, np.ndarray]:
        return {}

    def _value(self, margins: Tensor, level: float) -> Tensor:
        share = self._share(margins).clamp(self.level / 1e3, 1 - 1e-4)
        return float(special.ndtri(level)) - torch.special.ndtri(share)
