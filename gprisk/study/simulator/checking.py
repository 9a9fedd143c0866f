"""Trying a simulator before the budget is spent."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from gprisk.caveats import Caveat
from gprisk.inputs import Inputs
from gprisk.study.active.targets.goal import GoalTarget
from gprisk.study.campaign.entries import Outcome
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.keys.patterns import listed
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.command import Command

MOST_NOISY, MOST_IDLE = 6, 12
"""More noisy outputs than this share one warning, and so do more inputs without effect."""

SCORES = (1, 1.5, 2, 3, 5, 8, -1, -2, -3, -5, -8)
"""A discrete input moves to its quantile at the first of these scores that is another value."""


@dataclass(frozen=True)
class Check:
    """What `gprisk check` found: the outputs at the inputs' medians, and each input's effect.

    `effects` holds each output's change when a continuous input moves from its median to its 84%
    point. `switches` holds that at another value of a discrete input, at each other label of a
    text input and at each other corner, under names such as "grade = S355" and "corner ss_hot".
    """

    nominal: dict[str, float]
    effects: dict[str, dict[str, float]]
    faults: list[str]  # runs that failed
    warnings: list[Caveat]
    switches: dict[str, dict[str, float]]


class Move(NamedTuple):
    """A run that differs from the nominal one in an `input`, or else in its corner."""

    point: list[float]
    input: str = ""
    switch: str = ""  # its name among the `switches`, if it is one

    def __str__(self) -> str:
        return f"The run at {self.switch}" if self.switch else f'The run that moves "{self.input}"'


def check_simulator(
    file: StudyFile,
    command: Command,
    progress: Callable[[int, int], None] | None,
) -> Check:
    """Run the nominal point twice, move each input, and visit each corner."""
    inputs = tried_inputs(file)
    medians, *others = inputs.quantiles_at([0, *SCORES]).tolist()
    moves = list(_moves(file, medians, others, dict(inputs.roles)))
    middle = file.columns.at_corner(medians)
    points = [middle, middle, *(move.point for move in moves)]
    outcomes = [_as_specified(file, middle, command.run(middle, "check"))]
    if outcomes[0].message:
        return Check({}, {}, [f"The nominal run failed: {outcomes[0].message}"], [], {})
    with command.threads(file.jobs) as executor:
        ends = executor.map(command.run, points[1:], ["check"] * len(points))
        for point, outcome in zip(points[1:], ends, strict=True):
            outcomes.append(_as_specified(file, point, outcome))
            if progress is not None:
                progress(len(outcomes), len(points))
    faults = [
        f"{label} failed: {end.message}"
        for label, end in zip(["The second nominal run", *moves], outcomes[1:], strict=True)
        if end.message
    ]
    nominal = outcomes[0].outputs
    repeat, *changes = (
        {name: end.outputs[name] - y for name, y in nominal.items()} for end in outcomes[1:]
    )
    made = list(zip(moves, changes, strict=True))
    effects = {move.input: change for move, change in made if not move.switch}
    switches = {move.switch: change for move, change in made if move.switch}
    felt = {move.input for move, change in made if any(change.values())}
    idle = [x for x in dict.fromkeys(move.input for move in moves) if x and x not in felt]
    warnings = [*_noise(repeat), *_without_effect(file, command, idle)]
    return Check(nominal, effects, faults, warnings, switches)


def tried_inputs(file: StudyFile) -> Inputs:
    """Return the laws by which a simulator is tried. Design variables span their bounds."""
    inputs, goal = joint_law(file), file.goal()
    return inputs if goal is None else GoalTarget.of(goal, inputs).spread


def _moves(
    file: StudyFile, medians: list[float], others: list[list[float]], roles: dict[str, str]
) -> Iterator[Move]:
    """Yield the runs to compare with the nominal one. `others` are the quantiles at `SCORES`."""
    columns = file.columns
    for at, (name, role) in enumerate(roles.items()):
        if name in columns.labels:
            values = [float(x) for x in range(len(columns.levels[name])) if x != medians[at]]
        else:
            values = [row[at] for row in others if row[at] != medians[at]][:1]
        for value in values:
            point = columns.at_corner([*medians[:at], value, *medians[at + 1 :]])
            switch = "" if role == "continuous" else f"{name} = {columns.written(point)[name]}"
            yield Move(point, name, switch)
    for corner in list(columns.corners)[1:]:
        yield Move(columns.at_corner(medians, corner), switch=f"corner {corner}")


def _as_specified(file: StudyFile, point: Sequence[float], end: Outcome) -> Outcome:
    """Return an outcome with just the outputs that have specs, derived ones included."""
    readings = {name: end.outputs.get(name, math.nan) for name in file.measured_names}
    values, fault = file.derivation(point, readings)
    return Outcome(dict(zip(file.output_names, values, strict=True)), end.message or fault)


def _noise(repeat: dict[str, float]) -> Iterator[Caveat]:
    places = [f'{abs(gap):.3g} in "{name}"' for name, gap in repeat.items() if abs(gap) > 0]
    if len(places) > MOST_NOISY:
        places = [f"{places[0]}, and in {len(places) - 1} other outputs too"]
    for place in places:
        yield Caveat(
            "noisy_simulator",
            f"The simulator is noisy: two identical runs differ by {place}. "
            "Fix its random seed, unless that noise is real.",
        )


def _without_effect(file: StudyFile, command: Command, idle: Sequence[str]) -> Iterator[Caveat]:
    """Warn of the `idle` inputs, and of the settings that reach neither a run nor an expression."""
    if len(idle) > MOST_IDLE:
        yield Caveat(
            "input_without_effect",
            f"{len(idle):,} inputs have no effect on any output: {listed(idle)}. If that is "
            "unexpected, check where they are used. --json has the effect of each.",
        )
    for name in idle if len(idle) <= MOST_IDLE else ():
        yield Caveat(
            "input_without_effect",
            f'Input "{name}" has no effect on any output. Check where {{{{{name}}}}} is used.',
        )
    used = command.placeholders() | {x.name for y in file.expressions.values() for x in y.operands}
    for name in (x for x in file.columns.settings if x not in used and file.columns.levels[x][1:]):
        yield Caveat(
            "input_without_effect",
            f'The setting "{name}" does not reach the simulator. Put {{{{{name}}}}} in a template '
            "or in the command.",
        )
