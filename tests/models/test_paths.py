import numpy as np
import pytest
import torch
from gpytorch.kernels import PeriodicKernel
from scipy import special, stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import InputError, sample_paths
from gprisk.models.core.profiles import KERNELS, PROFILES
from gprisk.models.paths.spectra import LOG_RADII, radius_masses


def design(n, inputs, seed=0):
    X = stats.qmc.Halton(inputs, seed=seed).random(n)
    return X, np.sin(4 * X[:, 0]) + np.exp(X @ (1 / np.arange(1, inputs + 1))) * X[:, -1]


@pytest.mark.parametrize("profile", PROFILES, ids=KERNELS)
@pytest.mark.parametrize("raw", [-1.0, 2.0, 12.0])
def test_the_spectrum_transforms_back_to_the_kernel(profile, raw):
    raw = torch.tensor(min(raw, 5.0) if profile.shape_name == "alpha" else raw, dtype=torch.float64)
    masses = radius_masses(profile, profile.shape(raw).item(), 3)
    r = torch.tensor([0.1, 0.5, 1, 2], dtype=torch.float64)
    transformed = special.sinc(r.numpy()[:, None] * np.exp(LOG_RADII) / np.pi) @ masses
    np.testing.assert_allclose(transformed, profile.value_(r.square(), raw), atol=3e-4)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize(("inputs", "n"), [(2, 12), (2, 60), (3, 200), (8, 400)])
def test_paths_have_the_predicted_variance_and_pass_through_the_runs(kernel, inputs, n):
    X, y = design(n, inputs)
    plain = {"response": "smooth", "outliers": "keep"} | (SINGLE_FIT if n > 60 else {})
    model = gprisk.fit(X, y, kernel=kernel, noise=0, **plain)
    paths, new = sample_paths(model, 3000), design(150, inputs, seed=1)[0]
    values, predicted = paths(new), model.predict(new)
    ratio = values.var(0) / predicted.variance
    assert 0.9 < ratio.median() < 1.1
    assert ((ratio > 0.75) & (ratio < 1.3)).double().mean() >= 0.9
    assert ((values.mean(0) - predicted.mean).abs() < 0.1 * predicted.variance.sqrt()).all()
    assert (paths(X) - torch.tensor(y)).abs().max() < 2e-3 * y.std()


@pytest.mark.parametrize(
    "options",
    [{"trend": "quadratic"}, {"noise": 0.1}, {}, {"field": "gaussian"}, {"field": "simple"}],
)
def test_trends_noise_and_fields_keep_the_law(options):
    X, y = design(16, 2)
    model = gprisk.fit(X, y + np.random.default_rng(0).normal(0, 0.1, 16), **options)
    new = 3 * design(50, 2, seed=1)[0] - 1
    levels = model.predict(new).cdf(sample_paths(model, 4000)(new))
    assert np.median([stats.kstest(column, "uniform").statistic for column in levels.T]) < 0.025


def test_a_path_is_a_differentiable_function():
    paths = sample_paths(gprisk.fit(*design(12, 2), kernel="matern52"), 3, seed=4)
    new = torch.tensor(design(6, 2, seed=1)[0])
    torch.testing.assert_close(paths(new)[:, 2:4], paths(new[2:4]), atol=1e-9, rtol=0)
    assert torch.autograd.gradcheck(paths, new.requires_grad_(), eps=1e-5, atol=1e-3)


def test_paths_of_a_users_kernel_are_exact_on_a_finite_set():
    X, y = design(12, 2)
    model = gprisk.StudentProcess(X, y, covar_module=PeriodicKernel())
    paths, new = sample_paths(model, 20_000), design(8, 2, seed=1)[0]
    first = paths(new[:5])
    values = paths(new)
    assert torch.equal(values[:, :5], first)
    expected = model.eval()(torch.tensor(new)).covariance_matrix.detach()
    torch.testing.assert_close(values.T.cov(), expected, atol=0.05 * expected.max(), rtol=0)
    with pytest.raises(InputError, match="4,096"):
        paths(design(5000, 2, seed=2)[0])
