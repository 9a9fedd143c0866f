"""Noise that varies, is skewed or censored, or is repeated: against the laws that made it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import InputError, Spec
from gprisk.models.core.parameters import KINKED
from gprisk.models.process.training import objective_of
from gprisk.models.scatter.likelihood import Normal, Readings
from gprisk.models.scatter.shapes import Shape
from gprisk.models.search.pooling import PooledObjective, pooled_if_cheaper

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = INPUTS.design(200, seed=0).numpy()
NEW = torch.tensor([[0.5, -1.2], [0.5, 0.0], [0.5, 1.2]], dtype=torch.float64)
SIMULATORS = {
    "varying_noise": lambda x, z: x[:, 0] + 0.4 * np.exp(0.6 * x[:, 1]) * z,
    "noise_shape": lambda x, z: x[:, 0] + stats.gumbel_r.ppf(stats.norm.cdf(z), scale=0.7),
    "censored": lambda x, z: (x[:, 0] + 0.4 * z).clip(0, 2.2),
    "plain": lambda x, z: x[:, 0] + 0.4 * z,
}
pytestmark = pytest.mark.may_warn("needs_samples")


def simulated(kind, points, seed=0):
    return SIMULATORS[kind](points, np.random.default_rng(seed).standard_normal(len(points)))


@cache
def fitted(kind):
    return gprisk.fit(X, simulated(kind, X), kernel="rbf", directions="axes")


def kinds(model):
    return [x["kind"] for x in model.describe()[0]["findings"] if x["probability"] > 0.5]


@pytest.mark.parametrize("kind", SIMULATORS)
def test_each_kind_is_found_and_its_risk_holds(kind):
    assert kinds(fitted(kind)) == ([] if kind == "plain" else [kind])
    limit = 3.5 if kind == "noise_shape" else 2.0
    truth = (simulated(kind, INPUTS.sample(2**18).numpy(), 1) > limit).mean()
    low, high = gprisk.failure_risk(fitted(kind), INPUTS, Spec(upper=limit), samples=4096).interval(
        0.99
    )
    assert truth / 8 < low < truth < high < 4 * truth


def test_the_size_of_the_noise_follows_its_input():
    stds = fitted("varying_noise").predict(NEW, noise=True).variance.sqrt()
    np.testing.assert_allclose(stds, 0.4 * np.exp(0.6 * NEW[:, 1].numpy()), rtol=0.2)


def test_the_tails_of_noise_that_varies_are_no_jump():
    points = X[:120]
    options = {"kernel": "rbf", "directions": "axes", "transform": "none"}
    for seed in range(5):
        noise = 0.03 * np.exp(points[:, 1]) * np.random.default_rng(seed).standard_normal(120)
        model = gprisk.fit(points, points[:, 0] + noise, hyperparameters="mode", **options)
        found = [x["kind"] for x in model.describe()[0]["findings"] if x["probability"] >= 0.05]
        assert "varying_noise" in found
        assert not {"jump", "wild"} & set(found)


def test_a_censored_signal_has_its_latent_slope_and_an_atom_at_the_floor():
    model, points = fitted("censored"), torch.tensor([[0.2, 0.0], [1.5, 0.0]]).double()
    np.testing.assert_allclose(model.predict(points).median, [0.2, 1.5], atol=0.12)
    below, at_most = model.predict(points[:1], noise=True).cdf_range(0.0)
    assert below == 0
    assert at_most == pytest.approx(stats.norm.cdf(-0.2 / 0.4), abs=0.08)
    assert model.validate().coverage(0.9) >= 0.85


@pytest.mark.parametrize("kind", ["varying_noise", "noise_shape", "censored"])
def test_posterior_samples_of_runs_follow_the_predictions(kind):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        samples = fitted(kind).posterior(NEW, observation_noise=True).rsample(torch.Size([4000]))
    for level in (0.1, 1.0, 2.0):
        expected = fitted(kind).predict(NEW, noise=True).cdf(level)
        np.testing.assert_allclose((samples[..., 0] <= level).double().mean(0), expected, atol=0.03)


def test_paths_and_quantiles_carry_the_scatter():
    model, spec = fitted("noise_shape"), Spec(upper=3.0)
    pointwise = gprisk.failure_risk(model, INPUTS, spec, samples=1024)
    by_paths = gprisk.failure_risk(model, INPUTS, spec, samples=1024, law="paths", paths=256)
    assert by_paths.mean == pytest.approx(pointwise.mean, rel=0.08)
    quantile = gprisk.output_quantile(model, INPUTS, 1 - pointwise.mean, samples=2048, paths=64)
    assert quantile.median == pytest.approx(3.0, abs=0.2)


def test_a_model_with_scatter_survives_saving(tmp_path):
    fitted("censored").save(tmp_path / "model")
    before, after = (
        torch.stack(model.predict(NEW, noise=True).interval())
        for model in (fitted("censored"), gprisk.load(tmp_path / "model"))
    )
    torch.testing.assert_close(after, before)


def test_the_choices_overrule_the_runs():
    few, options = X[:60], {"kernel": "rbf"} | SINGLE_FIT
    told = gprisk.fit(
        X, simulated("varying_noise", X), noise="constant", response="smooth", **options
    )
    assert "varying_noise" not in kinds(told)
    assert (
        "scatter"
        in gprisk.fit(few, simulated("plain", few), noise="varying", **options).describe()[0]
    )
    assert "censored" not in kinds(
        gprisk.fit(few, simulated("censored", few), censor=None, **options)
    )
    asked = gprisk.fit(few, simulated("plain", few), censor=(None, 1.0), **options).describe()[0]
    assert asked["findings"][-1]["runs"] == np.flatnonzero(simulated("plain", few) >= 1).tolist()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censor": (2, 1)}, "floor, ceiling"),
        ({"censor": 0.5}, "floor, ceiling"),
        ({"censor": (50, None)}, "fewer than two runs"),
        ({"noise": "varied"}, "varying"),
        ({"noise": {0: 0.1}}, "known for some outputs"),
        ({"coupling": "yes"}, "independent"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(InputError, match=message):
        gprisk.fit(X[:20], X[:20], **options)


def test_a_batch_finds_the_study_with_scatter():
    Y = np.stack([simulated(kind, X[:100]) for kind in ("plain", "varying_noise")])
    model = gprisk.fit(np.stack([X[:100]] * 2), Y, kernel="rbf", **SINGLE_FIT)
    stds = model.predict(NEW, noise=True).variance.sqrt()
    assert (stds[:, 2] / stds[:, 0]).tolist() == pytest.approx([1, np.exp(1.44)], rel=0.35)


def test_known_noise_is_carried_to_new_points():
    stds = 0.2 * np.exp(0.6 * X[:60, 1])
    y = X[:60, 0] + stds * np.random.default_rng(0).standard_normal(60)
    model = gprisk.fit(X[:60], y, noise=stds, kernel="rbf", **SINGLE_FIT)
    added = model.posterior(NEW, observation_noise=True).variance - model.posterior(NEW).variance
    np.testing.assert_allclose(added[:, 0].sqrt(), 0.2 * np.exp(0.6 * NEW[:, 1].numpy()), rtol=0.02)
    curve = gprisk.risk_curve(
        model, INPUTS, Spec(upper=2), along=1, grid=[1.5], noise=True, paths=50, samples=1024
    )
    low, high = curve.band(0.99)
    assert low < stats.norm.sf(2 / np.hypot(1, 0.2 * np.exp(0.9))) < high


def test_a_size_that_spans_decades_is_taken_by_its_logarithm(tmp_path):
    random = np.random.default_rng(0)
    sizes = np.exp(random.uniform(-4, 2, 70))
    model = gprisk.fit({"a": sizes}, np.log(sizes) + 0.3 * random.standard_normal(70), kernel="rbf")
    assert model.describe()[0]["log_inputs"] == ["a"]
    np.testing.assert_array_equal(model.train_X[:, 0], sizes)
    with pytest.raises(InputError, match="has 1 inputs"):
        model.predict(np.ones((3, 2)))
    rebuilt = gprisk.StudentProcess(model.train_X, model.train_Y[:, 0])
    rebuilt.load_state_dict(model.state_dict())
    assert rebuilt.predict([0.1]).median == pytest.approx(np.log(0.1), abs=0.25)
    model.save(tmp_path / "model")
    predicted = gprisk.load(tmp_path / "model").predict([0.03, 0.1, 5]).median
    np.testing.assert_allclose(predicted, np.log([0.03, 0.1, 5]), atol=0.25)


@pytest.mark.parametrize(("skew", "tail"), [(0.0, 0.0), (0.4, 0.0), (-0.2, 0.4), (0.0, -0.5)])
def test_a_shape_is_standardised_and_samples_itself(skew, tail):
    shape = Shape.of(*torch.tensor([skew, tail]).double())
    values = shape.sampled(
        *torch.tensor(stats.norm.ppf(stats.qmc.Sobol(2, seed=0).random(2**15).T))
    )
    assert [values.mean(), values.var()] == pytest.approx([0, 1], abs=0.02)
    assert np.sign(round(stats.skew(values), 1)) == np.sign(skew)


def test_the_normal_shape_has_normal_tails():
    means, variances, weights = (x.numpy() for x in Shape.of(*torch.zeros(2).double()))
    for z in (1, 2, 3, 4, 5):
        assert stats.norm.sf(z, means, variances**0.5) @ weights == pytest.approx(
            stats.norm.sf(z), rel=0.15
        )


def test_the_cavities_of_replicates_are_those_of_leaving_each_out():
    random, groups = np.random.default_rng(0), torch.tensor([0, 0, 1, 2, 2, 2, 3])
    points, y, variances = random.normal(size=4), random.normal(size=7), random.uniform(0.1, 1, 7)
    covariance = np.exp(-(np.subtract.outer(points, points) ** 2))
    readings = Readings(torch.tensor(y), torch.zeros(7), groups, 4)
    sites = Normal(torch.tensor(y), torch.tensor(variances))
    prior = torch.tensor(covariance), torch.ones(4, 1).double()
    found = readings.given(sites, sites.variance.sqrt(), *prior).cavities
    precision = np.linalg.inv(covariance[groups][:, groups] + np.diag(variances) + 1e6)
    np.testing.assert_allclose(found.mean, y - precision @ y / precision.diagonal(), atol=1e-4)
    np.testing.assert_allclose(found.variance, 1 / precision.diagonal() - variances, atol=1e-4)
    # Under heavy tails, the sites are far surer than the noise, and a point is left out whole.
    heavy, first = readings.given(sites, 3 * sites.variance.sqrt(), *prior).cavities, groups == 0
    errors = np.linalg.solve(precision[:2, :2], precision[:2] @ y)
    np.testing.assert_allclose(heavy.mean[first], y[:2] - errors, atol=1e-4)


@pytest.mark.parametrize("field", ["student", "gaussian"])
def test_pooled_replicates_have_the_criterion_of_all_the_runs(field):
    runs = np.repeat(X[:12], [1, 2, 5] * 4, 0)
    model = gprisk.StudentProcess(
        torch.tensor(runs), torch.tensor(simulated("plain", runs)), trend="linear"
    )
    model._choices, model._field_name = replace(model._choices, transform="auto"), field
    whole = objective_of(model)
    pooled = pooled_if_cheaper(whole)
    assert isinstance(pooled, PooledObjective)
    forms = np.array([[0, 2, 3, 4], [1, 0, KINKED, -1], [0] * 4]).T
    raw = torch.tensor(np.random.default_rng(0).normal(-1.5, 0.3, (4, 9)))
    asked = torch.zeros(4, dtype=torch.long), forms, raw
    for ours, expected in zip(pooled(*asked), whole(*asked), strict=True):
        torch.testing.assert_close(ours, expected, rtol=1e-6, atol=1e-6)


def test_known_noise_is_kept_under_censoring():
    model = gprisk.fit(
        X[:60], simulated("censored", X[:60]), noise=0.4, censor=(0, 2.2), kernel="rbf"
    )
    assert model.describe()[0]["noise_std"] == pytest.approx(0.4)
    np.testing.assert_allclose(
        model.predict([[0.2, 0.0], [1.5, 0.0]]).median, [0.2, 1.5], atol=0.25
    )


def test_values_beyond_a_given_floor_are_checked_as_lying_on_it():
    y = simulated("plain", X[:60])
    y[7] = -999
    model = gprisk.fit(X[:60], y, censor=(-0.5, None), kernel="rbf", **SINGLE_FIT)
    assert "wild" in [finding["kind"] for finding in model.describe()[0]["findings"]]
    assert model.validate().coverage(0.9) >= 0.85


def test_a_floor_that_only_the_replicates_of_one_size_reach_is_censored():
    a = np.repeat([0.25, 2, 3, 4], 25)
    y = (a * np.exp(0.2 * np.random.default_rng(0).standard_normal(100))).clip(0.8)
    options = {"kernel": "rbf", "hyperparameters": "mode", "transform": "none"}
    found = {x["kind"]: x["runs"] for x in gprisk.fit(a, y, **options).describe()[0]["findings"]}
    assert found["censored"] == list(range(25))
