"""The local solver. Its sizes are scaled down here, so that 3,000 runs are a large table."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from scipy import spatial, stats

import gprisk
from gprisk import InputError, Spec
from gprisk.models.local import fitting, sites, sums
from gprisk.models.local.neighbours import NeighbourTree
from gprisk.models.local.process import heaviest
from gprisk.numerics.random_stream import RandomStream
from tests.scaled_down import PLAIN, QUICK, small_solver, smooth, wavy

pytestmark = pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning")

LAWS = {"a": stats.norm(), "b": stats.norm()}
RANDOM = np.random.default_rng(0)
X, FRESH, MANY = (RANDOM.standard_normal((count, 2)) for count in (3000, 1000, 10**6))
NORMALS = RANDOM.standard_normal(len(X))


@pytest.fixture(scope="module", autouse=True)
def small_sizes():
    with small_solver():
        yield


def held(predicted, values):
    low, high = (end.numpy() for end in predicted.interval(0.9))
    return np.mean((low <= values) & (values <= high))


def error(model, f):
    return np.sqrt(np.mean((model.predict(FRESH).median.numpy() - f(FRESH)) ** 2))


def holds(risk, truth):
    low, high = risk.interval(0.99)
    return low <= truth <= high


def kinds(model):
    return {finding["kind"]: finding["runs"] for finding in model.describe()[0]["findings"]}


@pytest.fixture(scope="module")
def detailed():
    return gprisk.fit(MANY[:5001], wavy(MANY[:5001]), **PLAIN)


@pytest.fixture(scope="module")
def noisy():
    return gprisk.fit(X, smooth(X) + 0.3 * NORMALS, **QUICK)


@pytest.mark.parametrize(("count", "dimension"), [(40, 1), (1001, 2), (40_000, 4)])
def test_the_tree_finds_the_neighbours_that_scipy_does(count, dimension):
    points = np.random.default_rng(count).standard_normal((count, dimension))
    tree, rows = NeighbourTree.of(torch.tensor(points)), torch.arange(30)
    expected = spatial.KDTree(points).query(points[:30], 17)[1]
    assert tree.nearest(torch.tensor(points[:30]), 17).tolist() == expected.tolist()
    assert tree.around(torch.tensor(points[:30]), rows, 16).tolist() == expected[:, 1:].tolist()


def test_the_sites_give_the_posterior_of_the_dense_low_rank_model(monkeypatch):
    """Snelson and Ghahramani's model is written out, with a wide prior for the constant."""
    monkeypatch.setattr(sums, "SINGLE_ERROR", 0)
    monkeypatch.setattr(sites, "MOST_SITES", 25)
    runs, y = torch.tensor(X[:200]), torch.tensor(wavy(X[:200]))
    prior = heaviest(gprisk.fit(runs[:60], y[:60], noise=0.0, response="smooth", **QUICK), 0)
    noise = torch.linspace(0.001, 0.002, 200).double()
    reading = sites.read(prior, runs, y, noise, RandomStream(0, "test", runs.device))
    at, new = runs[reading.sites], torch.tensor(FRESH[:9])

    def kernel(left, right):
        return prior.prior(left, right)[0, 0] + 1e4

    def low_rank(left, right):
        return kernel(left, at) @ torch.linalg.solve(kernel(at, at), kernel(at, right))

    left = (kernel(runs, runs) - low_rank(runs, runs)).diagonal()
    matrix = low_rank(runs, runs) + (left + noise + reading.slack).diag()
    weights = torch.linalg.solve(matrix, low_rank(runs, new)).mT
    variance = (kernel(new, new) - weights @ low_rank(runs, new)).diagonal()
    found = sites.on_sites(prior, at, reading.values, reading.covariance).moments(new)
    torch.testing.assert_close(found[0][0, 0], weights @ y, rtol=0, atol=1e-3)
    torch.testing.assert_close(found[1][0, 0], variance, rtol=1e-3, atol=0)


def test_a_run_left_out_of_the_sums_moves_the_residuals_as_foretold(monkeypatch):
    runs, y = torch.tensor(X[:200]), torch.tensor(wavy(X[:200]))
    small = gprisk.fit(runs[:60], y[:60], **PLAIN)
    whole = fitting.fit_local(small, runs, y, None, 0, is_known=False)
    reading, prior = whole.reading, heaviest(small, 0)
    monkeypatch.setattr(sites, "_chosen", lambda *_: (reading.sites, reading.slack))
    rows, others = torch.tensor([3, 150]), torch.tensor([[4, 9, 70], [1, 2, 199]])
    omission = whole.field().omitting(rows, has_neighbours=False)
    for at, row in enumerate(rows):
        noise = prior.noise[0].repeat(200).index_fill(0, row, 1e12)  # that run counts for nothing
        rest = sites.read(prior, runs, prior.scale.to_latent(y)[0, 0], noise, None)
        field = sites.on_sites(prior, runs[rest.sites], rest.values, rest.covariance)
        for ours, theirs in zip(omission.moments, field.moments(runs[row, None]), strict=True):
            assert ours[0, 0, at].item() == pytest.approx(theirs.item(), rel=1e-3)
        expected = (prior.scale.to_latent(y) - field.location(runs))[0, 0, others[at]]
        found = omission.residuals(slice(None), others)[at]
        torch.testing.assert_close(found, expected, rtol=0, atol=1e-4)


def test_float32_is_taken_only_where_it_changes_nothing(detailed, monkeypatch):
    def is_single(model):
        return model.explained[0].responses[0].process.reading.is_single

    exact_runs = gprisk.fit(X, smooth(X), **QUICK | {"kernel": "rbf"})
    monkeypatch.setattr(sums, "SINGLE_ERROR", 0)
    double = gprisk.fit(MANY[:5001], wavy(MANY[:5001]), **PLAIN)
    assert [is_single(x) for x in (detailed, double, exact_runs)] == [True, False, False]
    ours, theirs = detailed.predict(FRESH), double.predict(FRESH)
    assert ((ours.mean - theirs.mean).abs() < 0.05 * theirs.variance.sqrt()).all()
    assert error(exact_runs, smooth) < 1e-3


def test_noise_is_averaged_over_all_the_runs(noisy):
    described = noisy.describe()[0]
    assert described["local"]["neighbours"] == 0
    assert described["noise_std"] == pytest.approx(0.3, rel=0.04)
    assert error(noisy, smooth) < 0.03
    assert held(noisy.predict(FRESH, noise=True), smooth(FRESH) + 0.3 * NORMALS[:1000]) > 0.87
    truth = stats.norm.sf(2, smooth(MANY), 0.3).mean()
    assert holds(gprisk.failure_risk(noisy, LAWS, Spec(upper=2), samples=2**15), truth)


def test_neighbours_resolve_what_the_sites_cannot(detailed):
    assert detailed.describe()[0]["local"]["neighbours"] > 0
    errors = np.abs(detailed.predict(FRESH).median.numpy() - wavy(FRESH))
    assert np.quantile(errors, 0.9) < 0.002  # the waves themselves have a std of 0.1
    assert 0.85 < held(detailed.predict(FRESH), wavy(FRESH)) < 0.99


def test_leave_one_out_tells_how_fresh_points_fare(detailed):
    fresh = MANY[-4000:]
    assert detailed.validate().coverage() == pytest.approx(
        held(detailed.predict(fresh, noise=True), wavy(fresh)), abs=0.02
    )


def test_paths_and_the_posterior_have_the_predicted_moments(detailed):
    points = torch.tensor([[0.1, 0.2], [0.11, 0.21], [2.5, -2.0], [6.0, 0.0]]).double()
    predicted, paths = detailed.predict(points), gprisk.sample_paths(detailed, 2000)(points)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = detailed.posterior(points).rsample(torch.Size([2000]))[..., 0]
    for values in (paths, draws):
        assert ((values.mean(0) - predicted.mean).abs() < 0.1 * predicted.variance.sqrt()).all()
        torch.testing.assert_close(values.var(0), predicted.variance, rtol=0.4, atol=0)
    torch.testing.assert_close(paths.T.corrcoef(), draws.T.corrcoef(), rtol=0, atol=0.2)


def test_botorch_gets_gradients(detailed):
    point = torch.tensor([[[0.3, 0.4]]], dtype=torch.float64, requires_grad=True)
    qLogExpectedImprovement(detailed, 0.0)(point).backward()
    assert point.grad.isfinite().all()
    (slope,) = torch.autograd.grad(detailed.predict(point[0]).mean.sum(), point)
    centre, step = np.array([0.3, 0.4]), 1e-5 * np.eye(2)
    expected = (wavy(centre + step) - wavy(centre - step)) / 2e-5
    np.testing.assert_allclose(slope[0, 0], expected, atol=0.05)


@pytest.mark.parametrize("options", [{"samples": 2**14}, {"samples": 2**12, "law": "paths"}])
def test_the_risk_holds(detailed, options):
    risk = gprisk.failure_risk(detailed, LAWS, Spec(upper=1.5), **options)
    assert holds(risk, np.mean(wavy(MANY) > 1.5))
    assert risk.mean == pytest.approx(np.mean(wavy(MANY) > 1.5), rel=0.03)


def test_a_saved_or_pickled_model_predicts_the_same(detailed, tmp_path):
    detailed.save(tmp_path / "model")
    expected = detailed.predict(FRESH[:20]).interval(0.9)
    for model in (gprisk.load(tmp_path / "model"), pickle.loads(pickle.dumps(detailed))):
        torch.testing.assert_close(model.predict(FRESH[:20]).interval(0.9), expected)
        assert model.describe() == detailed.describe()


def test_the_sample_of_version_5_still_opens():
    """It is a large table, with neighbours."""
    samples = Path(__file__).parent / "saved"
    expected = json.loads((samples / "version5.json").read_text())
    predicted = gprisk.load(samples / "version5.model").predict(expected["X"], noise=True)
    np.testing.assert_allclose(predicted.interval(0.9), expected["interval"], rtol=1e-4, atol=1e-4)


def test_a_table_that_the_exact_solver_could_hold_stays_whole(noisy):
    assert torch.equal(noisy.train_X, torch.tensor(X))
    assert noisy.validate().residuals.shape == (len(X),)


def test_a_larger_one_is_checked_at_5000_runs_and_keeps_its_names():
    frame = {"a": MANY[:6000, 0], "grade": np.where(np.arange(6000) < 10, "rare", "usual")}
    y = frame["a"] + 3 * (frame["grade"] == "rare")
    model = gprisk.fit(frame, {"y": y, "twice": 2 * y}, response="smooth", **QUICK)
    check = model.validate()
    assert check.residuals.shape == (5000, 2)
    assert (check.q2 > 0.999).all()
    predicted = model.predict({"a": [0.0, 0.0], "grade": ["rare", "usual"]}).mean
    np.testing.assert_allclose(predicted, [[3, 6], [0, 0]], atol=0.05)


def test_each_run_is_put_on_its_side_of_a_jump():
    def stepped(x):
        return smooth(x) + 1.5 * (x[:, 1] - 0.3 * x[:, 0] > 0.6)

    model = gprisk.fit(X, stepped(X), **QUICK)
    assert kinds(model) == {"jump": np.flatnonzero(stepped(X) != smooth(X)).tolist()}
    risk = gprisk.failure_risk(model, LAWS, Spec(upper=2.5), samples=2**13)
    assert holds(risk, np.mean(stepped(MANY) > 2.5))


def test_wild_runs_and_gaps_outside_the_pilot_are_set_aside():
    y = 10 + smooth(X)
    y[5::100], y[7::500], y[11] = 0.0, -999, np.nan
    model = gprisk.fit(X, y, **QUICK)
    wild = [x["runs"] for x in model.describe()[0]["findings"] if x["kind"] == "wild"]
    assert wild == [list(range(5, 3000, 100)), list(range(7, 3000, 500))]
    assert error(model, lambda x: 10 + smooth(x)) < 0.02


def test_a_plateau_has_all_its_runs():
    model = gprisk.fit(X, np.minimum(smooth(X), 1), **QUICK)
    assert kinds(model) == {"plateau": np.flatnonzero(smooth(X) >= 1).tolist()}
    assert model.validate().q2 > 0.999


def test_noise_that_varies_and_is_censored():
    def stds(x):
        return 0.4 * np.exp(0.5 * np.tanh(x[:, 1]))

    y = np.maximum(smooth(X) + stds(X) * NORMALS, -0.5)
    model = gprisk.fit(X, y, **QUICK)
    assert kinds(model).keys() >= {"varying_noise", "censored"}
    assert error(model, lambda x: np.maximum(smooth(x), -0.5)) < 0.05
    risk = gprisk.failure_risk(model, LAWS, Spec(upper=2.5), samples=2**13)
    assert holds(risk, stats.norm.sf(2.5, smooth(MANY), stds(MANY)).mean())


def test_known_noise_weighs_the_runs():
    stds = np.where(np.arange(len(X)) % 2, 0.01, 1.0)
    assert error(gprisk.fit(X, smooth(X) + stds * NORMALS, noise=stds, **QUICK), smooth) < 0.01


def test_repeats_of_a_few_points():
    repeated = np.repeat(X[:30], 100, 0)
    model = gprisk.fit(repeated, smooth(repeated) + 0.3 * NORMALS, noise="constant", **QUICK)
    assert model.describe()[0]["local"]["sites"] <= 30
    np.testing.assert_allclose(model.predict(X[:30]).mean, smooth(X[:30]), atol=0.1)


@pytest.mark.parametrize(
    ("shape", "solver", "message"),
    [
        ((5001, 1), "exact", 'solver="exact" takes at most 5,000. Use "auto"'),
        ((2, 5001, 1), "auto", "A batch needs the exact solver"),
        ((2, 9, 1), "local", "A batch needs the exact solver"),
        ((10**6 + 1, 1), "auto", "at most 1,000,000"),
        ((9, 1), "vecchia", "solver"),
    ],
)
def test_what_no_solver_takes_is_refused(shape, solver, message):
    with pytest.raises(InputError, match=message):
        gprisk.fit(np.zeros(shape), np.zeros(shape), solver=solver)


def test_the_pilot_and_the_sites_grow_with_inputs_that_all_matter():
    """There are more of them than the scaled-down pilot has runs, or the table sites."""
    runs, fresh = np.split(np.random.default_rng(0).standard_normal((1000, 160)), [900])
    model = gprisk.fit(runs, runs.sum(1), solver="local", **PLAIN | {"kernel": "rbf"})
    assert model.describe()[0]["local"]["sites"] > 160
    np.testing.assert_allclose(model.predict(fresh).mean, fresh.sum(1), atol=0.1)


def test_the_model_keeps_its_own_copy_of_the_table():
    runs, y = torch.tensor(X), torch.tensor(wavy(X))
    model = gprisk.fit(runs, y, **PLAIN)
    runs.zero_(), y.zero_()
    np.testing.assert_array_equal(model.values()[:, 0], wavy(X))
    assert error(model, wavy) < 0.1
