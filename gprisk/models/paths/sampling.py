"""`sample_paths`: posterior paths of one output, as functions."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.core.field import Field
from gprisk.models.entry.grouped import check_not_grouped
from gprisk.models.joint.coupling import coupled_outputs
from gprisk.models.paths.coupled import Donors
from gprisk.models.paths.drawing import LatentPaths
from gprisk.models.paths.switching import ResponsePaths
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.models.process.model import StudentProcess, copy_of
from gprisk.models.responses.pieces import Surface
from gprisk.numerics.arguments import MAX_PATHS, check_count, check_seed, find_column


def sample_paths(
    model: StudentProcess, count: int, *, output: int | str | None = None, seed: int = 0
) -> Callable[[Any], Tensor]:
    """Draw `count` posterior paths of one output's response, without its noise.

    Returns a differentiable function from `(m, D)` points to `(count, m)` values, which gives the
    same value at the same point on every call. With a kernel of your own the paths are exact,
    but have no gradient, and can be asked at 4,096 points in all. A path steps where the response
    jumps, and gives the probability of a flag that is random. The paths of coupled outputs are
    correlated if they have the same `count` and `seed`.
    """
    check_not_grouped(model)
    if not isinstance(model, StudentProcess):
        raise InputError(f"model is a {type(model).__name__}. Give the result of gprisk.fit.")
    if output is None and model.num_outputs > 1:
        raise InputError(f"output: the model has {model.num_outputs} outputs. Say which one.")
    at = find_column("output", output or 0, model.output_names, model.num_outputs)
    count, seed = check_count("count", count, most=MAX_PATHS), check_seed(seed)
    model = copy_of(model)  # later training must not change the paths
    paths: LatentPaths | ResponsePaths
    fields = single_fields(model) if model.coupling.numel() and not model.batch_shape else None
    if fields and fields[at] is not None and coupled_outputs(model.coupling)[at]:
        paths = Donors(fields, model.coupling[0], count, seed).paths(at)
    elif isinstance(model, PiecewiseProcess) and not model.batch_shape:
        paths = ResponsePaths(
            model.explained[0].responses[at], at, count, seed, model.train_X.device
        )
    else:
        paths = LatentPaths(model.field(), at, count, seed)
    model.requires_grad_(False)
    return lambda X: paths.in_units(model.points(X))


def single_fields(model: StudentProcess) -> list[Field | None]:
    """Return the field of each output of one study, or None for one that is not a bare surface."""
    if not isinstance(model, PiecewiseProcess):
        return [model.field().take(at) for at in range(model.num_outputs)]
    return [
        x.field if isinstance(x, Surface) and x.least is x.most is None else None
        for x in model.explained[0].responses
    ]
