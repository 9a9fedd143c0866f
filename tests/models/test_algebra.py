"""The likelihood and the posterior against quadrature, the paper and scikit-learn."""

import math

import numpy as np
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from scipy import integrate, stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process import kernels as peer

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk.models.core.profiles import KERNELS

X5 = torch.tensor([[-4.0], [-3], [-1], [0], [2]], dtype=torch.float64)
Y5 = torch.tensor([[-2.0], [0], [1], [2], [-1]], dtype=torch.float64)


def papers_model(length, wrap=lambda kernel: kernel):
    kernel = RBFKernel().double()
    kernel.lengthscale = torch.tensor(length / math.sqrt(2), dtype=torch.float64)
    return gprisk.StudentProcess(X5, Y5, torch.zeros_like(Y5), covar_module=wrap(kernel))


def log_likelihood(model):
    mll = gprisk.StudentMarginalLogLikelihood(model.likelihood, model)
    return 5 * mll(model(X5), model.train_targets).item()


def runs(n=25, inputs=3, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.uniform(-1, 1, (n, inputs))
    return X, np.sin(3 * X[:, 0]) + np.abs(X).sum(1) + noise * rng.standard_normal(n)


@pytest.mark.parametrize(
    ("length", "integral"), [(0.1, 0.04442882938), (1, 0.06067823653), (2, 0.05998642312)]
)
def test_likelihood_is_the_papers_double_integral(length, integral):
    density = math.exp(log_likelihood(papers_model(length)))
    assert density * (2 * math.pi) ** 2.5 == pytest.approx(integral, rel=1e-8)


def test_a_scale_on_the_kernel_changes_nothing():
    scaled = papers_model(1, ScaleKernel)
    scaled.covar_module.outputscale = 37.0
    assert log_likelihood(scaled) == pytest.approx(log_likelihood(papers_model(1)), rel=1e-10)


@pytest.mark.parametrize("value", [-1.0, 0.9, 4.0])
def test_student_posterior_is_the_integral_over_mean_and_variance(value):
    x, y = X5.numpy()[:, 0], Y5.numpy()[:, 0]
    inverse = np.linalg.inv(np.exp(-((x[:, None] - x) ** 2)))
    k = np.exp(-((x - 0.8) ** 2))

    def weight(scaled_mean, precision):  # the mean is scaled_mean·σ, and σ is 1/precision
        residual = y * precision - scaled_mean
        return precision**2 * np.exp(-residual @ inverse @ residual / 2)

    def below(scaled_mean, precision):
        centre = scaled_mean + k @ inverse @ (y * precision - scaled_mean)
        z = (value * precision - centre) / np.sqrt(1 - k @ inverse @ k)
        return weight(scaled_mean, precision) * (1 + math.erf(z / math.sqrt(2))) / 2

    part, whole = (integrate.dblquad(f, 0, 4, -8, 8, epsabs=1e-11)[0] for f in (below, weight))
    assert papers_model(1).predict([[0.8]]).cdf(value).item() == pytest.approx(
        part / whole, abs=1e-9
    )


@pytest.mark.parametrize("name", [name for name in KERNELS if name != "gamma_exponential"])
@pytest.mark.parametrize("field", ["gaussian", "simple"])
def test_gaussian_fields_agree_with_scikit_learn(name, field):
    X, y = runs(noise=0.05)
    model = gprisk.fit(X, y, kernel=name, field=field, noise=0.05, **SINGLE_FIT)
    facts, new = model.describe()[0], runs(40, seed=1)[0]
    scales = np.array(facts["length_scales"])
    shape = {
        "matern12": lambda: peer.Matern(nu=0.5),
        "matern32": lambda: peer.Matern(nu=1.5),
        "matern52": lambda: peer.Matern(nu=2.5),
        "rbf": peer.RBF,
        "rational_quadratic": lambda: peer.RationalQuadratic(alpha=facts["alpha"]),
    }[name]()
    kernel = model.field().variance.item() * y.var() * shape
    solved = np.linalg.solve(kernel(X / scales) + 0.05**2 * np.eye(len(y)), np.ones(len(y)))
    mean = solved @ y / solved.sum()
    if field == "gaussian":  # a flat prior on the mean is a constant kernel of great variance
        kernel = kernel + 1e6
    peer_model = GaussianProcessRegressor(kernel, alpha=0.05**2, optimizer=None)
    centre, std = peer_model.fit(X / scales, y - mean).predict(new / scales, return_std=True)
    predicted = model.predict(new)
    np.testing.assert_allclose(predicted.mean, centre + mean, atol=1e-5)
    np.testing.assert_allclose(predicted.variance.sqrt(), std, rtol=2e-5)


def test_gamma_exponential_is_its_formula_and_fits_its_gamma():
    rng = np.random.default_rng(0)
    x = np.sort(rng.uniform(0, 1, 200))
    truth = np.exp(-((np.abs(x[:, None] - x) / 0.3) ** 1.3))
    y = np.linalg.cholesky(truth) @ rng.standard_normal(200)
    model = gprisk.fit(x, y, kernel="gamma_exponential", noise=0, **SINGLE_FIT)
    facts = model.describe()[0]
    assert facts["gamma"] == pytest.approx(1.3, abs=0.15)
    expected = np.exp(-((np.abs(x[:, None] - x) / facts["length_scales"][0]) ** facts["gamma"]))
    points = torch.tensor(x)[:, None]
    np.testing.assert_allclose(model.field().prior(points, points)[0, 0], expected, atol=1e-9)


@pytest.mark.parametrize("field", ["student", "gaussian", "simple"])
@pytest.mark.parametrize("trend", ["constant", "linear"])
def test_leave_one_out_is_conditioning_on_the_other_runs(field, trend):
    X, y = runs(noise=0.1)
    model = gprisk.fit(X, y, kernel="matern32", field=field, trend=trend, **SINGLE_FIT)
    check, whole = model.validate(), model.field()
    residuals = []
    for at in range(len(y)):
        rest = whole.subset(torch.tensor([i for i in range(len(y)) if i != at]))
        location, shape = rest.moments(whole.runs[at : at + 1])
        scale = ((shape + whole.nugget[..., at]) * rest.variance).sqrt()
        residuals.append(((whole.targets[..., at] - location) / scale).item())
    np.testing.assert_allclose(check.residuals, residuals, rtol=1e-8)
    limit = stats.t(check.predictions.dof).ppf(0.75)
    assert check.coverage(0.5) == pytest.approx(np.mean(np.abs(residuals) <= limit))
    errors = y - check.predictions.mean.numpy()
    assert check.q2 == pytest.approx(1 - np.mean(errors**2) / y.var())


@pytest.mark.parametrize(
    ("trend", "function"),
    [
        ("linear", lambda x: 2 + x @ [1, -2, 3]),
        ("quadratic", lambda x: 1 + x[:, 0] * x[:, 1] - x[:, 2] ** 2),
        (["b"], lambda x: 4 * x[:, 1] - 1),
        (lambda x: torch.stack([x[:, 0].exp(), x[:, 1]], -1), lambda x: 3 * np.exp(x[:, 0])),
    ],
)
def test_a_response_in_the_trend_is_reproduced_far_from_the_runs(trend, function):
    X, _ = runs()
    model = gprisk.fit(X, function(X), trend=trend, input_names=["a", "b", "c"])
    np.testing.assert_allclose(model.predict(4 * X).mean, function(4 * X), rtol=0, atol=1e-9)


def test_marginals_are_scipys_student_law():
    X, y = runs(12)
    predicted = gprisk.fit(X, np.column_stack([y, y**2]), **SINGLE_FIT).predict(runs(5, seed=1)[0])
    law = stats.t(10, predicted.mean.numpy(), (predicted.variance.numpy() * 8 / 10) ** 0.5)
    assert predicted.mean.shape == (5, 2)
    np.testing.assert_allclose(predicted.cdf(1.5), law.cdf(1.5), rtol=1e-9)
    np.testing.assert_allclose(predicted.icdf(1e-6), law.ppf(1e-6), rtol=1e-8)
    np.testing.assert_allclose(np.stack(predicted.interval(0.8)), law.interval(0.8), rtol=1e-9)
    np.testing.assert_allclose(predicted.median, law.median())
