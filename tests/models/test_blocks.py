"""A hyperparameter is one block: the search, the model and its file take it up from the list."""

from pathlib import Path

import numpy as np
import pytest
import torch

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk.models.core.blocks import BLOCKS
from gprisk.models.core.parameters import Block, Prior
from gprisk.models.entry.fitting import refit
from gprisk.models.process.training import objective_of

RNG = np.random.default_rng(1)
X, FRESH = RNG.uniform(-1, 1, (40, 2)), RNG.uniform(-0.9, 0.9, (200, 2))


def response(x):
    return np.abs(x[:, 0] - X[:, 0].mean()) + 0.3 * x[:, 1]


class Fold(Block):
    """A coordinate that folds the first input at its centre."""

    name = "log_fold"

    def priors(self, layout):
        return [Prior(0.0, 2.0, -8.0, 8.0)]

    def input_map(self, value, inverse_unit):
        return lambda x: x[..., :1].abs() * (inverse_unit[..., :1] * value.exp())[..., None, :]

    def derivative(self, chain, value, layout):
        z = chain.coordinates[self.name].mT
        return chain.through_coordinates(z, z)


@pytest.fixture
def with_fold():
    BLOCKS.append(Fold())
    yield
    BLOCKS.pop()


def error(model):
    return np.abs(model.predict(FRESH).median.numpy() - response(FRESH)).max()


def test_a_new_block_is_fitted_averaged_and_saved(request, tmp_path):
    without = error(gprisk.fit(X, response(X)))
    request.getfixturevalue("with_fold")
    model = gprisk.fit(X, response(X))
    assert error(model) < without / 30
    paths = gprisk.sample_paths(model, 20)(FRESH).numpy()
    assert np.abs(paths - response(FRESH)).max() < without / 10
    assert len(model.describe()[0]["log_fold"]) == 1
    model.save(tmp_path / "folded.model")
    assert error(gprisk.load(tmp_path / "folded.model")) == error(model)


def test_the_search_and_the_model_have_the_same_criterion_and_gradient(with_fold):
    y = response(X) + 0.05 * np.sin(40 * X[:, 1])
    model = gprisk.fit(X, y, kernel="rational_quadratic", **SINGLE_FIT).train()
    kernel = model.covar_module
    parameters = [kernel.log_length, kernel.raw_shape, model.likelihood.raw, kernel.log_fold]
    mll = gprisk.StudentMarginalLogLikelihood(model.likelihood, model)
    objective, gaps = objective_of(model), []
    for raw in torch.tensor([[0, 0.5, 1, -5, -1], [-1, 0, 2, -3, 0.3]], dtype=torch.float64):
        torch.nn.utils.vector_to_parameters(raw, parameters)
        value = -2 * len(X) * mll(model(*model.train_inputs), model.train_targets)
        slopes = torch.cat([x.flatten() for x in torch.autograd.grad(value, parameters)])
        searched, gradient, _ = objective(torch.tensor([0]), np.array([[5, 0, 0]]), raw[None])
        torch.testing.assert_close(gradient[0], slopes)
        gaps.append((value - searched).item())
    assert gaps == pytest.approx([2 * (len(X) - 2) * np.log(y.std())] * 2)  # the output's unit


def test_a_file_from_before_a_block_opens_with_it_switched_off(request):
    path = Path(__file__).parent / "saved/version1.model"
    before = gprisk.load(path)
    points = before.train_X + 0.1
    expected = before.predict(points).mean
    request.getfixturevalue("with_fold")
    assert torch.equal(gprisk.load(path).predict(points).mean, expected)


def test_a_warm_start_from_before_a_block_is_not_misread(request):
    _, warm_start = refit(X[:30], response(X[:30]), None)
    request.getfixturevalue("with_fold")
    assert error(refit(X, response(X), warm_start)[0]) == error(gprisk.fit(X, response(X)))


def test_the_search_mends_a_singular_matrix_as_the_model_does(monkeypatch):
    for module in ("search.objective", "process.state"):
        monkeypatch.setattr(f"gprisk.models.{module}.NUGGET_FLOOR", 0.0)
    twice = np.vstack([X, X])
    model = gprisk.StudentProcess(twice, response(twice), np.zeros(80))
    assert model.field().nugget.min() > 0
    raw = torch.tensor([[-1, -1, 1, 0]], dtype=torch.float64)
    assert objective_of(model).value(torch.tensor([0]), np.array([[2, 0, 0]]), raw).isfinite()
