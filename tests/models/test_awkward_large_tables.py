"""Large tables that are not a plain random sample. The solver's sizes are scaled down."""

import itertools

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from scipy import stats

import gprisk
from gprisk import InputError, Spec
from gprisk.models.large import pilot
from gprisk.models.predictive.exceedances.thresholds import continued
from tests.scaled_down import PLAIN, QUICK, small_solver, smooth, wavy

pytestmark = pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning")

RANDOM = np.random.default_rng(1)
X, FRESH = RANDOM.standard_normal((1500, 2)), RANDOM.standard_normal((500, 2))
NORMALS = RANDOM.standard_normal(len(X))


@pytest.fixture(scope="module", autouse=True)
def small_sizes():
    with small_solver():
        yield


def held(model, f, points=FRESH):
    low, high = (end.numpy() for end in model.predict(points).interval(0.9))
    return np.mean((low <= f(points)) & (f(points) <= high))


def test_beyond_the_runs_it_is_no_surer_than_the_exact_solver():
    model = gprisk.fit(X, smooth(X), **PLAIN)
    assert 0.85 < held(model, smooth) < 0.99
    far = 5 * FRESH / np.linalg.norm(FRESH, axis=1, keepdims=True)
    assert (
        held(model, smooth, far)
        > held(gprisk.fit(X[:250], smooth(X[:250]), **PLAIN), smooth, far) - 0.1
    )
    points = torch.tensor([[0.1, 0.2], [6.0, 0.0]]).double()
    variance = model.predict(points).variance
    torch.testing.assert_close(model.posterior(points).variance[:, 0], variance, rtol=1e-3, atol=0)
    found = gprisk.sample_paths(model, 500)(points).var(0)
    torch.testing.assert_close(found, variance, rtol=0.5, atol=0)


def test_copies_of_runs_count_once():
    copied = np.repeat(X[:500], 3, 0)
    model = gprisk.fit(copied, wavy(copied), **PLAIN)
    assert model.describe()[0]["local"]["runs"] == 500
    assert held(model, wavy) > 0.8


def test_a_grid_does_not_vouch_for_the_gaps_between_its_levels():
    def f(x):
        return np.sin(1.3 * x[:, 0]) + np.abs(x[:, 1])

    grid = np.array(list(itertools.product(np.linspace(-3, 3, 7), np.linspace(-3, 3, 201))))
    assert held(gprisk.fit(grid, f(grid), **PLAIN), f) > 0.85


def test_a_rounded_output_on_its_limit_passes():
    model = gprisk.fit(X, np.round(3 * smooth(X)), **PLAIN)
    assert model.describe()[0]["noise_std"] == pytest.approx(12**-0.5, rel=0.1)
    laws, many = (
        {"a": stats.norm(), "b": stats.norm()},
        np.random.default_rng(2).standard_normal((10**5, 2)),
    )
    risk = gprisk.failure_risk(model, laws, Spec(upper=4), samples=2**12)
    assert risk.mean == pytest.approx(np.mean(np.round(3 * smooth(many)) > 4), rel=0.08)


def test_slips_within_the_range_of_the_values_are_found():
    y = smooth(X)
    slips = np.sort(np.abs(y - 1).argsort()[:2])
    y[slips] = -1.2345
    found = gprisk.fit(X, y, **QUICK).describe()[0]["findings"]
    assert slips.tolist() in [x["runs"] for x in found]


def test_an_input_that_few_runs_vary_is_learned_and_saved(tmp_path):
    runs = np.column_stack([X, np.isin(np.arange(len(X)), [700, 900, 1100, 1300])])
    gprisk.fit(runs, smooth(runs) + runs[:, 2], trend="linear", **PLAIN).save(tmp_path / "model")
    predicted = gprisk.load(tmp_path / "model").predict([[0.0, 0, 0], [0, 0, 1]]).mean
    np.testing.assert_allclose(predicted, [0, 1], atol=0.02)


def test_a_warp_is_continued_from_the_last_runs():
    y = np.exp(smooth(X) + 0.1 * NORMALS) + 5
    field = gprisk.fit(X, y, **PLAIN | {"transform": "auto"}).explained[0].responses[0].field
    limit, (inner, last) = y.min() - 0.5, np.sort(y)[[75, 0]]
    ends = field.scale.to_latent(torch.tensor([inner, last])).flatten().tolist()
    expected = ends[1] + (limit - last) * (ends[1] - ends[0]) / (last - inner)
    assert continued(field, torch.tensor([limit])).item() == pytest.approx(expected)


def test_a_users_kernel_has_paths_with_neighbours():
    options = {"response": "smooth", "noise": "constant", "kernel": MaternKernel()}
    model = gprisk.fit(X, wavy(X), **options)
    assert model.describe()[0]["local"]["neighbours"]
    points = FRESH[np.abs(FRESH).max(1) < 1][:5]
    np.testing.assert_allclose(gprisk.sample_paths(model, 9)(points)[0], wavy(points), atol=0.1)


def test_a_trend_too_long_for_the_pilot_gets_the_exact_solver(monkeypatch):
    monkeypatch.setattr(pilot, "PILOT", 5)
    runs, options = X[:260], PLAIN | {"trend": "quadratic"}
    assert "local" not in gprisk.fit(runs, wavy(runs), **options).describe()[0]
    with pytest.raises(InputError, match="it has 6 terms"):
        gprisk.fit(runs, wavy(runs), solver="local", **options)


def test_errors_count_the_rows_of_the_table_and_not_of_the_pilot():
    y = np.where(np.arange(len(X)) == 1400, -1, np.exp(smooth(X)))
    with pytest.raises(InputError, match="is -1 in run 1401"):
        gprisk.fit(X, y, transform="log")
    with pytest.raises(InputError, match="output 1 has a value in 0 of 1500"):
        gprisk.fit(X, np.column_stack([y, np.nan * y]))


def test_a_rare_flag_keeps_most_of_its_few_runs():
    runs = np.random.default_rng(3).standard_normal((40_000, 2))
    flags = smooth(runs) > np.sort(smooth(runs))[-21]
    gate = gprisk.fit(runs, flags.astype(float), **QUICK).explained[0].responses[0].gate
    assert flags[gate.rows].sum() >= 10
    assert 10 < gate.chance(torch.tensor(runs)).on.sum() < 60
