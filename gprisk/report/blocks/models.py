"""Each output's model: how well it predicts, what it is, and which levels it finds alike."""

from itertools import combinations
from typing import Any

from gprisk.models.core.validation import inputs_and_scores
from gprisk.report.blocks import specs
from gprisk.report.blocks.block import Block
from gprisk.report.units import quantity
from gprisk.report.wording import level_name
from gprisk.study.commands.assess import Assessment

MOST_LINES = 6


def accuracy(result: Assessment) -> Block:
    """Return how well each run is predicted from the others, and the size of the noise."""
    rows = [["Output", "left-out Q²", "in 90% band", "noise std"]]
    for output in specs.shown(result):
        # On a transformed scale, it is the std at a typical value.
        noise = quantity(output.model["noise_std"], result.study.file.unit_of(output.name), 2)
        noise = "none" if output.risk.noise == "none" else noise
        rows.append([output.name, f"{output.q2:.4f}", f"{output.coverage:.0%}", noise])
    checked = int((~inputs_and_scores(result.validation)[1].isnan()).any(-1).sum())
    runs = "Each run" if checked >= result.study.used else f"Each of {checked:,} checked runs"
    note = f"{runs} is predicted from the others. Q² is 1 at best, and the band should hold 90%."
    return Block([], rows, [note])


def structures(result: Assessment) -> Block:
    """Return the kernel and the transform of each output."""
    rows = [["Output", "kernel", "directions", "transform", "draws"]]
    for output in specs.shown(result):
        model = output.model
        power = model["transform"] and f"Box-Cox, λ = {model['transform']['power']:.2g}"
        directions = str(len(model["directions"]) or "axes")
        rows.append(
            [
                output.name,
                model["kernel"].replace("_", " "),
                directions,
                power or "none",
                str(model["draws"]),
            ]
        )
    return Block([], rows)


def likeness(result: Assessment) -> Block:
    """Say how alike the model finds the levels of each category, for the riskiest outputs."""
    outputs = sorted(specs.shown(result), key=lambda output: -output.risk.mean)
    lines = [
        f"{output.name}, by {name}: {_pairs(category)}."
        for output in outputs
        for name, category in output.model.get("categories", {}).items()
        if len(category["levels"]) > 1
    ]
    title = "The correlation between a category's levels. Near 1, runs at one tell of another:"
    return Block([title, *lines[:MOST_LINES]] if lines else [])


def _pairs(category: dict[str, Any]) -> str:
    """Name the most and the least alike pair of levels."""
    labels = [level_name(x) for x in category["levels"]]
    matrix = category["correlations"]
    pairs = sorted(combinations(range(len(labels)), 2), key=lambda x: -matrix[x[0]][x[1]])
    most, least = (
        f"{matrix[a][b]:z.2f} for {labels[a]} and {labels[b]}" for a, b in (pairs[0], pairs[-1])
    )
    if pairs[1:] and most.split()[0] == least.split()[0]:
        return f"{most.split()[0]} for every pair"
    return f"from {most} down to {least}" if pairs[1:] else most
