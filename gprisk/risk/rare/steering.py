"""The inputs that a search for failures has to steer. A model may have set the others aside."""

from dataclasses import replace

from gprisk.risk.events.problem import RiskProblem


def idle_inputs(problem: RiskProblem) -> set[int]:
    """Return the places of the inputs on which no failure depends, even through a correlation."""
    count, matrix = len(problem.inputs.names), problem.inputs.correlation
    idle = {problem.columns[at] for at in getattr(problem.model, "set_aside", ())} & set(range(count))
    if matrix is not None:
        idle &= set((matrix.count_nonzero(0) == 1).nonzero()[:, 0].tolist())
    return idle


def steered_inputs(problem: RiskProblem) -> list[int]:
    """Return the places of the other inputs; or of them all, if all are idle."""
    idle, every = idle_inputs(problem), range(len(problem.inputs.names))
    return [at for at in every if at not in idle] or list(every)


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
    fewer = replace(problem, inputs=inputs, held=medians | problem.held, shift=shift)
    moved = {name: at for at, name in enumerate(fewer.places)}
    return replace(fewer, columns=[moved[places[at]] for at in problem.columns])
