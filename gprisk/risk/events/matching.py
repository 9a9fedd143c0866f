"""Matching a model's columns to the inputs and the settings: by name, and text by its label."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError, way_out
from gprisk.labels import Labels
from gprisk.models.predictive.protocol import PredictiveModel
from gprisk.numerics.frames import as_number


def model_inputs(
    model: PredictiveModel, roles: Mapping[str, str], settings: Sequence[str], held: Sequence[Any]
) -> list[str]:
    """Return the names of the model's inputs.

    A model that has none takes those of the laws, with or without the constants, and then those of
    the corners' settings.
    """
    if model.input_names is not None:
        return list(model.input_names)
    count = model.input_count - len(settings)
    if not roles and len(held) == count == 1:
        return [str(held[0]), *settings]
    for names in (list(roles), [name for name, role in roles.items() if role != "constant"]):
        if len(names) == count:
            return [*names, *settings]
    besides = f" and corners has {len(settings)} settings" if settings else ""
    raise InputError(
        f"inputs has {len(roles)} laws{besides}, and the model has {model.input_count} inputs. "
        "Give one law for each column of X, in the same order, or give input_names to fit."
    )


def columns_among(names: Sequence[str], places: Sequence[str]) -> list[int]:
    """Return where each of the model's inputs stands among the `places`."""
    for name in (name for name in names if name not in places):
        raise InputError(f'inputs has no law for the model\'s "{name}". {way_out(name, places)}')
    return [places.index(name) for name in names]


def check_settings(names: Sequence[str], settings: Mapping[str, Sequence[float]]) -> None:
    """Refuse a setting that differs among the corners, if the model knows nothing of it."""
    for name in (name for name, x in settings.items() if name not in names and len(set(x)) > 1):
        raise InputError(
            f'corners: the model has no input "{name}", so it cannot tell how that acts. Fit it '
            f"with that column, or leave the setting out. {way_out(name, names)}"
        )


def recodings(model: PredictiveModel, names: Sequence[str], labels: Labels) -> dict[int, Tensor]:
    """Return, for each of the model's text columns, its own code for each of these `labels`.

    A label that the model does not know gets a code that none of its runs has.
    """
    found = {}
    for column, name in enumerate(names):
        known = model.categories.get(column)
        if known and name not in labels:
            raise InputError(
                f'inputs: "{name}" is text in the model\'s runs, such as "{known[0]}", but is '
                "given as numbers. Give it its labels, as in gprisk.Choice([...])."
            )
        if name not in labels:
            continue
        own = Labels({name: known or ()})
        codes = [own.code(name, label) for label in labels[name]]
        if not known and model.runs is not None:
            codes = _numbers_or_places(name, labels[name], model.runs.X[..., column])
        if codes != list(range(len(codes))):
            found[column] = torch.tensor(codes, dtype=torch.float64, device=model.device)
    return found


def _numbers_or_places(name: str, labels: Sequence[str], runs: Tensor) -> list[float]:
    """Return the codes for a model without labels, whose runs may have read "0402" as a number."""
    places, seen = [float(at) for at in range(len(labels))], set(runs.unique().tolist())
    numbers = [x for x in map(as_number, labels) if x is not None]
    if len(numbers) < len(labels) or numbers == places:
        return places
    if not seen <= set(places):
        return numbers
    if seen <= set(numbers):
        raise InputError(
            f'inputs: the labels of "{name}" look like numbers, and the runs may hold those or '
            f'their places. Fit with categories={{"{name}": [...]}}, or give numbers.'
        )
    return places
