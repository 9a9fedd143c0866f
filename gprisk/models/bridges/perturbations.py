"""Input transforms that make many points of one, such as BoTorch's `InputPerturbation`."""

import copy
from typing import TypeVar

from torch.nn import Module

M = TypeVar("M", bound=Module)


def perturbs(model: Module) -> bool:
    """Whether the model's posterior has several rows for each point."""
    return bool(_perturbations(model))


def unperturbed(model: M) -> M:
    """Return the model, or a copy of it without such transforms if it has any.

    In a risk it is the inputs' laws that say how the parts vary.
    """
    if not perturbs(model):
        return model
    # A perturbation remembers its latest offsets, which may have a gradient and so refuse a copy.
    latest = (getattr(each, "_perturbations", None) for each in _perturbations(model))
    model = copy.deepcopy(model, {id(x): x.detach() for x in latest if x is not None})
    for each in _perturbations(model):
        each.transform_on_eval = False  # type: ignore[assignment]
    return model


def _perturbations(model: Module) -> list[Module]:
    transform = getattr(model, "input_transform", None)
    return [
        each
        for each in (transform.modules() if isinstance(transform, Module) else ())
        if getattr(each, "is_one_to_many", False) and each.transform_on_eval
        if not any(each.children())  # a chain is left to its links
    ]
