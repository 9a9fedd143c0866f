"""From one foreign model to its `PredictiveModel`, by what it gives at a few trial points."""

from contextlib import suppress
from functools import partial
from typing import Any

import torch
from botorch.models import MultiTaskGP
from botorch.posteriors.ensemble import EnsemblePosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.models import ExactGP
from torch import Tensor
from torch.distributions import Distribution, Independent, Normal

from gprisk.errors import InputError
from gprisk.models.predictive.foreign.anchored import ANCHORS
from gprisk.models.predictive.foreign.calling import (
    ModuleCall,
    Places,
    PredictCall,
    evaluating,
    placement,
    tried,
)
from gprisk.models.predictive.foreign.ensemble import EnsembleModel
from gprisk.models.predictive.foreign.normal import NormalModel
from gprisk.models.predictive.foreign.sources import EstimatorSource, ModuleSource, PosteriorSource
from gprisk.models.predictive.function import FunctionModel
from gprisk.models.predictive.protocol import PredictiveModel, Runs
from gprisk.numerics.devices import tile_size
from gprisk.numerics.random_stream import RandomStream

TRIAL = 37
"""A model is first tried at so many points. It is a number that no other axis is likely to have."""

USUAL_RUNS = 256
"""Blocks are sized for so many runs, if a model does not show its own."""


def of_estimator(estimator: Any, noise: bool | None, places: Places) -> PredictiveModel:
    """Return the model of an object with `predict`."""
    call = PredictCall(estimator, places.labels)
    names, trial = call.names or places.names, places.trial(TRIAL, call.names)
    if call.takes("return_std"):
        make = partial(NormalModel, EstimatorSource(call), trial, names, None, noise)
        return tried(estimator, make, trial)
    return tried(estimator, partial(FunctionModel, call, names, trial, is_surrogate=True), trial)


def of_module(module: torch.nn.Module, noise: bool | None, places: Places) -> PredictiveModel:
    """Return the model of a torch module, which gives values or a normal distribution."""
    call, runs = ModuleCall(module), _runs(module)
    anchors = _anchors(runs, places, call.device)
    trial = anchors[:TRIAL]
    first = tried(module, partial(call.whole, trial), trial)
    law = first.base_dist if isinstance(first, Independent) else first
    if isinstance(law, Normal | MultivariateNormal):
        source = ModuleSource(call, USUAL_RUNS if runs is None else len(runs.X))
        return tried(module, partial(NormalModel, source, anchors, None, runs, noise), anchors)
    if isinstance(first, Distribution | tuple | list | dict):
        raise InputError(
            f"model: the {type(module).__name__} returns a {type(first).__name__}. Wrap it so that "
            "it returns a tensor with a row for each point, or a torch.distributions.Normal."
        )
    make = partial(FunctionModel, call, places.names, trial, is_surrogate=True)
    return tried(module, make, trial)


def of_botorch(model: Any, noise: bool | None, places: Places) -> PredictiveModel:
    """Return the model of anything with BoTorch's `posterior`."""
    (device, dtype), runs = placement(model), _runs(model)
    if isinstance(model, MultiTaskGP) and len(places.names) == model.num_non_task_features:
        runs = None  # without the column of the tasks, it gives an output for each
    anchors = _anchors(runs, places, device)
    trial = anchors[:TRIAL]
    with evaluating(model):
        first = tried(model, partial(model.posterior, trial.to(dtype)), trial)
    if isinstance(first, EnsemblePosterior) and not first.batch_shape:
        values = _MemberValues(model, first.ensemble_size)
        members = [
            FunctionModel(partial(values, at), places.names, trial, is_surrogate=True)
            for at in range(first.ensemble_size)
        ]
        return EnsembleModel(members, first.weights) if members[1:] else members[0]

    def make() -> NormalModel:
        source = PosteriorSource(model, USUAL_RUNS if runs is None else len(runs.X), first, TRIAL)
        return NormalModel(source, anchors, None, runs, noise)

    return tried(model, make, anchors)


class _MemberValues:
    """The values of the members of a BoTorch ensemble, which are all worked out at once."""

    def __init__(self, model: Any, members: int) -> None:
        self.model, self.members, self.dtype = model, members, placement(model)[1]
        self.last: tuple[Tensor, Tensor] | None = None

    def __call__(self, member: int, points: Tensor) -> Tensor:
        last = self.last
        if last is None or last[0] is not points:
            parts = points.split(max(tile_size(points.device) // (16 * self.members), TRIAL))
            with evaluating(self.model):
                each = [self.model.posterior(x.to(self.dtype, copy=True)).values for x in parts]
            last = self.last = points, torch.cat(each, -2)
        return last[1][member]


def _anchors(runs: Runs | None, places: Places, device: torch.device) -> Tensor:
    """Return `ANCHORS` points at which the model makes sense, with those of the laws first.

    A quarter have each column drawn from the runs, which reach to the corners and into the tails.
    The runs alone serve if the laws are too many or too few, which is dealt with later.
    """
    if runs is None:
        return places.trial(ANCHORS).to(device)
    count, inputs = runs.X.shape
    rows = RandomStream(0, "anchors", device).uniform(ANCHORS, inputs) * count
    anchors = runs.X.gather(0, rows.long())
    if places.sample is not None and len(places.names) == inputs:
        anchors[: 3 * ANCHORS // 4] = places.trial(3 * ANCHORS // 4).to(device)
    return anchors


@torch.no_grad()
def _runs(model: Any) -> Runs | None:
    """Return the runs of one exact Gaussian process in the user's units, if they can be had."""
    if not isinstance(model, ExactGP) or not model.train_inputs or model.train_inputs[1:]:
        return None
    X, Y = model.train_inputs[0], model.train_targets
    if getattr(model, "_has_transformed_inputs", False):
        X = model._original_train_inputs
    if getattr(model, "_aug_batch_shape", None) and not model.batch_shape:
        X, Y = X[0], Y.mT  # BoTorch holds several outputs as a batch
    if X.dim() != 2 or Y.dim() > 2 or len(X) != len(Y):
        return None
    Y = Y.reshape(len(X), -1)
    with suppress(NotImplementedError, RuntimeError):
        if hasattr(model, "outcome_transform"):
            Y = model.outcome_transform.untransform(Y, X=X)[0]
        return None if Y.isnan().any() else Runs(X.detach().double(), Y.double())
    return None
