"""What `fit` finds in runs that are not smooth, and the model that it then returns."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from botorch.acquisition import qLogExpectedImprovement
from gpytorch.kernels import RBFKernel
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import InputError, Spec
from gprisk.report import plot_validation
from tests.warned import warns

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = INPUTS.design(50, seed=0).numpy()
NEW = torch.tensor([[0.0, 0.0], [2.0, 1.0], [-1.0, 0.5], [2.2, -1.0]], dtype=torch.float64)
SHAPES = {
    "smooth": lambda a, b: a + 0.3 * np.sin(b),
    "kink": lambda a, b: np.maximum(a + b, 8 * (a + b - 1) + 1),
    "jump": lambda a, b: b + 0.1 * a**2 + 1.5 * (a > 1),
    "pass_fail": lambda a, b: 1.0 * (a + 0.3 * b > 1.2),
    "plateau": lambda a, b: np.maximum(a + 0.3 * np.sin(b), 0.5),
}


@cache
def fitted(shape):
    return gprisk.fit(X, SHAPES[shape](*X.T))


def found(model, output=0):
    return {x["kind"]: x for x in model.describe()[output]["findings"] if x["probability"] > 0.5}


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_found_and_predicted(shape):
    model = fitted(shape)
    assert list(found(model)) == ([] if shape == "smooth" else [shape])
    assert isinstance(model, gprisk.StudentProcess)
    np.testing.assert_allclose(model.predict(NEW).median, SHAPES[shape](*NEW.numpy().T), atol=0.02)
    assert model.validate().coverage(0.9) >= 0.85


def test_a_kink_is_described_by_its_value_and_its_slopes():
    kink = found(fitted("kink"))["kink"]
    assert (kink["value"], kink["slope_ratio"]) == pytest.approx((1, 8), rel=0.01)


def test_a_jump_is_described_by_the_runs_beyond_it():
    assert found(fitted("jump"))["jump"]["runs"] == np.flatnonzero(X[:, 0] > 1).tolist()


@pytest.mark.parametrize("shape", ["jump", "pass_fail", "plateau"])
def test_paths_and_posterior_samples_follow_the_predictions(shape):
    model, torch_state = fitted(shape), torch.random.fork_rng()
    line = torch.stack([torch.linspace(0, 1.6, 17), torch.zeros(17)], -1).double()
    level = {"jump": 0.9, "pass_fail": 0.5, "plateau": 0.55}[shape]
    above = 1 - model.predict(line).cdf(level)
    assert ((above > 0.1) & (above < 0.9)).any()
    paths = gprisk.sample_paths(model, 2000)(line)
    with torch_state:
        torch.manual_seed(0)
        samples = model.posterior(line).rsample(torch.Size([2000]))[..., 0]
    # A path blends the pieces where its gate is random, which moves a plateau's edge a little.
    for values, error in ((paths, 0.08 if shape == "plateau" else 0.05), (samples, 0.05)):
        np.testing.assert_allclose((values > level).double().mean(0), above, atol=error)
    torch.testing.assert_close(model.posterior(line).mean[:, 0], model.predict(line).mean)


def test_botorch_sees_the_higher_side_of_a_jump():
    improvement = qLogExpectedImprovement(fitted("jump"), best_f=1.0)
    points = torch.tensor([[[0.0, 0.0]], [[2.0, 0.0]]], dtype=torch.float64, requires_grad=True)
    low, high = values = improvement(points)
    assert high.exp().item() == pytest.approx(0.9, abs=0.03)
    assert low.exp() < 1e-2
    assert torch.autograd.grad(values[1], points)[0][1, 0, 1] == pytest.approx(1 / 0.9, rel=0.1)


def test_more_runs_move_the_boundary():
    near = torch.tensor([[0.97, 0.0], [1.03, 0.0]], dtype=torch.float64)
    y = torch.tensor(SHAPES["jump"](*near.numpy().T))
    model = fitted("jump").condition_on_observations(near, y[:, None])
    np.testing.assert_allclose(model.predict(near).median, y, atol=0.01)


def test_response_overrules_what_is_found():
    Y = np.stack([SHAPES[shape](*X.T) for shape in ("jump", "pass_fail", "smooth")], -1)
    choices = {"u": "smooth", 1: "smooth", "w": "piecewise"}
    options = {"response": choices, "outliers": "keep", "noise": "constant"}
    model = gprisk.fit(X[:30], Y[:30], output_names=list("uvw"), **options)
    assert [bool(found(model, output)) for output in range(3)] == [False, False, True]
    with pytest.raises(InputError, match="needs an output of two values"):
        gprisk.fit(X, Y[:, 0], response="binary")
    with pytest.raises(InputError, match="response"):
        gprisk.fit(X, Y, response={0: "rough"})


@pytest.mark.parametrize("written", [-999, 1e30, 0, 47.113])
def test_a_wild_run_amid_the_others_is_set_aside(written):
    y, at = 10 + SHAPES["smooth"](*X.T), int(np.abs(X).sum(1).argmin())
    y[at] = written
    model = gprisk.fit(X, y)
    assert found(model)["wild"]["runs"] == [at]
    truth = 10 + SHAPES["smooth"](*NEW.numpy().T)
    np.testing.assert_allclose(model.predict(NEW).median, truth, atol=0.01)
    assert "wild" not in found(gprisk.fit(X, y, outliers="keep", kernel="rbf", **SINGLE_FIT))


def test_one_extreme_run_at_the_edge_may_be_a_real_failure_or_not():
    y, at = SHAPES["smooth"](*X.T), int(X[:, 0].argmax())
    y[at] = 4711.3
    with warns("wild_runs", match="covers both"):
        risk = gprisk.failure_risk(gprisk.fit(X, y), INPUTS, Spec(upper=100, missing="ignore"))
    low, high = risk.interval(0.9)
    assert low < 1e-4
    assert high > stats.norm.sf(X[at, 0])


def test_a_run_that_lacks_one_output_keeps_its_others():
    Y = np.stack([np.sin(X[:, 0]) * X[:, 1], X.sum(1)], -1)
    Y[10:, 1] = np.nan
    model, alone = gprisk.fit(X, Y), gprisk.fit(X, Y[:, 0])
    torch.testing.assert_close(model.predict(NEW).mean[:, 0], alone.predict(NEW).mean)
    assert model.validate().q2.min() > 0.99
    Y[2:, 1] = np.nan
    with pytest.raises(InputError, match="output 1 has a value in 2 of 50"):
        gprisk.fit(X, Y)


@pytest.mark.may_warn("needs_samples")
def test_a_study_of_a_batch_gets_the_answer_that_it_gets_alone(tmp_path):
    shapes, spec = ["smooth", "jump", "pass_fail"], Spec(upper=0.9)
    Y = np.stack([SHAPES[shape](*X.T) for shape in shapes])
    gprisk.fit(np.stack([X] * 3), Y).save(tmp_path / "batch")
    batch = gprisk.load(tmp_path / "batch")
    risks = gprisk.failure_risk(batch, INPUTS, spec, samples=2**13)
    samples = batch.posterior(NEW).rsample(torch.Size([101])).median(0).values
    for at, shape in enumerate(shapes):
        alone = gprisk.failure_risk(fitted(shape), INPUTS, spec, samples=2**13)
        ends = [end[at].item() for end in risks.interval(0.9)]
        assert ends == pytest.approx(alone.interval(0.9), rel=0.03)
        median = fitted(shape).predict(NEW).median
        torch.testing.assert_close(batch.predict(NEW).median[at], median, rtol=0, atol=0.01)
        torch.testing.assert_close(samples[at, :, 0], median, rtol=0, atol=0.02)
    assert batch.validate().coverage(0.9).min() >= 0.85


@pytest.mark.parametrize("shape", SHAPES)
def test_each_shape_is_saved_whole(shape, tmp_path):
    fitted(shape).save(tmp_path / "model")
    loaded = gprisk.load(tmp_path / "model")
    assert loaded.describe() == fitted(shape).describe()
    for ours, theirs in zip(
        *(x.predict(NEW).interval() for x in (loaded, fitted(shape))), strict=True
    ):
        torch.testing.assert_close(ours, theirs)


def test_a_factorial_design_leaves_the_centre_open_and_its_runs_exact(tmp_path):
    corners = np.array([[a, b, c] for a in (-2, 2) for b in (-2, 2) for c in (-2, 2)], float)
    gprisk.fit(corners, corners @ [1.0, 0.5, 0.2]).save(tmp_path / "model")
    model = gprisk.load(tmp_path / "model")
    low, high = model.predict(np.vstack([corners[:1], np.zeros(3)])).interval(0.9)
    assert (high - low).tolist() == [pytest.approx(0, abs=0.01), pytest.approx(7, abs=3)]


@pytest.mark.parametrize(
    ("real", "written", "options"),
    [
        (7, -999, {}),
        (49, 1e300, {}),
        (49, -999, {"transform": "log"}),
        (49, 9999, {"kernel": RBFKernel()}),
    ],
    ids=["most runs", "overflow", "log", "own kernel"],
)
def test_a_sentinel_never_reaches_the_fit(real, written, options):
    y, order = 9 + X[:, 1], np.random.default_rng(0).permutation(len(X))
    y[order[real:]] = written
    model = gprisk.fit(X, y, **options)
    assert found(model)["wild"]["runs"] == sorted(order[real:])
    assert model.train_Y.shape == (real, 1)


def test_a_flag_may_hold_a_sentinel_and_stand_beside_a_logarithm():
    Y = np.stack([np.exp(X[:, 0]), SHAPES["pass_fail"](*X.T)], -1)
    Y[4, 1] = -999
    model = gprisk.fit(X, Y, transform="log")
    assert set(found(model, 1)) == {"pass_fail", "wild"}
    assert model.describe()[0]["transform"] == {"power": 0, "origin": 0}


def test_one_run_in_contact_is_not_a_flag():
    y = np.maximum(X[:, 0] - np.sort(X[:, 0])[-2], 0)
    beyond = gprisk.fit(X, y).predict(X[y > 0]).cdf(1.05 * y.max())
    assert 0.2 < beyond < 0.9


def test_given_noise_widens_the_posterior_of_a_jump():
    noisy = fitted("jump").posterior(NEW[:1], observation_noise=torch.full((1, 1), 4.0))
    assert noisy.variance.item() == pytest.approx(4, rel=0.01)


def test_runs_without_a_value_are_left_out_of_the_plot():
    y = pd.Series(X[:, 0] > 1, dtype="boolean").mask(X[:, 1] > 1.5)
    ax = plot_validation(gprisk.fit(X, y))
    assert sum(len(bars[0].get_xdata()) for bars in ax.containers) == y.count() < len(y)


def test_an_altered_classifier_is_refused(tmp_path):
    fitted("pass_fail").save(tmp_path / "model")
    arrays = dict(np.load(tmp_path / "model"))
    sites = [name for name, x in arrays.items() if x.ndim == 2 and x.shape[1] == len(X)]
    np.savez(tmp_path / "altered.npz", **arrays | {sites[0]: -arrays[sites[0]]})
    with pytest.raises(InputError, match="damaged"):
        gprisk.load(tmp_path / "altered.npz")


def test_a_transform_that_is_asked_for_is_not_given_up_for_a_kink():
    model = gprisk.fit(X, np.exp(X @ [1, 0.3]), transform="log", response="piecewise")
    assert model.predict([[-4.0, 0.0]]).interval()[0] > 0


def test_a_sentinel_in_a_batch_of_logarithms_spoils_nothing():
    Y = np.stack([9 + X[:, 1]] * 2)
    Y[0, 3] = -999
    model = gprisk.fit(np.stack([X, X]), Y, transform="log", kernel="rbf")
    np.testing.assert_allclose(model.predict(NEW).median, [9 + NEW[:, 1].numpy()] * 2, atol=0.02)


def runs_near_a_limit(seed):
    """Return 20 runs that fill a square, and 30 that lie where |a| is nearly 5."""
    random = np.random.default_rng(seed)
    near = random.choice([-5, 5], 30) + 0.05 * random.standard_normal(30), random.uniform(-2, 2, 30)
    return np.vstack([random.uniform(-4, 4, (20, 2)), np.stack(near, 1)])


@pytest.mark.may_warn("needs_samples", "student_tails")
@pytest.mark.parametrize("seed", range(3))
def test_the_gap_that_runs_near_a_limit_leave_in_the_values_is_no_jump(seed):
    runs = runs_near_a_limit(seed)
    model = gprisk.fit(runs, 5 - np.hypot(runs[:, 0], 0.5 * np.maximum(runs[:, 1] - 2, 0)))
    assert "jump" not in found(model)
    risk = gprisk.failure_risk(model, INPUTS, Spec(lower=0), samples=2**13)
    assert risk.interval() == pytest.approx([2 * stats.norm.sf(5)] * 2, rel=0.1)


def test_a_jump_is_found_beyond_the_gap_that_runs_near_a_limit_leave():
    runs = runs_near_a_limit(0)
    beyond = runs[:, 1] > 2.5
    model = gprisk.fit(runs, 5 - np.abs(runs[:, 0]) + 40 * beyond)
    assert found(model)["jump"]["runs"] == np.flatnonzero(beyond).tolist()


@pytest.mark.parametrize(("far", "written"), [(6, -5.3), (6, 9.3), (12, -4.3)])
def test_a_wild_run_is_found_beside_a_true_run_far_out(far, written):
    random = np.random.default_rng(7)
    runs = np.vstack([[far, 0], random.uniform(-1, 1, (39, 2))])
    y = SHAPES["smooth"](*runs.T) + 0.05 * random.standard_normal(40)
    y[1] = written
    assert found(gprisk.fit(runs, y))["wild"]["runs"] == [1]


def test_a_wild_run_that_heavy_tails_could_reach_is_not_left_to_a_jump():
    random = np.random.default_rng(0)
    runs = random.uniform(-1, 1, (40, 2))
    y = runs[:, 0] + 0.3 * np.sin(runs[:, 1]) + 0.05 * random.standard_normal(40)
    y[11] = -3.36
    wild = found(gprisk.fit(np.delete(runs, 7, 0), np.delete(y, 7)))["wild"]
    assert wild["runs"] == [10]
    assert wild["probability"] > 0.9


def test_an_input_of_two_levels_is_no_jump():
    random = np.random.default_rng(1)
    runs = np.column_stack([X, random.integers(0, 2, len(X))])
    y = runs @ [0.3, 0, 6] + 0.3 * random.standard_normal(len(X))
    findings = gprisk.fit(runs, y, trend="linear", response="piecewise").describe()[0]["findings"]
    levels = [np.flatnonzero(runs[:, 2] == level).tolist() for level in (0, 1)]
    assert all(each.get("runs") not in levels for each in findings)


def test_a_slight_kink_is_found_among_many_noisy_runs():
    random = np.random.default_rng(0)
    runs = random.normal(size=(500, 2))
    straight = runs.sum(1) + 0.1 * random.normal(size=500)
    y = np.where(straight > 2, 2 + 1.5 * (straight - 2), straight)
    kink = found(gprisk.fit(runs, y, kernel="rbf", noise="constant", directions="axes"))["kink"]
    assert (kink["value"], kink["slope_ratio"]) == pytest.approx((2, 1.5), rel=0.15)
