"""Which checks of the leave-one-out residuals fail, and which outputs are worth a look."""

from itertools import compress
from typing import Any, NamedTuple

from gprisk.models.core.validation import inputs_and_scores
from gprisk.report.blocks.block import Block
from gprisk.report.wording import counted
from gprisk.study.commands.assess import Assessment

FALSE_ALARMS = 0.01
"""If the model is right, at most this share of studies has any check fail."""

MOST_OUTPUTS, MOST_INPUTS = 3, 3
PLAIN_SKEW = 0.3


class Residuals(NamedTuple):
    """The checks of one output's residuals."""

    output: str
    inputs: list[str]  # the strongest trend first
    uneven: dict[str, str]  # by input whose check fails: where the residuals are larger
    shape: str | None  # what is wrong with the tails, if their check fails
    p_value: float  # of the worse of the two checks


def records(result: Assessment) -> list[dict[str, Any]]:
    """Return each output's `size_trends`, by input, and its `tails`."""
    trends, tails = (
        {key: values.tolist() for key, values in part._asdict().items()}
        for part in (result.validation.size_trends, result.validation.tails)
    )
    return [
        {
            "size_trends": {
                name: {key: values[output][at] for key, values in trends.items()}
                for at, name in enumerate(result.study.file.column_names)
            },
            "tails": {key: values[output] for key, values in tails.items()},
        }
        for output in range(len(result.outputs))
    ]


def worst_first(result: Assessment) -> list[Residuals]:
    """Return the checks of all outputs, with those that fail first.

    Only an output with noise can fail. The errors of an exact simulator's model depend on each
    other, and are seldom normal, so the tests would often fail where the risk is right.
    """
    noisy, found = [x.risk.noise != "none" for x in result.outputs], []
    least, most = inputs_and_scores(result.validation)[0].aminmax(dim=0)
    varied = set(compress(result.study.file.column_names, (least < most).tolist()))
    level = FALSE_ALARMS / (2 * max(sum(noisy), 1))
    for output, record, is_noisy in zip(result.outputs, records(result), noisy, strict=True):
        trends, tails = record["size_trends"], record["tails"]
        chances = {name: len(trends) * x["p_value"] for name, x in trends.items()}
        inputs = sorted((x for x in chances if x in varied), key=chances.__getitem__)
        categories = output.model.get("categories", {})
        uneven = {
            x: f"at some levels of {x}" if x in categories else _where(x, trends[x])
            for x in inputs
            if is_noisy and chances[x] < level
        }
        shape = _shape(tails) if is_noisy and tails["p_value"] < level else None
        p_value = min(tails["p_value"], *chances.values())
        found.append(Residuals(output.name, inputs, uneven, shape, p_value))
    return sorted(found, key=lambda x: (not (x.uneven or x.shape), x.p_value))


def failures(result: Assessment) -> Block:
    """Say what the worst outputs' residuals show that the model does not. It is often nothing."""
    failing, lines = [x for x in worst_first(result) if x.uneven or x.shape], []
    for each in failing[:MOST_OUTPUTS]:
        places = ", and ".join([*each.uneven.values()][:MOST_INPUTS])
        faults = [f"are larger {places}"] if places else []
        faults += [each.shape] if each.shape else []
        lines.append(f"{each.output}: its errors {'; they '.join(faults)}.")
    if failing[MOST_OUTPUTS:]:
        lines.append(f"Checks fail for {counted(len(failing) - MOST_OUTPUTS, 'other output')} too.")
    title = "Left-out runs do not scatter as the model says, so the risk may be off:"
    return Block([title, *lines] if lines else [])


def _where(name: str, trend: dict[str, float]) -> str:
    # For an input of two levels, the two correlations are equal but for rounding.
    if abs(trend["rising"]) >= abs(trend["outward"]) - 1e-9:
        return f"at {'high' if trend['rising'] > 0 else 'low'} {name}"
    return f"{'at both ends' if trend['outward'] > 0 else 'in the middle'} of {name}"


def _shape(tails: dict[str, float]) -> str:
    shares = f"{tails['below']:.1%} lie below their 1% point, {tails['above']:.1%} above their 99%"
    # Heavy tails make the sample's skewness large by chance; skew itself gives a kurtosis near 2s².
    if abs(tails["skewness"]) < PLAIN_SKEW or tails["kurtosis"] > 1 + 3 * tails["skewness"] ** 2:
        return f"have heavy tails ({shares})"
    return f"are skewed {'upwards' if tails['skewness'] > 0 else 'downwards'} ({shares})"
