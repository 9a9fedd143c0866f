"""Trying a simulator before the budget is spent."""

from collections.abc import Callable
from dataclasses import dataclass

from gprisk.caveats import Caveat
from gprisk.study.campaign.entries import Outcome
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.study_file import StudyFile
from gprisk.study.simulator.command import Command

MOST_NOISY = 6
"""More noisy outputs than this share one warning."""


@dataclass(frozen=True)
class Check:
    """What `gprisk check` found: the outputs at the inputs' medians, and each input's effect.

    `effects` holds each output's change when an input moves from its median to its 84% point.
    """

    nominal: dict[str, float]
    effects: dict[str, dict[str, float]]
    faults: list[str]  # runs that failed
    warnings: list[Caveat]


def check_simulator(
    file: StudyFile,
    command: Command,
    progress: Callable[[int, int], None] | None,
) -> Check:
    """Run the nominal point twice, and move each input once."""
    middle, moved = joint_law(file).quantiles_at([0, 1]).tolist()
    points = [middle, middle, *([*middle[:at], x, *middle[at + 1 :]] for at, x in enumerate(moved))]
    outcomes: list[Outcome] = [command.run(middle, "check")]
    if outcomes[0].message:
        return Check({}, {}, [f"The nominal run failed: {outcomes[0].message}"], [])
    with command.threads(file.jobs) as executor:
        for outcome in executor.map(command.run, points[1:], ["check"] * len(points)):
            outcomes.append(outcome)
            if progress is not None:
                progress(len(outcomes), len(points))
    labels = [
        "The second nominal run",
        *(f'The run that moves "{name}"' for name in file.input_names),
    ]
    faults = [
        f"{label} failed: {end.message}"
        for label, end in zip(labels, outcomes[1:], strict=True)
        if end.message
    ]
    nominal = {name: outcomes[0].outputs[name] for name in file.output_names}
    repeat, *changes = (
        {name: end.outputs[name] - y for name, y in nominal.items()} for end in outcomes[1:]
    )
    effects = dict(zip(file.input_names, changes, strict=True))
    gaps = {name: abs(gap) for name, gap in repeat.items() if abs(gap) > 0}
    places = [f'{gap:.3g} in "{name}"' for name, gap in gaps.items()]
    if len(places) > MOST_NOISY:
        places = [f"{places[0]}, and in {len(places) - 1} other outputs too"]
    warnings = [
        Caveat(
            "noisy_simulator",
            f"The simulator is noisy: two identical runs differ by {place}. "
            "Fix its random seed, unless that noise is real.",
        )
        for place in places
    ]
    warnings += [
        Caveat(
            "input_without_effect",
            f'Input "{name}" has no effect on any output. Check where {{{{{name}}}}} is used.',
        )
        for name, change in effects.items()
        if not any(change.values())
    ]
    return Check(nominal, effects, faults, warnings)
