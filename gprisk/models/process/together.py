"""Fitting one kernel to all the outputs of a study."""

import torch

from gprisk.models.process.model import StudentProcess
from gprisk.models.process.training import _adopt, _draws_of, objective_of
from gprisk.models.search.blind import BlindTerms
from gprisk.models.search.matrix import MatrixObjective


@torch.no_grad()
def train_together(model: StudentProcess, seed: int) -> None:
    """Give every output the same draws of the hyperparameters, by the matrix form's criterion.

    The model has a built-in kernel and fitted noise, and may have neither a warp nor directions.
    Each output's `deviance` is then its own criterion, averaged over those draws.
    """
    objective, count = objective_of(model), model.num_outputs
    found = _draws_of(model._choices, seed, (MatrixObjective.of(objective), None))[0]
    draws = found.draws
    _adopt(model, objective, draws.forms.repeat(count, 0), draws.raw.repeat(count, 1, 1))
    model.draw_weights, model.converged = (
        found.weights.repeat(count, 1),
        found.converged.repeat(count),
    )
    field = model.eval().field()
    model.deviance = (field.weights * field.kind.criterion(field.kriging, None)).sum(-1)
    model.blind = BlindTerms.of(field)
