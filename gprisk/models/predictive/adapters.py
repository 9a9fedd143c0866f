"""From what a user gives as `model` to the protocol. Each kind of model has a branch here."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.joint.coupling import coupled_outputs
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.models.predictive.function import FunctionModel
from gprisk.models.predictive.lookahead import FieldLookahead, ResponseLookahead
from gprisk.models.predictive.piecewise import model_of
from gprisk.models.predictive.protocol import OutputLookahead, PredictiveModel
from gprisk.models.predictive.single_task import single_task_field
from gprisk.models.process.model import StudentProcess


def predictive_model(
    model: Any, noise: bool | None, names: Sequence[str], sample: Callable[[int], Tensor] | None
) -> PredictiveModel:
    """Return the model as `risk` sees it. `noise` says whether noise counts, or None to decide.

    A plain function takes `names` for its inputs, and is tried at a few points from `sample`.
    """
    if isinstance(model, StudentProcess):
        return model_of(model, model.likelihood.kind == "fitted" if noise is None else noise)
    if callable(model) and not isinstance(model, torch.nn.Module) and sample is not None:
        return FunctionModel(model, names, sample(len(names) + 2))
    raise InputError(
        f"model is a {type(model).__name__}. Give the result of gprisk.fit, or a cheap "
        "function of an array with a column for each of `inputs`."
    )


class Lookaheads:
    """The outputs of a model as `acquisition` sees them."""

    @torch.no_grad()
    def __init__(self, model: Any) -> None:
        field = model.field() if isinstance(model, StudentProcess) else single_task_field(model)
        if field.studies:
            raise InputError("model: it is a batch of studies. Choose runs for one at a time.")
        self.device, self.lacking = field.runs.device, dict[int, tuple[int, ...]]()
        self.outputs: list[OutputLookahead] = []
        coupling = (
            model.coupling if isinstance(model, StudentProcess) else field.runs.new_zeros(2, 0, 0)
        )
        self.correlation = coupling[0]  # of the outputs' errors; empty if they are independent
        self.coupled = set(coupled_outputs(coupling).nonzero()[:, 0].tolist())
        if not isinstance(model, PiecewiseProcess):
            self.outputs += [FieldLookahead(field.take(at)) for at in range(model.num_outputs)]
            return
        self._study = study = model.explained[0]
        self.lacking = lacking_outputs(study.gaps)
        for at, response in enumerate(study.responses):
            absence = study.absence((at,)) if at in self.lacking else None
            self.outputs.append(ResponseLookahead(response, absence))

    def absence(self, outputs: tuple[int, ...]) -> OutputLookahead:
        """Return the flag that any of these outputs, which are all `lacking`, has no value."""
        return ResponseLookahead(self._study.absence(outputs))


def lacking_outputs(gaps: Tensor) -> dict[int, tuple[int, ...]]:
    """Map each output with `gaps`, `... x n x outputs`, to the runs that lack its value."""
    gaps = gaps.flatten(0, -2)
    outputs = gaps.any(0).nonzero()[:, 0].tolist()
    return {at: tuple(gaps[:, at].nonzero()[:, 0].tolist()) for at in outputs}
