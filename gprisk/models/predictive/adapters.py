"""From what a user gives as `model` to the protocol. Each kind of model has a branch here."""

from functools import partial
from typing import Any

import torch
from botorch.models.model import Model, ModelList
from torch import Tensor

from gprisk.errors import InputError
from gprisk.models.bridges.perturbations import unperturbed
from gprisk.models.bridges.subsets import OutputSubset
from gprisk.models.entry.grouped import GroupedProcess
from gprisk.models.joint.coupling import coupled_outputs
from gprisk.models.piecewise.model import PiecewiseProcess
from gprisk.models.predictive.foreign.calling import Places, PredictCall, has_forward, tried
from gprisk.models.predictive.foreign.composite import OutputList
from gprisk.models.predictive.foreign.ensemble import EnsembleModel
from gprisk.models.predictive.foreign.fronted import Fronted, aligned
from gprisk.models.predictive.foreign.recognising import TRIAL, of_botorch, of_estimator, of_module
from gprisk.models.predictive.function import FunctionModel, on_an_array
from gprisk.models.predictive.lookahead import FieldLookahead, ResponseLookahead
from gprisk.models.predictive.piecewise import model_of
from gprisk.models.predictive.protocol import OutputLookahead, PredictiveModel
from gprisk.models.predictive.single_task import single_task_field
from gprisk.models.process.model import StudentProcess


def predictive_model(model: Any, noise: bool | None, places: Places) -> PredictiveModel:
    """Return the model as `risk` sees it. `noise` says whether noise counts, or None to decide."""
    of_member = partial(predictive_model, noise=noise, places=places)
    if isinstance(model, GroupedProcess):
        raise InputError("model: this takes one study. Choose a group with model[label].")
    if isinstance(model, StudentProcess):
        counts_noise = model.likelihood.kind == "fitted" if noise is None else noise
        return model_of(unperturbed(model), counts_noise)
    if isinstance(model, list | tuple | torch.nn.ModuleList) and not has_forward(model):
        if not len(model):
            raise InputError("model is an empty list. Give the members of an ensemble.")
        return EnsembleModel(aligned([*map(of_member, model)], places))
    if isinstance(model, ModelList):
        return OutputList(aligned([*map(of_member, model.models)], places))
    if isinstance(model, OutputSubset):
        return OutputList([of_member(model.whole)], model.chosen)
    if isinstance(model, Model):
        return of_botorch(unperturbed(model), noise, places)
    if isinstance(model, torch.nn.Module):
        return of_module(model, noise, places)
    if callable(getattr(model, "predict", None)):
        call = PredictCall(model, places.labels)
        if _is_our_estimator(call.steps[-1]):
            return _of_our_estimator(call, noise, places)
        return of_estimator(model, noise, places)
    if callable(model):
        trial = places.trial(len(places.names) + 2)
        return FunctionModel(partial(on_an_array, model), places.names, trial)
    raise InputError(
        f"model is a {type(model).__name__}. Give the result of gprisk.fit, a BoTorch model, a "
        "torch module, an object with `predict`, a cheap function of an array with a column for "
        "each of `inputs`, or a list of those as an ensemble."
    )


def _is_our_estimator(model: Any) -> bool:
    """Whether it is a fitted `StudentRegressor`, whose module may be impossible to import."""
    home = getattr(getattr(model, "predict", None), "__module__", None)
    return home == "gprisk.sklearn" and hasattr(model, "model_")


def _of_our_estimator(call: PredictCall, noise: bool | None, places: Places) -> PredictiveModel:
    """Return its Student process, with its noise and its tails, behind any steps of a pipeline."""
    *first, last = call.steps
    inner = predictive_model(last.model_, noise, places)
    if not first:
        return inner
    front, trial = partial(_features, call, last.model_), places.trial(TRIAL, call.names)
    tried(call.estimator, partial(front, trial), trial)
    return OutputList([Fronted(inner, front, call.names or places.names)])


def _features(call: PredictCall, process: StudentProcess, points: Tensor) -> Tensor:
    return process.in_codes(call.features(points))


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
