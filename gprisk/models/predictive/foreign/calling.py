"""Calling a user's torch module, or an object's `predict`, with the points in its own form."""

import inspect
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from importlib import import_module
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import gpytorch
import numpy as np
import torch
from torch import Tensor
from torch.nn import Module

from gprisk.errors import InputError, way_out
from gprisk.labels import Labels
from gprisk.numerics.arguments import as_tensor
from gprisk.numerics.devices import HOST, LONGEST_REASON, tile_size

T = TypeVar("T")

LEAST_ROWS = 64


class Places(NamedTuple):
    """The columns that the user has described, which a model without names takes in this order."""

    names: Sequence[str]
    labels: Labels
    sample: Callable[[int], Tensor] | None  # draws so many points; None if no input has a law

    def trial(self, count: int, names: Sequence[str] | None = None) -> Tensor:
        """Return `count` points, with all the columns or with those of these `names`."""
        if self.sample is None:
            raise InputError(
                "inputs is empty, and this model does not say what it takes. Give a law for each "
                "of its inputs, even one that is held."
            )
        for name in (name for name in names or () if name not in self.names):
            raise InputError(
                f'inputs has no law for the model\'s "{name}". {way_out(name, self.names)}'
            )
        points = self.sample(count)
        return points if names is None else points[:, [self.names.index(x) for x in names]]


def tried(model: Any, work: Callable[[], T], trial: Tensor) -> T:
    """Return `work()`, a model's first evaluation, and explain it if that fails."""
    try:
        with torch.no_grad():
            return work()
    except InputError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:LONGEST_REASON]
        raise InputError(
            f"model: the {type(model).__name__} could not be evaluated at {len(trial)} points of "
            f'{trial.shape[-1]} inputs. It raised {type(error).__name__}: "{reason}". Check that '
            "it is fitted, and that `inputs` has a law for each of its columns, in their order."
        ) from error


def placement(module: Module) -> tuple[torch.device, torch.dtype]:
    """Return the device and the type of a module's first floating-point tensor, if it has any."""
    loose = (x for part in module.modules() for x in vars(part).values() if isinstance(x, Tensor))
    for tensor in chain(module.parameters(), module.buffers(), loose):
        if tensor.is_floating_point():
            return tensor.device, tensor.dtype
    return HOST, torch.float64


def has_forward(model: Any) -> bool:
    """Whether it has a `forward` of its own."""
    forward = getattr(model, "forward", None)
    return forward is not None and getattr(forward, "__func__", None) is not Module.forward


@contextmanager
def evaluating(module: Module) -> Iterator[None]:
    """Switch off dropout and gradients, and afterwards leave a network in the mode that it had.

    GPyTorch's models stay in eval mode, as after `posterior`, since a switch empties their caches.
    """
    parts = list(module.modules())
    modes = [part.training for part in parts]
    if any(modes):
        with suppress(NotImplementedError):  # an exported program has no modes
            module.eval()
    try:
        with torch.no_grad():
            yield
    finally:
        if not any(isinstance(part, gpytorch.Module) for part in parts):
            for part, mode in zip(parts, modes, strict=True):
                part.training = mode


class ModuleCall:
    """A torch module as a function of float64 points. It keeps its own device and precision."""

    def __init__(self, module: Module) -> None:
        self.module, (self.device, self.dtype) = module, placement(module)
        self.width = max((max(x.shape, default=1) for x in module.parameters()), default=1)

    def whole(self, points: Tensor) -> Any:
        """Return whatever the module gives for these points."""
        module = self.module
        call: Any = module if has_forward(module) else getattr(module, "predict", module)
        with evaluating(self.module):
            return call(points.to(self.device, self.dtype, copy=True).contiguous())

    def __call__(self, points: Tensor) -> Tensor:
        """Return its values at `m x D` points, in blocks whose widest layer fills a few tiles."""
        rows = max(8 * tile_size(self.device) // self.width, LEAST_ROWS)
        return torch.cat(
            [
                unsqueezed(as_tensor(self.whole(part), "the module's value"), len(part))
                for part in points.split(rows)
            ]
        )


def unsqueezed(values: Tensor, points: int) -> Tensor:
    """Give the values at one point their row back, which a module's `squeeze()` takes away."""
    return values[None] if points == 1 and values.shape[:1] != (1,) else values


@dataclass(frozen=True)
class PredictCall:
    """An object's `predict` as a function of points. It gets a NumPy array.

    An estimator that was fitted to a data frame gets one instead, with any text as its labels.
    """

    estimator: Any
    labels: Labels

    @property
    def steps(self) -> list[Any]:
        """What `predict` goes through: a pipeline's steps, or a search's best estimator."""
        return _steps(self.estimator)

    @property
    def names(self) -> list[str] | None:
        names = getattr(self.estimator, "feature_names_in_", None)
        return None if names is None else list(map(str, names))

    def takes(self, option: str) -> bool:
        """Whether the last step's `predict` has this argument."""
        try:
            return option in inspect.signature(self.steps[-1].predict).parameters
        except (AttributeError, TypeError, ValueError):
            return False

    def __call__(self, points: Tensor, **options: Any) -> Any:
        if not options:
            return self.estimator.predict(self._table(points))
        return self.steps[-1].predict(self.features(points), **options)

    def features(self, points: Tensor) -> Any:
        """Return what the last step gets for `m x D` points."""
        table = self._table(points)
        for step in self.steps[:-1]:
            table = step.transform(table)
        return table

    def _table(self, points: Tensor) -> Any:
        rows, names = points.cpu().numpy().copy(), self.names
        if names is None:
            return rows
        columns = dict(zip(names, rows.T, strict=True))
        for name in self.labels.keys() & columns.keys():
            columns[name] = np.array(self.labels[name], object)[columns[name].round().astype(int)]
        return import_module("pandas").DataFrame(columns)


def _steps(estimator: Any) -> list[Any]:
    if hasattr(estimator, "best_estimator_"):
        return _steps(estimator.best_estimator_)
    if not hasattr(estimator, "named_steps"):
        return [estimator]
    *first, last = (step for _, step in estimator.steps)
    # A step may be None or "passthrough", or a resampler, which acts only in training.
    return [*(step for step in first if hasattr(step, "transform")), *_steps(last)]
