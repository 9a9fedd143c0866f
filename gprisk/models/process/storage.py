"""Saving and loading a model. The file is a NumPy archive of plain arrays and one JSON text.

It holds "header"; the runs "X", "Y" and perhaps "Yvar"; each entry of the state dictionary under
"state/"; and "check", a few predictions that the loaded model must repeat. Version 2 adds kinks and
blind terms to the state, and responses in pieces: see `entry/loading.py`. Version 3 adds the
coupling of the outputs, logarithms of inputs, and pieces with scatter. Version 4 adds categories,
with their levels and labels, to the header. Version 5 adds the minor inputs to the kernel's state,
and the local processes of a large table to the pieces.
"""

import io
import json
import zipfile
import zlib
from dataclasses import asdict
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.models.transforms import Normalize, Standardize

from gprisk.atomic import write_atomically
from gprisk.errors import InputError
from gprisk.models.categories.indicators import Categories
from gprisk.models.process.kernels import RadialKernel, StandardisedKernel
from gprisk.models.process.state import Process, ProcessState
from gprisk.models.scatter.logarithms import LogInputs
from gprisk.models.search.choices import Choices

FORMAT, VERSION = "gprisk model", 5
MAX_BYTES = 2**32
CHECK_POINTS = 5


def packed(model: ProcessState) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """Return the model's header and its named tensors."""
    kernel = model.covar_module
    header = {
        "input_names": model.input_names,
        "output_names": model.output_names,
        "flat": model._flat,
        "field": model._field_name,
        "choices": asdict(model._choices),
        "trend": model.trend.choice,
        "categories": asdict(model.categories),
        "kernel": {RadialKernel: "built-in", StandardisedKernel: "fitted"}.get(
            type(kernel), "given"
        ),
        "input_transform": _transform_entry(getattr(model, "input_transform", None)),
        "outcome_transform": _transform_entry(getattr(model, "outcome_transform", None)),
    }
    tensors = {
        "X": model.train_X,
        "Y": model.train_Y,
        "Yvar": model.train_Yvar,
        "check": _check(model),
    }
    tensors |= {f"state/{name}": value for name, value in model.state_dict().items()}
    return header, {name: tensor for name, tensor in tensors.items() if tensor is not None}


def write(path: str | PathLike[str], header: dict[str, Any], tensors: dict[str, Any]) -> None:
    """Write a file in the format that this module's docstring describes."""
    header = {"format": FORMAT, "version": VERSION} | header
    arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    content = io.BytesIO()
    np.savez(content, allow_pickle=False, header=np.array(json.dumps(header)), **arrays)
    write_atomically(Path(path), content.getvalue())


def unpacked(
    cls: type[Process],
    path: str | PathLike[str],
    header: dict[str, Any],
    tensors: dict[str, torch.Tensor],
    given: dict[str, Any],
) -> Process:
    """Undo `packed`. `given` has the parts that were the user's own, or else None."""
    try:
        model = _rebuild(cls, path, header, tensors, given)
        same = torch.allclose(_check(model), tensors["check"], rtol=1e-3, atol=1e-3, equal_nan=True)
    except _Missing as error:
        raise InputError(str(error)) from None
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError, AttributeError):
        same = False
    if not same:
        handed = [name for name, part in given.items() if part is not None]
        if handed:
            raise InputError(
                f"{path}: with this {' and '.join(handed)}, the model does not predict what it did "
                "when saved. Hand back the same, built in the same way."
            )
        raise damaged(path)
    return model


def damaged(path: str | PathLike[str]) -> InputError:
    return InputError(f"{path}: the saved model is damaged. Restore it, or fit it again.")


class _Missing(Exception):
    """A kernel, trend or transform of the user's own was not passed to `load`."""


def _rebuild(
    cls: type[Process],
    path: Any,
    header: dict[str, Any],
    tensors: dict[str, torch.Tensor],
    given: dict[str, Any],
) -> Process:
    def own(name: str) -> Any:
        if given[name] is None:
            raise _Missing(
                f"{path}: the model has your own {name}. Hand it back: load(path, {name}=...)."
            )
        return given[name]

    X, Y = tensors["X"], tensors["Y"]
    state = {name[6:]: value for name, value in tensors.items() if name.startswith("state/")}
    kernel = None if header["kernel"] == "built-in" else own("kernel")
    if header["kernel"] == "fitted":
        kernel = StandardisedKernel(kernel, X, Y.shape[-1])
    stock = {
        "Normalize": lambda: Normalize(X.shape[-1], batch_shape=X.shape[:-2]),
        "LogInputs": lambda: LogInputs(state["input_transform.knees"]),
        "Standardize": lambda: Standardize(Y.shape[-1], batch_shape=Y.shape[:-2]),
    }
    transforms = {
        name: stock[header[name]]() if header[name] in stock else own(name)
        for name in ("input_transform", "outcome_transform")
        if header[name] is not None
    }
    trend = own("trend") if header["trend"] is None else header["trend"]
    parts = {"covar_module": kernel, "trend": trend, **transforms}
    categories = Categories.from_record(header.get("categories"))
    model = cls(X, Y, tensors.get("Yvar"), cat_dims=categories, **parts)
    model.input_names, model.output_names = (
        header[names] and tuple(header[names]) for names in ("input_names", "output_names")
    )
    model._flat, model._field_name = header["flat"], header["field"]
    model._choices = Choices(**header["choices"])
    if kernel is None:  # a prior that the user registered is not rebuilt, and predicts nothing
        state = {
            name: value
            for name, value in state.items()
            if name in model.state_dict() or "_transform." in name or name.startswith("blind.")
        }
    model.load_state_dict(state)
    return model.eval()


def _transform_entry(transform: Any) -> str | None:
    """Name a transform that can be rebuilt from its state alone; call any other "given"."""
    if type(transform) in (Standardize, LogInputs):
        return type(transform).__name__
    if type(transform) is Normalize and not hasattr(transform, "indices") and not transform.reverse:
        return (
            "Normalize" if transform.transform_on_train and transform.transform_on_eval else "given"
        )
    return None if transform is None else "given"


def check_points(runs: torch.Tensor) -> torch.Tensor:
    """Return the points, between the first few `... x n x D` runs, at which a file is checked."""
    first = runs[..., :CHECK_POINTS, :]
    return 0.7 * first + 0.3 * first.roll(1, -2)


def _check(model: ProcessState) -> torch.Tensor:
    """Return latent locations and scales at the `check_points`."""
    with torch.no_grad():
        field = model._field()
        location, unit_variance = field.moments(check_points(field.runs))
        # The check of version 1 takes the stored σ² for every output, once any has known noise.
        variance = field.variance if field.given_variance is None else field.given_variance
        scale = (unit_variance * variance[..., None]).sqrt()
        return torch.stack(torch.broadcast_tensors(location, scale))


def read(path: Path) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """Return the header and the named tensors of a file."""
    not_a_model = InputError(
        f"{path}: it is not a gprisk model, or is damaged. Name a file from model.save."
    )
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_BYTES:
                raise not_a_model
        with np.load(path, allow_pickle=False) as arrays:
            header = json.loads(str(arrays["header"]))
            if header["format"] != FORMAT:
                raise not_a_model
            if header["version"] > VERSION:
                raise InputError(
                    f"{path}: it has format version {header['version']}, and this gprisk reads up "
                    f"to {VERSION}. Upgrade gprisk to open this newer file."
                )
            return header, {
                name: torch.from_numpy(arrays[name]) for name in arrays if name != "header"
            }
    except InputError:
        raise
    except (FileNotFoundError, PermissionError, IsADirectoryError) as error:
        raise InputError(f"{path}: it cannot be read ({error.strerror}). Check the path.") from None
    except (
        *(zipfile.BadZipFile, zlib.error, OSError, EOFError, MemoryError),
        *(KeyError, TypeError, ValueError, RuntimeError, SyntaxError),
    ):
        raise not_a_model from None
