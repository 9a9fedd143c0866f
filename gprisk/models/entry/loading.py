"""`load`: opening a saved model.

A model with responses in pieces has "pieces" in its header: the `root` and the `objects` of
`codec.py`, and the header of each process among the leaves. Leaf k is the array "pieces/k", or a
process whose arrays begin with "pieces/k/". "pieces/check" holds `PiecewiseProcess.check`.
"""

from functools import cache, partial
from os import PathLike
from pathlib import Path
from typing import Any

import torch
from gpytorch.kernels import Kernel

from gprisk.errors import InputError
from gprisk.models.entry.grouped import GroupedProcess, loaded_groups
from gprisk.models.piecewise.codec import decode
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.models.process.model import StudentProcess
from gprisk.models.process.storage import damaged, read, unpacked
from gprisk.numerics.devices import find_device


def load(
    path: str | PathLike[str],
    *,
    kernel: Kernel | None = None,
    trend: Any = None,
    input_transform: Any = None,
    outcome_transform: Any = None,
    device: torch.device | str | None = None,
) -> StudentProcess | Any:
    """Open a saved model. The file holds no code, so hand back any part that was your own.

    A kernel or a transform is handed back newly built: the file has its parameters.
    """
    target = find_device(device)
    own_parts = {
        "kernel": kernel,
        "trend": trend,
        "input_transform": input_transform,
        "outcome_transform": outcome_transform,
    }
    header, tensors = read(Path(path))
    if "groups" in header:
        return _groups(path, header["groups"], tensors, partial(load, device=target, **own_parts))
    model = unpacked(StudentProcess, path, header, tensors, own_parts)

    @cache
    def leaf(at: int) -> Any:
        name, own_header = f"pieces/{at}", header["pieces"]["processes"].get(str(at))
        if own_header is None:
            return tensors[name]
        own = {key.removeprefix(f"{name}/"): x for key, x in tensors.items() if f"{name}/" in key}
        return unpacked(StudentProcess, path, own_header, own, own_parts)

    if "pieces" in header:
        try:
            explained, options = decode(header["pieces"]["root"], header["pieces"]["objects"], leaf)
            model = PiecewiseProcess.over(model, dict(explained), options)
            assert isinstance(model, PiecewiseProcess)
            torch.testing.assert_close(
                model.check(), tensors["pieces/check"], rtol=1e-3, atol=1e-3, equal_nan=True
            )
        except InputError:
            raise
        except (
            KeyError,
            IndexError,
            TypeError,
            ValueError,
            RuntimeError,
            AttributeError,
            AssertionError,
        ):
            raise damaged(path) from None
    return model if target is None else model.to(target)


def _groups(path: str | PathLike[str], *saved: Any) -> GroupedProcess:
    try:
        return loaded_groups(*saved)
    except InputError as error:
        raise InputError(f"{path}, {error}") from None
    except (KeyError, TypeError):
        raise damaged(path) from None
