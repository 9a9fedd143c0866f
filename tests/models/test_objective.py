"""The fit's analytic gradient, and the minimum that it leads to."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import optimize

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk.models.core.blocks import NUGGET_FLOOR, noise_of
from gprisk.models.core.parameters import KINKED
from gprisk.models.core.profiles import KERNELS
from gprisk.models.process.training import objective_of
from gprisk.models.search.matrix import RIDGE, MatrixObjective


def data(noise=0.05):
    rng = np.random.default_rng(3)
    X = rng.normal(size=(30, 3))
    return X, np.sin(X[:, 0]) + X[:, 1] ** 2 + noise * rng.normal(size=30)


@pytest.mark.parametrize("field", ["student", "gaussian", "simple"])
@pytest.mark.parametrize("noise", ["auto", 0, 0.05])
@pytest.mark.parametrize("transform", ["auto", "boxcox"])
def test_gradient_is_the_slope_of_the_criterion_for_every_form(field, noise, transform):
    X, y = data()
    options = SINGLE_FIT | {"kernel": "rbf", "field": field, "noise": noise, "trend": "linear"}
    model = gprisk.fit(X, y + 2, **options)
    model._choices = replace(model._choices, transform=transform)
    objective, at = objective_of(model), torch.zeros(7, dtype=torch.long)
    layout = replace(objective.layout, transform=transform, rank=2)
    objective = replace(objective, layout=layout, blur=0.01)
    sides = [1, 0, -1, KINKED, -1, KINKED, 1] if transform == "auto" else [1] * 7
    forms = np.array([[0, 1, 2, 3, 4, 5, 0], sides, [2, 0, 1, 2, 0, 1, 0]]).T
    raw = torch.tensor(np.random.default_rng(0).normal(-1.5, 0.3, (7, 16)))
    raw[:, 5] += 2
    _, gradient, curvature = objective(at, forms, raw)
    for column, step in enumerate(1e-5 * torch.eye(16, dtype=torch.float64)):
        slope = (
            objective.value(at, forms, raw + step) - objective.value(at, forms, raw - step)
        ) / 2e-5
        free = objective.free(forms, 16)[:, column]
        np.testing.assert_allclose(gradient[free, column], slope[free], rtol=2e-6, atol=2e-7)
    assert (torch.linalg.eigvalsh(curvature) > 0).all()


@pytest.mark.parametrize("kernel", ["matern12", "matern52", "gamma_exponential"])
def test_scipy_cannot_improve_on_the_fit_through_autograd(kernel):
    model = gprisk.fit(*data(), kernel=kernel, **SINGLE_FIT).train()
    mll = gprisk.StudentMarginalLogLikelihood(model.likelihood, model)
    parameters = list(model.parameters())

    def criterion(vector):
        torch.nn.utils.vector_to_parameters(torch.tensor(vector), parameters)
        value = -60 * mll(model(*model.train_inputs), model.train_targets)
        slopes = torch.autograd.grad(value, parameters)
        return value.item(), torch.cat([slope.flatten() for slope in slopes]).numpy()

    start = torch.nn.utils.parameters_to_vector(parameters).detach().numpy()
    fitted = criterion(start)[0]
    assert fitted - optimize.minimize(criterion, start, jac=True).fun < 0.1


def test_the_matrix_criterion_and_its_gradient_are_those_of_the_formula():
    X, y = data()
    Y = np.column_stack([y, y + 0.3 * X[:, 2], X[:, 0] * X[:, 1]])
    each = objective_of(gprisk.fit(X, Y, kernel="rbf", coupling="independent", **SINGLE_FIT))
    at, forms = torch.zeros(2, dtype=torch.long), np.array([[KERNELS.index("rbf"), 0, 0]] * 2)
    raw = torch.tensor(np.random.default_rng(0).normal(-1.5, 0.3, (2, each.layout.plain_size)))
    values, gradient, _ = MatrixObjective.of(each)(at, forms, raw)

    def formula(raw):
        own, (mean, std, *_) = each.layout.values(raw), each.priors(len(raw))
        z = each.points[0] / own["log_length"].exp()
        nugget = NUGGET_FLOOR + noise_of(own, each.variances[0])
        K = (-(z[:, None] - z).square().sum(-1) / 2).exp() + nugget * torch.eye(30)
        pulls = K.inverse().sum(0)
        S = each.targets @ (K.inverse() - pulls.outer(pulls) / pulls.sum()) @ each.targets.T
        of_kernel = K.logdet() + pulls.sum().log()
        penalty = ((raw - mean) / std).square().sum()
        return 28 * (S + RIDGE * S.diag().diag()).logdet() + 3 * of_kernel + penalty

    assert values[1] - values[0] == pytest.approx(formula(raw[1]) - formula(raw[0]))
    np.testing.assert_allclose(gradient[0], torch.func.grad(formula)(raw[0]), rtol=1e-6)
