"""The inputs that a search or an analysis has to vary. A model may have set the others aside."""

from dataclasses import replace

from gprisk.inputs.joint import roles_of
from gprisk.models.predictive.protocol import Sparse
from gprisk.risk.events.problem import RiskProblem


def idle_inputs(problem: RiskProblem) -> set[int]:
    """Return the places of the inputs on which no failure depends, even through a correlation."""
    aside = problem.model.set_aside if isinstance(problem.model, Sparse) else ()
    # A sum by level needs its category's column, even if the model takes it for an idle number.
    ordered = {at for at, role in enumerate(roles_of(problem.inputs).values()) if role.is_ordered}
    idle = {problem.columns[at] for at in aside} & ordered
    if idle and (matrix := problem.inputs.correlation) is not None:
        idle &= set((matrix.count_nonzero(0) == 1).nonzero()[:, 0].tolist())
    return idle


def steered_inputs(problem: RiskProblem) -> list[int]:
    """Return the places of the other inputs; or of them all, if none of those varies."""
    idle, roles = idle_inputs(problem), list(problem.inputs.roles.values())
    kept = [at for at in range(len(roles)) if at not in idle]
    return kept if any(roles[at] != "constant" for at in kept) else list(range(len(roles)))


def over_inputs(problem: RiskProblem, kept: list[int]) -> RiskProblem:
    """Return the problem over the `kept` inputs alone. The others are held at their medians."""
    names, places = problem.inputs.names, problem.places
    if len(kept) == len(names):
        return problem
    medians = dict(zip(names, problem.inputs.quantiles_at([0])[0].tolist(), strict=True))
    for at in kept:
        del medians[names[at]]
    inputs, shift = problem.inputs.without(medians), problem.shift
    assert inputs is not None
    shift = None if shift is None else shift[..., kept]
    fewer = replace(problem, inputs=inputs, held=problem.held | medians, shift=shift)
    moved = {name: at for at, name in enumerate(fewer.places)}
    return replace(fewer, columns=[moved[places[at]] for at in problem.columns])
