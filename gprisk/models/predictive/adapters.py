"""From what a user gives as `model` to the protocol. Each kind of model has a branch here."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.predictive.function import FunctionModel
from gprisk.models.predictive.lookahead import FieldLookahead
from gprisk.models.predictive.protocol import Lookahead, PredictiveModel
from gprisk.models.predictive.single_task import single_task_field
from gprisk.models.predictive.student import StudentModel
from gprisk.models.process.model import StudentProcess


def predictive_model(
    model: Any, noise: bool | None, names: Sequence[str], sample: Callable[[int], Tensor] | None
) -> PredictiveModel:
    """Return the model as `risk` sees it. `noise` says whether noise counts, or None to decide.

    A plain function takes `names` for its inputs, and is tried at a few points from `sample`.
    """
    if isinstance(model, StudentProcess):
        return StudentModel(model, model.likelihood.kind == "fitted" if noise is None else noise)
    if callable(model) and not isinstance(model, torch.nn.Module) and sample is not None:
        return FunctionModel(model, names, sample(len(names) + 2))
    raise InputError(
        f"model is a {type(model).__name__}. Give the result of gprisk.fit, or a cheap "
        "function of an array with a column for each of `inputs`."
    )


@torch.no_grad()
def lookaheads(model: Any) -> list[Lookahead]:
    """Return each output of the model as `acquisition` sees it."""
    field = model.field() if isinstance(model, StudentProcess) else single_task_field(model)
    if field.studies:
        raise InputError("model: it is a batch of studies. Choose runs for one at a time.")
    return [FieldLookahead(field.take(output)) for output in range(model.num_outputs)]
