"""A rough look at the whole box, for the designs from which local searches start."""

from dataclasses import dataclass
from functools import cached_property
from itertools import chain, zip_longest

import numpy as np
import torch
from scipy import spatial, special
from torch import Tensor

from gprisk.numerics.sobol import Sobol
from gprisk.risk.events.event import ByLeaf
from gprisk.risk.optimising.constraints import STEP, constraints_of
from gprisk.risk.optimising.designs import Designs
from gprisk.risk.optimising.margins import leaf_margins
from gprisk.risk.sampling.integrator import Integrator

LAST_RUNS = 16
"""The designs of so many runs are looked at too. A study's last runs lie near its optimum."""

PARTS, NEIGHBOURS = 8, 6
"""Each design is judged by so few parts, and is a start if it beats so many neighbours."""


@dataclass(frozen=True)
class Survey:
    """So many designs that fill the box, and those of the last runs."""

    designs: Designs
    count: int
    seed: int

    @cached_property
    def points(self) -> np.ndarray:
        """The designs, `k x P`."""
        box, runs = self.designs.box, self.designs.run_values
        even = Sobol(len(box.names), self.seed).block(0, self.count).cpu().numpy()
        return even if runs is None else np.vstack([even, box.nearest(runs[-LAST_RUNS:])])

    @cached_property
    def costs(self) -> np.ndarray:
        return np.array([self.designs.box.cost(design) for design in self.points])

    @cached_property
    def is_stepped(self) -> bool:
        """Whether some margin changes with the design, but mostly not within a small step.

        If none is seen to change at all, it may still do so in steps. A fitted field never does.
        """
        if self.designs.run_values is not None:
            return False
        points, moves, stays = self.points, [], []
        each = (self._margins(x, 0).values() for x in (points, points + STEP, points[::-1]))
        for here, near, far in zip(*each, strict=True):
            moves.append(int((here != far).sum()))
            stays.append(int(((here != far) & (here == near)).sum()))
        return not any(moves) or any(2 * x > y for x, y in zip(stays, moves, strict=True))

    def starts(self, level: float, caution: float, count: int) -> list[np.ndarray]:
        """Return up to `count` designs that beat their neighbours, the most promising first.

        A design that seems feasible is ranked by its cost, and any other by its margin. So an
        island of feasible designs gets a start even if no point has landed on it.
        """
        margins, probit = self._margins(self.points, caution), float(special.ndtri(level))
        each = (x.event.margin(margins) for x in constraints_of(self.designs))
        lowest = torch.stack([x.mean(-1) + probit * x.std(-1) for x in each]).amin(0).cpu().numpy()
        is_feasible = (lowest >= 0) & (self.designs.goal.cost is not None)
        order = np.lexsort([-lowest, self.costs * is_feasible, ~is_feasible])
        ranks = order.argsort()
        near = spatial.KDTree(self.points).query(self.points, NEIGHBOURS + 1)[1]
        best = order[(ranks == ranks[near].min(-1))[order]]
        cheaper = self.costs[best] <= self.costs[is_feasible].min(initial=np.inf)
        kinds = best[is_feasible[best]], best[~is_feasible[best] & cheaper], [self.costs.argmin()]
        in_turn = (at for at in chain(*zip_longest(*kinds), best) if at is not None)
        return [self.points[at] for at in list(dict.fromkeys(in_turn))[:count]]

    @cached_property
    def _parts(self) -> Tensor:
        problem = self.designs.problem
        values = Integrator.plain(problem, self.seed).points.block(0, PARTS).values
        return problem.in_model_order(values)

    @torch.no_grad()
    def _margins(self, designs: np.ndarray, caution: float) -> ByLeaf:
        """Return each leaf's margins, `k x PARTS`."""
        points = self.designs.model_points(self._parts, designs)
        noise = torch.special.ndtri(torch.linspace(0.06, 0.94, PARTS).to(points))
        leaves = {leaf for each in constraints_of(self.designs) for leaf in each.event.leaves}
        failure = self.designs.problem.failure
        found = leaf_margins(failure, leaves, points, noise.repeat(len(designs)), caution)
        return {leaf: margins.view(-1, PARTS) for leaf, margins in found.items()}
