"""`fit` on the data that hurt the users of other tools."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import MaternKernel, ScaleKernel

import gprisk
from gprisk import InputError
from gprisk.models.search import modes


def response(X):
    return np.sin(2 * X[:, 0]) + X[:, 1] ** 2


def runs(n=30, seed=0):
    X = np.random.default_rng(seed).uniform(-1, 1, (n, 2))
    return X, response(X)


NEW = runs(50, seed=9)[0]


@pytest.mark.parametrize("gap", [0, 1e-12])
@pytest.mark.parametrize("noise", ["auto", 0])
def test_repeated_runs_are_fitted(gap, noise):
    X, y = runs()
    model = gprisk.fit(np.vstack([X, X + gap]), np.tile(y, 2), noise=noise)
    np.testing.assert_allclose(model.predict(NEW).mean, response(NEW), atol=0.02)


def test_repeats_that_differ_mean_noise():
    X, y = runs(40)
    noise = 0.1 * np.random.default_rng(1).standard_normal(120)
    model = gprisk.fit(np.tile(X, (3, 1)), np.tile(y, 3) + noise)
    assert model.describe()[0]["noise_std"] == pytest.approx(0.1, rel=0.2)
    smooth, noisy = (model.predict(NEW, noise=noise).variance for noise in (False, True))
    assert (noisy - smooth).median() == pytest.approx(0.01, rel=0.4)


def test_length_scales_are_in_the_users_units():
    X, y = runs()
    units = np.array([1e-12, 1e11])
    plain, scaled = (gprisk.fit(X * u, y, kernel="matern52").describe()[0] for u in (1, units))
    np.testing.assert_allclose(scaled["length_scales"], plain["length_scales"] * units, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_narrow_types_are_computed_in_float64(dtype):
    X, y = (np.round(1000 * data) for data in runs())
    narrow = gprisk.fit(torch.from_numpy(X.astype(dtype)), y.astype(dtype))
    mean = narrow.predict(1000 * NEW).mean
    assert mean.dtype == torch.float64
    np.testing.assert_array_equal(mean, gprisk.fit(X, y).predict(1000 * NEW).mean)


@pytest.mark.parametrize("kernel", ["matern12", "rbf", "gamma_exponential"])
def test_prediction_at_a_run_is_the_run_with_no_negative_variance(kernel):
    X, y = runs(60)
    predicted = gprisk.fit(X, y, kernel=kernel, noise=0).predict(X)
    np.testing.assert_allclose(predicted.mean, y, atol=4e-5)
    assert ((predicted.variance >= 0) & (predicted.variance < 1e-7)).all()


def test_801_runs_predict_as_800_do():
    X, y = runs(801)
    fewer, more = (gprisk.StudentProcess(X[:n], y[:n]).predict(NEW) for n in (800, 801))
    np.testing.assert_allclose(more.mean, fewer.mean, atol=1e-5)
    assert (more.variance / fewer.variance).median() == pytest.approx(1, abs=0.003)


def test_many_runs_are_fitted_up_a_ladder_of_subsets(monkeypatch):
    X, y = runs(700)
    sizes, descend = set(), modes.descend
    monkeypatch.setattr(modes, "descend", lambda on, *a: sizes.add(on.runs) or descend(on, *a))
    np.testing.assert_allclose(gprisk.fit(X, y).predict(NEW).mean, response(NEW), atol=1e-5)
    assert min(sizes) < max(sizes) / 2 == 350


def test_prediction_does_not_depend_on_the_tile(monkeypatch):
    model, many = gprisk.fit(*runs(), kernel="matern32"), runs(3000, seed=2)[0]
    whole = model.predict(many)
    monkeypatch.setattr("gprisk.numerics.devices.CPU_TILE", 64)
    np.testing.assert_allclose(model.predict(many).mean, whole.mean, atol=1e-10)
    np.testing.assert_allclose(model.predict(many).variance, whole.variance, atol=1e-12)


def test_noise_for_each_run_is_honoured():
    X, y = runs()
    y[0] += 5
    noise = np.r_[10.0, np.zeros(29)]
    mean = gprisk.fit(X, y, noise=noise).predict(X).mean
    np.testing.assert_allclose(mean, response(X), atol=1e-3)


def test_outputs_fitted_together_are_as_if_fitted_alone():
    X, y = runs()
    Y = np.column_stack([y, np.abs(X[:, 0]), 1e6 * X[:, 1] ** 3])
    together = gprisk.fit(X, Y).predict(NEW).mean
    for at in range(3):
        alone = gprisk.fit(X, Y[:, at]).predict(NEW).mean
        np.testing.assert_allclose(together[:, at], alone, atol=1e-3 * Y[:, at].std())


def test_the_criterion_tells_a_rough_response_from_a_smooth_one():
    x = np.linspace(0, 1, 100)
    walk = np.random.default_rng(0).standard_normal(100).cumsum()
    rough, smooth = gprisk.fit(x, np.column_stack([walk, np.sin(9 * x)]), noise=0).describe()
    assert rough["kernel"] in ("matern12", "gamma_exponential")
    assert smooth["kernel"] in ("rbf", "rational_quadratic")


def test_a_users_kernel_is_copied_for_each_output_and_sees_scaled_inputs():
    X, y = runs()
    kernel = ScaleKernel(MaternKernel(ard_num_dims=2))
    model = gprisk.fit(1e-12 * X, np.column_stack([y, np.sin(X[:, 1])]), kernel=kernel)
    np.testing.assert_allclose(model.predict(1e-12 * NEW).mean[:, 0], response(NEW), atol=0.1)
    first, second = (facts["length_scales"] for facts in model.describe())
    assert 1e-13 < first[0] < 1e-10
    assert second[0] > 10 * second[1]
    assert not kernel.base_kernel.raw_lengthscale.any()


def test_data_frames_are_matched_by_name():
    X, y = runs()
    table = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": y})
    model = gprisk.fit(table[["a", "b"]], table["y"])
    np.testing.assert_allclose(model.predict(table[["y", "b", "a"]]).mean, y, atol=1e-4)
    with pytest.raises(InputError, match='no column "b"'):
        model.predict(table[["a", "y"]])


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_made_after_predicting_predicts_the_same(clone):
    model = gprisk.fit(*runs())
    before = model.predict(NEW)
    after = clone(model).predict(NEW)
    assert torch.equal(after.mean, before.mean)
    assert torch.equal(after.variance, before.variance)


def test_a_changed_hyperparameter_leaves_no_stale_cache():
    X, y = runs()
    used, fresh = (gprisk.StudentProcess(X, y, covar_module=MaternKernel()) for _ in range(2))
    used.predict(NEW)
    used.covar_module.lengthscale = fresh.covar_module.lengthscale = 3.0
    assert torch.equal(used.predict(NEW).mean, fresh.predict(NEW).mean)


def test_global_state_is_left_alone():
    before = torch.get_rng_state(), np.random.get_state()
    gprisk.fit(*runs())
    assert torch.equal(torch.get_rng_state(), before[0])
    np.testing.assert_equal(np.random.get_state(), before[1])
    assert torch.get_default_dtype() == torch.float32


X30, Y30 = runs()


@pytest.mark.parametrize(
    ("X", "Y", "options", "message"),
    [
        (X30[:2], Y30[:2], {}, "at least 3"),
        (X30[:7], Y30[:7], {"trend": "quadratic"}, "at least 8"),
        (X30, Y30[:29], {}, "one row for each run"),
        (X30, np.r_[Y30[:4], np.inf, Y30[5:]], {}, r"Y\[4, 0\] is inf"),
        (X30, Y30, {"noise": -0.1}, "negative"),
        (X30, Y30, {"noise": [0.1, 0.2]}, "each of the 30 runs"),
        (X30, Y30, {"kernel": "matern5/2"}, 'Did you mean "matern52"'),
        (X30, Y30, {"device": "cuda:99"}, "absent"),
        (X30, Y30, {"input_names": ["a", "a"]}, "2 different names"),
        (X30[:, [0, 0]], Y30, {"trend": "linear"}, "repeat each other"),
        ([["a", "b"]] * 30, Y30, {}, "real numbers"),
        (np.zeros((5001, 1)), np.zeros(5001), {"solver": "exact"}, "at most 5,000"),
    ],
)
def test_mistakes_are_named(X, Y, options, message):
    with pytest.raises(InputError, match=message):
        gprisk.fit(X, Y, **options)


@pytest.mark.parametrize("hyperparameters", ["mode", "auto"])
def test_autograd_may_use_every_tensor_of_a_fitted_model(hyperparameters):
    model = gprisk.fit(*runs(), hyperparameters=hyperparameters)
    held = [*model.parameters(), *model.buffers(), *vars(model).values()]
    assert not any(x.is_inference() for x in held if isinstance(x, torch.Tensor))
    point = torch.tensor([[0.3, 0.4]], dtype=torch.float64, requires_grad=True)
    model.posterior(point).mean.sum().backward()
    assert point.grad[0].tolist() == pytest.approx([2 * np.cos(0.6), 0.8], rel=0.02)
