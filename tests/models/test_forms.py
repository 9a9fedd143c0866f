"""Transforms, learned directions and averaging, each against an outside truth."""

import numpy as np
import pandas as pd
import pytest
import torch
from gpytorch.kernels import RBFKernel
from scipy import special, stats

import gprisk
from benchmarks.harness import SINGLE_FIT, designed
from gprisk import InputError, Spec
from gprisk.models.core.warps import box_cox, inverse_box_cox
from gprisk.problems import PROBLEMS
from tests.warned import warns

INPUTS = gprisk.Inputs({name: stats.norm() for name in "abc"})
X, NEW = INPUTS.design(40), INPUTS.sample(200)


def skewed(x):
    return (x[:, 0] + 0.5 * x[:, 1].sin() - 0.2 * x[:, 2] ** 2).exp()


@pytest.mark.parametrize("power", [-1.0, 0, 0.3, 2])
def test_box_cox_is_scipys(power):
    w, power = (
        torch.logspace(-3, 3, 7, dtype=torch.float64),
        torch.tensor(power, dtype=torch.float64),
    )
    np.testing.assert_allclose(box_cox(w, power), special.boxcox(w, power), rtol=1e-8)
    np.testing.assert_allclose(inverse_box_cox(box_cox(w, power), power), w, rtol=1e-8)


@pytest.mark.parametrize("noise", [0, 0.05])
@pytest.mark.may_warn("needs_samples")
def test_a_log_transform_is_a_fit_to_the_logarithms(noise):
    options, y = SINGLE_FIT | {"kernel": "matern32"}, skewed(X)
    ours = gprisk.fit(X, y, noise=noise * y, **options | {"transform": "log"})
    by_hand = gprisk.fit(X, y.log(), noise=noise, **options)
    for one, other in zip(
        ours.predict(NEW).interval(), by_hand.predict(NEW).interval(), strict=True
    ):
        torch.testing.assert_close(one.log(), other, rtol=0, atol=0.02)
    risks = (
        gprisk.failure_risk(m, INPUTS, Spec(upper=u), samples=4096)
        for m, u in ((ours, np.e), (by_hand, 1))
    )
    assert next(risks).mean == pytest.approx(next(risks).mean, rel=2e-3)


def test_your_own_kernel_takes_a_transform():
    model = gprisk.fit(X, skewed(X), kernel=RBFKernel(ard_num_dims=3), transform="log")
    torch.testing.assert_close(model.predict(NEW).median, skewed(NEW), rtol=0.02, atol=0)


def test_box_cox_finds_the_power():
    model = gprisk.fit(X, (8 + X[:, 0] + X[:, 1].sin()) ** 2.5, transform="boxcox")
    assert model.describe()[0]["transform"] == pytest.approx({"power": 0.4, "origin": 0}, abs=0.02)
    with pytest.raises(InputError, match=r"positive outputs.*in run"):
        gprisk.fit(X, X[:, 0], transform="log")


@pytest.mark.parametrize(("factor", "offset"), [(1, 0), (-1e-9, 1e-6)])
def test_auto_takes_a_transform_in_any_units(factor, offset):
    y, truth = (factor * skewed(x) + offset for x in (X, NEW))
    auto, plain = (gprisk.fit(X, y, transform=choice) for choice in ("auto", "none"))
    assert auto.describe()[0]["transform"]["origin"] == pytest.approx(
        offset, abs=1e-3 * abs(factor)
    )
    errors = [(model.predict(NEW).median - truth).abs().median() for model in (auto, plain)]
    assert errors[0] < errors[1] / 150
    assert plain.describe()[0]["transform"] is None


def test_a_wave_is_found_along_its_direction():
    inputs, runs, y = designed("sine", 30)
    model = gprisk.fit(runs, y)
    (direction,) = np.array(model.describe()[0]["directions"])
    np.testing.assert_allclose(direction / direction[0], [1, 1, 2], atol=2e-3)
    risk = gprisk.failure_risk(model, inputs, Spec(0), samples=2**14)
    assert risk.mean == pytest.approx(PROBLEMS["sine"].pf, rel=0.02)
    assert gprisk.fit(runs, y, directions="axes").describe()[0]["directions"] == []


def test_nothing_is_learned_that_the_runs_do_not_support():
    for seed in range(4):
        model = gprisk.fit(X, np.random.default_rng(seed).normal(size=40), hyperparameters="mode")
        assert (model.describe()[0]["directions"], model.describe()[0]["transform"]) == ([], None)


def test_averaging_agrees_with_quadrature_over_the_length_scale():
    x = np.array([0, 0.1, 0.35, 0.5, 0.8, 1])
    y, raw = np.sin(7 * x), np.linspace(-6, 4, 2001)
    r = np.abs(x[:, None] - x) / (2 * x.std() * np.exp(raw)[:, None, None])
    inverse = np.linalg.inv(np.exp(-r))
    g, b = inverse.sum((1, 2)), inverse.sum(1) @ y
    s = y @ inverse @ y - b**2 / g
    log = -(4 * np.log(s) - np.linalg.slogdet(inverse)[1] + np.log(g) + (raw / 1.7) ** 2) / 2
    weights = special.softmax(log)
    mean, std = weights @ raw, (weights @ raw**2 - (weights @ raw) ** 2) ** 0.5
    options = SINGLE_FIT | {"kernel": "matern12", "noise": 0, "hyperparameters": "average"}
    models = [gprisk.fit(x, y, seed=seed, **options) for seed in range(10)]
    draws = torch.cat([model.covar_module.log_length.detach().flatten() for model in models])
    assert [draws.mean(), draws.std()] == pytest.approx([mean, std], abs=0.17 * std)
    assert all(model.converged.all() for model in models)


def test_auto_averages_only_while_the_runs_are_few():
    many = INPUTS.design(120)
    assert [gprisk.fit(x, x.sin().sum(1)).describe()[0]["draws"] for x in (X, many)] == [8, 1]


@pytest.mark.may_warn("needs_samples")
def test_every_use_of_a_mixture_agrees(tmp_path):
    model = gprisk.fit(X[:16], skewed(X[:16]), hyperparameters="average")
    law, points = model.predict(NEW[:20]), INPUTS.sample(4096)
    low, high = law.interval(0.8)
    torch.testing.assert_close(law.cdf(high), torch.full_like(high, 0.9))
    torch.manual_seed(0)
    for draws in (
        gprisk.sample_paths(model, 4000)(NEW[:20]),
        model.posterior(NEW[:20]).rsample((4000,))[..., 0],
    ):
        assert ((low < draws) & (draws < high)).double().mean() == pytest.approx(0.8, abs=0.02)
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=2), samples=4096, noise=False)
    assert risk.mean == pytest.approx(((1 - model.predict(points).cdf(2)).sum() + 1) / 4098)
    model.save(tmp_path / "model")
    torch.testing.assert_close(gprisk.load(tmp_path / "model").predict(NEW[:20]).icdf(0.9), high)
    more = model.condition_on_observations(X[16:20], skewed(X[16:20]))
    torch.testing.assert_close(more.predict(X[16:20]).median, skewed(X[16:20]), rtol=1e-3, atol=0)


def test_a_model_that_is_wrong_near_the_limit_is_named_and_widened():
    inputs = gprisk.Inputs({"x": stats.uniform(), "z": stats.uniform()})
    runs = inputs.design(200)
    y = 4 * runs[:, 0] + 0.2 * (runs[:, 0] > 0.75) * (40 * runs[:, 1]).sin()
    model = gprisk.fit(runs, y, output_names=["gain"], response="smooth", **SINGLE_FIT)
    with warns("leave_one_out", match='"gain"'):
        risk = gprisk.failure_risk(model, inputs, Spec(upper=3.7), samples=2**14, noise=False)
    above = 1 - model.predict(inputs.sample(2**14)).cdf(3.7)
    assert risk.shares.undecidable > 1.3 * ((above > 0.05) & (above < 0.95)).double().mean()
    assert not gprisk.failure_risk(model, inputs, Spec(lower=0.5), samples=2**16).warnings


def test_bands_hold_on_real_criticality_runs(shared_data):
    runs, tests = (
        pd.read_csv(shared_data / f"irsn5d/{name}IRSN5D.txt", sep=r"\s+").to_numpy()
        for name in ("data", "test")
    )
    law, truth = gprisk.fit(runs[:, :5], runs[:, 5]).predict(tests[:, :5], noise=True), tests[:, 5]
    low, high = (end.numpy() for end in law.interval(0.9))
    assert np.mean((low <= truth) & (truth <= high)) >= 0.85
    assert 1 - np.mean((law.median.numpy() - truth) ** 2) / truth.var() >= 0.97
