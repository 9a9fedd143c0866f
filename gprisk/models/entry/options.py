"""The options of `fit` that may differ among the outputs, checked and put in their order."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError, check_choice
from gprisk.models.discovery.noisy import Ends
from gprisk.models.search.choices import OPTIONS
from gprisk.numerics.arguments import as_tensor, find_column

NOISES = ("auto", "constant", "varying")

Names = Sequence[str] | None


def responses_of(response: Any, names: Names, outputs: int) -> tuple[str, ...]:
    """Return each output's choice of `response`."""
    chosen = _by_output("response", response, names, outputs)
    for each in chosen:
        check_choice("response", each, OPTIONS["response"])
    return chosen


def noises_of(noise: Any, names: Names, Y: Tensor) -> tuple[tuple[str, ...], Tensor | None]:
    """Return each output's choice of `noise` if it is fitted, or else its variances, like Y."""
    if not isinstance(noise, str | Mapping):
        return (), _known_variances(noise, Y)
    chosen = _by_output("noise", noise, names, Y.shape[-1])
    if not any(isinstance(each, str) for each in chosen):
        columns = zip(chosen, Y.split(1, -1), strict=True)
        return (), torch.cat([_known_variances(each, y) for each, y in columns], -1)
    if not all(isinstance(each, str) for each in chosen):
        raise InputError(
            "noise is known for some outputs, and to be fitted for others. Give it for all or for "
            "none, or fit two models."
        )
    for each in chosen:
        check_choice("noise", each, NOISES)
    return chosen, None


def censors_of(censor: Any, names: Names, Y: Tensor) -> tuple[str | Ends | None, ...]:
    """Return each output's choice of `censor`."""
    chosen = list(map(_ends, _by_output("censor", censor, names, Y.shape[-1])))
    for output, ends in enumerate(chosen):
        if not isinstance(ends, tuple):
            continue
        y, (floor, ceiling) = Y[..., output], (math.nan if end is None else end for end in ends)
        if (~(y.isnan() | (y <= floor) | (y >= ceiling))).sum(-1).min() >= 2:
            continue
        if ((y < floor) | (y > ceiling)).any():
            raise InputError(
                f"censor is {ends}, and output {names[output] if names else output} has fewer "
                "than two runs between those ends. Check them, and their units."
            )
        chosen[output] = None  # nearly all the runs lie on an end, so they show no signal yet
    return tuple(chosen)


def values_within_ends(censor: Any, names: Sequence[str], runs: int) -> Tensor:
    """Return made-up outputs, `runs x outputs`, which no floor or ceiling of `censor` cuts off.

    They are positive where they can be, for a transform that needs that.
    """
    columns = []
    for ends in map(_ends, _by_output("censor", censor, names, len(names))):
        floor, ceiling = ends if isinstance(ends, tuple) else (None, None)
        low = max(floor or 0.0, 0.0)
        high = 2 * low + 1 if ceiling is None else ceiling
        if high <= low:
            low = 2 * high - 1 if floor is None else floor
        columns.append(torch.linspace(low, high, runs + 2, dtype=torch.float64)[1:-1])
    return torch.stack(columns, -1)


def _by_output(name: str, value: Any, names: Names, outputs: int) -> tuple[Any, ...]:
    """Return the value for each output. Those that a mapping leaves out get "auto"."""
    if not isinstance(value, Mapping):
        return (value,) * outputs
    chosen = {find_column(name, key, names, outputs): each for key, each in value.items()}
    return tuple(chosen.get(output, "auto") for output in range(outputs))


def _ends(censor: Any) -> str | Ends | None:
    if censor is None or (isinstance(censor, str) and censor == "auto"):
        return censor
    try:
        floor, ceiling = (None if end is None or math.isinf(end) else float(end) for end in censor)
        is_sound = (-math.inf if floor is None else floor) < (
            math.inf if ceiling is None else ceiling
        )
    except (TypeError, ValueError):
        is_sound = False
    if not is_sound:
        raise InputError(
            f'censor is {censor!r}. Give "auto", None, or (floor, ceiling) with None for an open '
            "end, as in (0.5, None)."
        )
    return None if floor is ceiling is None else (floor, ceiling)


def _known_variances(noise: Any, Y: Tensor) -> Tensor:
    """Turn known standard deviations into variances shaped like Y."""
    std = as_tensor(noise, "noise", device=Y.device)
    runs, outputs = Y.shape[-2:]
    if std.numel() == Y.numel() and std.shape[:1] == Y.shape[:1]:  # no value needs no noise
        std = std.masked_fill(std.isnan() & Y.isnan().reshape(std.shape), 0)
    if not (std.isfinite() & (std >= 0)).all():
        raise InputError(
            'noise has a negative or missing standard deviation. Give 0 or more, or "auto".'
        )
    if std.shape == (runs,) and runs == outputs:
        raise InputError(
            f"noise has {runs} values, which could be for the runs or for the outputs. "
            f"Give it the shape ({runs}, 1) or (1, {runs})."
        )
    try:
        return (std[:, None] if std.shape == (runs,) else std).expand_as(Y).square()
    except RuntimeError:
        raise InputError(
            f"noise has the shape {tuple(std.shape)}. Give one standard deviation, one for each "
            f"of the {outputs} outputs, one for each of the {runs} runs, or an array like Y."
        ) from None
