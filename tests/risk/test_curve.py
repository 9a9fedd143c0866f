from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.special import ndtr, ndtri

import gprisk
from gprisk import InputError, Inputs, Spec
from tests.warned import warns

GRID = np.linspace(-4, 4, 17)


def test_the_curve_of_a_plane(plane):
    curve = gprisk.risk_curve(*plane, Spec(upper=0), along="a", grid=GRID, paths=100)
    exact = ndtr(GRID / 2**0.5)
    np.testing.assert_allclose(curve.mean, exact, atol=0.002)
    assert curve.crossing(0.9) == pytest.approx(2**0.5 * ndtri(0.9), abs=0.01)
    assert curve.crossing(0.9, 0.95) > curve.crossing(0.9)
    low, high = curve.band(0.9, "sampling")
    binomial = 2 * ndtri(0.95) * (exact * (1 - exact) / curve.samples) ** 0.5
    np.testing.assert_allclose(high - low, binomial, rtol=0.05)
    risk = curve.integrate(stats.norm(-1, 0.8))
    assert risk.mean == pytest.approx(ndtr(-1 / 2.64**0.5), abs=0.001)
    assert risk.interval()[0] < ndtr(-1 / 2.64**0.5) < risk.interval()[1]


def test_a_falling_curve_and_one_that_is_not_reached(plane):
    curve = gprisk.risk_curve(*plane, Spec(lower=0), along="a", grid=GRID[::-1], paths=50)
    assert curve.crossing(0.9) == pytest.approx(-(2**0.5) * ndtri(0.9), abs=0.01)
    assert curve.crossing(0.9, 0.95) < curve.crossing(0.9)
    low = gprisk.risk_curve(*plane, Spec(upper=0), along=0, grid=GRID[4:10], paths=50)
    assert low.crossing(0.9) is None
    assert "a90 not reached" in repr(low)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_band_may_sag_beyond_the_runs_but_not_among_them(plane, sign):
    grid = np.arange(6.0)
    curve = gprisk.risk_curve(*plane, Spec(upper=0), along="a", grid=[0], samples=64, paths=2)

    def crossings(mean, low, last_run):
        made = replace(
            curve,
            grid=torch.tensor(sign * grid),
            mean=torch.tensor(mean, dtype=torch.float64),
            _paths=np.array([low, low, mean, mean]),
            _sizes=np.full(6, np.inf),
            _run_range=tuple(sorted([0, sign * last_run])),
        )
        return made.crossing(0.9), made.crossing(0.9, 0.95)

    mean, low = [0, 0.9, 0.95, 0.99, 0.99, 0.95], [0, 0.5, 0.9, 0.98, 0.95, 0.8]
    assert crossings(mean, low, last_run=4) == (sign, 2 * sign)
    assert crossings(mean, low, last_run=4.9) == (sign, None)
    assert crossings([*mean[:5], 0.85], low, last_run=4) == (None, None)
    falls = [0.99, 0.9, 0.1, 0.8, 1, 1]  # among the runs, though it ends higher than it starts
    assert crossings(falls, falls, last_run=2) == pytest.approx((sign, sign))
    dips = [0, 0.95, 0.5, 0.9, 0.99, 0.99]
    assert crossings(dips, dips, last_run=5) == (3 * sign, 3 * sign)


def test_a_tail_keeps_its_model_band_when_other_inputs_vary():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 2))
    model = gprisk.fit(X, X[:, 0] + 0.1 * X[:, 1] + 0.3 * rng.normal(size=80), transform="none")
    problem = model, Inputs({"a": stats.norm(), "x": stats.norm()}), Spec(upper=1)
    sizes = {"samples": 256, "paths": 200, "sampler": "plain"}
    curve = gprisk.risk_curve(*problem, along="a", grid=[-1.5, -1.4], **sizes)
    low, high = curve.band(0.9, "model")
    assert (30 * low < high).all()
    assert (high < 1e-6).all()


def test_a_risk_that_no_path_shows_is_still_integrated():
    a = np.linspace(0, 4, 8)
    model = gprisk.fit({"a": a}, a + np.sin(a), noise=0, kernel="matern32", transform="none")
    curve = gprisk.risk_curve(model, None, Spec(upper=3), along="a", grid=[0.8, 0.9], paths=50)
    assert curve.band(0.9)[0].tolist() == [0, 0]
    least, most = curve.mean.aminmax()
    assert 0 < least < curve.integrate(stats.uniform(0.8, 0.1)).mean < most < 1e-3


def test_a_curve_reaches_into_rare_events(plane):
    grid = np.array([-8.0, -6, -4, 0])
    with warns("grid_outside_the_runs", match='"a"'):
        curve = gprisk.risk_curve(*plane, Spec(upper=0), along="a", grid=grid, paths=50)
    np.testing.assert_allclose(curve.mean, ndtr(grid / 2**0.5), rtol=0.06)


def test_bands_nest_and_the_simultaneous_one_holds_whole_paths():
    inputs = Inputs({"a": stats.uniform(0, 4), "x": stats.norm()})
    X = inputs.design(12)
    model = gprisk.fit(X, X[:, 0] + (2 * X[:, 1]).sin())
    grid = np.linspace(0.5, 3.5, 7)
    curve = gprisk.risk_curve(model, inputs, Spec(upper=2), along="a", grid=grid, samples=1024)
    x = Inputs({"x": stats.norm()}).sample(1024)[:, 0]
    paths = gprisk.sample_paths(model, 1000, seed=5)(torch.cartesian_prod(curve.grid, x))
    others = (paths > 2).view(1000, 7, -1).double().mean(-1)
    low, high = curve.band(0.9, "model")
    inside = ((low - 1e-4 <= others) & (others <= high + 1e-4)).double()
    assert inside.mean(0)[2:5].tolist() == pytest.approx([0.9] * 3, abs=0.04)
    wide = curve.band(0.9, "model", simultaneous=True)
    whole = ((wide[0] - 1e-4 <= others) & (others <= wide[1] + 1e-4)).all(1).double().mean()
    assert whole == pytest.approx(0.9, abs=0.04)
    total = curve.band(0.9)
    assert (total[0] <= low).all()
    assert (total[1] >= high).all()


def test_size_alone_with_noise_beside_the_classic_fit():
    rng = np.random.default_rng(0)
    a = np.exp(rng.uniform(-2, 1, 150))
    signal = 10 * a * np.exp(0.3 * rng.normal(size=150))
    model = gprisk.fit({"a": a}, signal, transform="log")
    curve = gprisk.risk_curve(model, None, Spec(upper=6), along="a", grid=np.geomspace(0.2, 2, 25))
    assert curve.crossing(0.9) == pytest.approx(0.6 * np.exp(0.3 * ndtri(0.9)), rel=0.08)
    line, classic = stats.linregress(np.log(a), np.log(signal)), curve.classic
    assert (classic.log_size, classic.log_output) == (True, True)
    assert classic.crossing(0.5) == pytest.approx(np.exp((np.log(6) - line.intercept) / line.slope))
    assert classic.probability(classic.crossing(0.9)) == pytest.approx(0.9)


def test_the_classic_a90_95_is_above_the_truth_95_times_in_100():
    from gprisk.risk.analyses.classic import classic_fit

    rng, a = np.random.default_rng(0), np.linspace(-2, 2, 12)
    fits = (classic_fit(a, a + rng.normal(0, 0.3, 12), 0, fails_above=True) for _ in range(600))
    above = np.mean([fit.crossing(0.9, 0.95) > 0.3 * ndtri(0.9) for fit in fits])
    assert above == pytest.approx(0.95, abs=0.025)


def test_otpods_kriging_example(shared_data):
    table = pd.read_csv(shared_data / "otpod_ndt/kriging_25.csv")
    X = table.drop(columns="signal")
    inputs = Inputs({name: stats.uniform(x.min(), x.max() - x.min()) for name, x in X.items()})
    problem = gprisk.fit(X, table["signal"]), inputs, Spec(upper=38)
    curve = gprisk.risk_curve(*problem, along="a", grid=np.linspace(4, 5, 21), paths=300)
    assert curve.crossing(0.9) == pytest.approx(4.624, abs=0.015)
    assert curve.crossing(0.9) < curve.crossing(0.9, 0.95) == pytest.approx(4.633, abs=0.015)
    index = gprisk.pli(*problem, [-1, -0.6, 0.6], along="a", grid=[4.3216], paths=0).index[:2, :, 0]
    np.testing.assert_allclose(
        index, [[1.10, 0.65, -1.29], [-0.23, -0.13, 0.11]], rtol=0.1, atol=0.03
    )


@pytest.mark.parametrize("transform", ["auto", "boxcox"])
def test_otpods_noisy_example(shared_data, transform):
    table = pd.read_csv(shared_data / "otpod_ndt/linear_100.csv")
    model = gprisk.fit(table[["a"]], table["signal"], transform=transform)
    curve = gprisk.risk_curve(
        model, None, Spec(upper=200), along="a", grid=np.linspace(0.1, 0.6, 26)
    )
    assert 0.280 < curve.crossing(0.9) < 0.333


def test_a_fragility_curve_holds_the_classic_median(shared_data):
    table = pd.read_csv(shared_data / "seismic_pelicun/response.csv")
    pga, drift = table["1-PFA-0-1"], table["1-PID-1-1"]
    line = stats.linregress(np.log(pga), np.log(drift))
    median = np.exp((np.log(0.02) - line.intercept) / line.slope)
    model = gprisk.fit(pga.to_frame(), drift)
    low, high = gprisk.risk_curve(model, None, Spec(upper=0.02), along=0, grid=[median]).band(0.9)
    assert low < 0.5 < high


@pytest.mark.parametrize(
    ("options", "message"),
    [({"along": "b"}, 'no "b"'), ({"grid": [1, 3, 2]}, "in order"), ({"sampler": "rar"}, '"rare"')],
)
def test_mistakes(plane, options, message):
    with pytest.raises(InputError, match=message):
        gprisk.risk_curve(*plane, Spec(0), **{"along": "a", "grid": GRID} | options)
