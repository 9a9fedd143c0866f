"""What keeps a design from being better: the specs and the bounds that bind."""

from typing import NamedTuple, Self

import numpy as np

from gprisk.risk.events.event import MissingEvent, OutputEvent
from gprisk.risk.optimising.descent import cost_slope
from gprisk.risk.optimising.goal import Box
from gprisk.risk.optimising.verifying import Verified
from gprisk.risk.sampling.distribution import RiskDistribution

REACHED = 0.8
"""A row binds once its risk is this share of the level."""

NEAR = 2e-3
"""A constraint also binds if it would be broken within this share of the box."""

LEAST_PULL = 0.05
"""Of the outputs in a row that binds, those with this share of its slope or its risk are named."""


class Binding(NamedTuple):
    """The outputs whose specs bind, and for each variable that a bound stops, which one does."""

    specs: tuple[str | int, ...]
    bounds: dict[str, str]  # "lower" or "upper"

    @classmethod
    def of(cls, verified: Verified, level: float) -> Self:
        """`level` is the target, or the design's own risk if that was minimised."""
        (design, constraints, _), is_met = verified.found, verified.risks >= REACHED * level
        if not is_met.any() and _could_be_cheaper(constraints.designs.box, design):
            is_met = verified.risks == verified.risks.max()  # the risk jumps past the level
        box, by_leaf = constraints.designs.box, constraints.slopes_by_leaf(design)
        slopes = sum(by_leaf.values(), np.zeros((len(constraints.each), len(design))))
        binds = constraints.values(design) <= NEAR * np.linalg.norm(slopes, axis=-1)
        binds[: len(is_met)] |= is_met
        pulls = {leaf: np.linalg.norm(own, axis=-1) for leaf, own in by_leaf.items()}
        least = LEAST_PULL * sum(pulls.values(), np.full(len(binds), 1e-300))
        outputs = {
            x for leaf, own in pulls.items() if (own > least)[binds].any() for x in _of(leaf)
        }
        outputs |= _riskiest(verified, level, is_met)
        names = constraints.designs.problem.model.output_names
        # A variable that changes neither the cost nor the risk may lie on a bound by chance.
        forces = np.abs(np.vstack([cost_slope(box, design), slopes[binds]]))
        matters = (forces > 1e-3 * forces.max(-1, keepdims=True)).any(0) | (not by_leaf)
        sides = zip(box.names, design.tolist(), matters, strict=True)
        return cls(
            tuple(names[at] if names else at for at in sorted(outputs)),
            {name: "upper" if x else "lower" for name, x, stops in sides if stops and x in (0, 1)},
        )


def _could_be_cheaper(box: Box, design: np.ndarray) -> bool:
    slope = cost_slope(box, design)
    cheaper = (design - 10 * NEAR * np.sign(slope)).clip(0, 1)
    return box.cost(cheaper) < box.cost(design)


def _of(leaf: OutputEvent) -> tuple[int, ...]:
    """Return the output of a leaf. One that stands for many outputs names none."""
    if isinstance(leaf, MissingEvent):
        return leaf.outputs
    return () if leaf.parts[1:] else (leaf.output,)


def _riskiest(verified: Verified, level: float, is_met: np.ndarray) -> set[int]:
    """Return the outputs that bind by their risk alone, since they need not have a slope."""
    integrator, designs = verified.integrator, verified.found.constraints.designs
    event, problem = integrator.problem.event, integrator.problem
    if designs.goal.per_spec or not (event.spec_rows or event.deferred):
        met = (event.rows[name].event for name, x in zip(designs.rows, is_met, strict=True) if x)
        return {own.leaves[0].output for own in met}
    if not is_met.any() or not designs.is_series:
        return set()
    rows = integrator.deferred_rows() if event.deferred else integrator.rows(verified.tally)
    event = event.deferred or event
    risks = {
        name: RiskDistribution(rows[name], problem.device).quantile(designs.goal.confidence)
        for name in event.spec_rows
    }
    least = max(LEAST_PULL * level, max(risks.values()) / 2 * bool(problem.event.deferred))
    return {event.rows[name].event.leaves[0].output for name, x in risks.items() if x >= least}
