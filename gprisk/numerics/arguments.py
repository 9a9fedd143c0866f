"""Turning what a caller hands over into checked numbers and float64 tensors."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gprisk.errors import InputError, way_out

MAX_PATHS = 100_000
"""The most posterior paths that any function takes."""


def column_names(data: Any) -> tuple[str, ...] | None:
    """Return the names of a data frame's or a mapping's columns, or None when it has none."""
    if isinstance(data, Mapping):
        labels = list(data)
    elif hasattr(data, "columns"):
        labels = list(data.columns)
    else:
        labels = [getattr(data, "name", None)]  # a pandas Series
    return tuple(labels) if all(isinstance(label, str) for label in labels) else None


def as_tensor(
    data: Any,
    argument: str,
    *,
    names: Sequence[str] | None = None,
    device: torch.device | None = None,
) -> Tensor:
    """Return `data` as a float64 tensor. Named columns are picked and ordered by `names`."""
    if isinstance(data, Tensor) and not data.is_complex():
        return data.to(device=device, dtype=torch.float64)
    held = column_names(data)
    try:
        if held is not None and (isinstance(data, Mapping) or hasattr(data, "columns")):
            for name in names or ():
                if name not in held:
                    raise InputError(f'{argument} has no column "{name}". {way_out(name, held)}')
            data = np.stack([_column(data[name]) for name in names or held], -1)
        if np.iscomplexobj(data):
            raise TypeError("complex numbers")
        return torch.tensor(np.array(_column(data), dtype=np.float64), device=device)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{argument} is not a rectangular array of real numbers ({error}). "
            "Give a tensor, a NumPy array, a list of rows or a data frame."
        ) from None


def _column(data: Any) -> Any:
    """Return a pandas column whose type has a missing value of its own with NaN in its place."""
    if hasattr(getattr(data, "dtype", None), "na_value"):
        return data.to_numpy(dtype=np.float64, na_value=np.nan)
    return data


def check_count(argument: str, value: Any, *, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int, if it is a whole number from `least` to `most`."""
    whole = isinstance(value, numbers.Real) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{argument} is {value!r}. Give a whole number of at least {least}.")
    if most is not None and value > most:
        raise InputError(f"{argument} is {int(value):,}, above the limit of {most:,}. Give less.")
    return int(value)


def check_seed(seed: Any) -> int:
    """Return `seed` as an int that every generator accepts."""
    return check_count("seed", seed, least=0, most=2**63 - 1)


def check_level(argument: str, value: Any) -> float:
    """Return `value` as a float, if it lies strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise InputError(f"{argument} is {value!r}. Give a number between 0 and 1, such as 0.9.")
    return float(value)


def find_column(argument: str, key: Any, names: Sequence[str] | None, count: int) -> int:
    """Return the position of the input or output that `key` names, by its index or its name."""
    if isinstance(key, str):
        if names is None:
            raise InputError(
                f'{argument}: "{key}" is a name, but the model has none. '
                "Use an index, or give the names to fit."
            )
        if key not in names:
            raise InputError(f'{argument}: there is no "{key}". {way_out(key, names)}')
        return list(names).index(key)
    if isinstance(key, bool) or not isinstance(key, numbers.Integral) or not 0 <= int(key) < count:
        raise InputError(f"{argument} is {key!r}. Give a name, or an index from 0 to {count - 1}.")
    return int(key)
