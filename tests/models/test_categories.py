"""Inputs whose levels have no order."""

import numpy as np
import pandas as pd
import pytest
import torch
from botorch import fit_gpytorch_mll
from botorch.acquisition import qLogExpectedImprovement
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf_mixed
from gpytorch.kernels import RBFKernel
from scipy import stats

import gprisk
from gprisk import Choice, InputError, Spec
from gprisk.models.process.training import objective_of

LABELS = np.array(["oak", "ash", "elm", "fir", "yew", "box"])
SHIFTS = np.array([0.0, 1.5, 0.0, -1.0, 1.5, 0.6])


def response(X):
    shifted = X[..., 0] + SHIFTS[X[..., 1].astype(int)]
    return np.sin(shifted) + 0.5 * shifted + 0.3 * X[..., 2]


def runs(count, seed=0):
    laws = {"x": stats.norm(), "wood": Choice(range(6)), "z": stats.norm()}
    return gprisk.Inputs(laws).design(count, seed=seed).numpy()


def as_frame(X):
    return pd.DataFrame({"x": X[:, 0], "wood": LABELS[X[:, 1].astype(int)], "z": X[:, 2]})


@pytest.fixture(scope="module")
def model():
    return gprisk.fit(as_frame(runs(48)), response(runs(48)))


def test_the_kernel_learns_which_levels_are_alike(model):
    new = runs(60, seed=1) * [0.6, 1, 0.6]
    np.testing.assert_allclose(model.predict(as_frame(new)).mean, response(new), atol=0.02)
    (facts,) = model.describe()
    found = facts["categories"]["wood"]
    alike = pd.DataFrame(found["correlations"], found["levels"], found["levels"])
    assert alike.oak.elm > 0.999 > alike.oak.box > alike.oak.ash > alike.fir.ash
    assert len(facts["length_scales"]) == 3


def test_the_codes_of_the_levels_do_not_matter():
    X, new = runs(18), runs(12, seed=1)
    found = []
    for codes in (np.arange(6), np.array([70, -3, 0.5, 1e6, 2, 0])):
        old, asked = (np.column_stack([x[:, 0], codes[x[:, 1].astype(int)]]) for x in (X, new))
        model = gprisk.fit(old, response(X), categories=[1], hyperparameters="mode")
        found.append(model.predict(asked).mean)
    np.testing.assert_allclose(*found, atol=1e-3)


def test_the_gradient_of_the_shared_length_scale():
    X = runs(18)
    objective = objective_of(gprisk.StudentProcess(X, response(X), cat_dims=[1]))
    at, forms = torch.zeros(1, dtype=torch.long), np.array([[2, 0, 0]])
    raw = torch.tensor([[-0.3, -0.8, 0.2, 1, -5]], dtype=torch.float64)
    steps = 1e-5 * torch.eye(5, dtype=torch.float64)
    slopes = [
        objective.value(at, forms, raw + x) - objective.value(at, forms, raw - x) for x in steps
    ]
    np.testing.assert_allclose(objective(at, forms, raw)[1][0], torch.cat(slopes) / 2e-5, atol=1e-5)


def test_a_level_without_runs_is_as_uncertain_as_the_others_are_scattered(model):
    point = pd.DataFrame({"x": 0.0, "wood": ["teak", *LABELS], "z": 0.0})
    predicted = model.predict(point)
    low, high = (end[0] for end in predicted.interval(0.95))
    assert low < predicted.mean[1:].min()
    assert predicted.mean[1:].max() < high < low + 12


def test_the_inputs_are_matched_by_label_after_saving_too(model, tmp_path):
    model.save(tmp_path / "model")
    laws = {"z": stats.norm(), "wood": Choice({"yew": 0.2, "fir": 0.8}), "x": stats.norm()}
    points = gprisk.Inputs(laws).sample(2**16).numpy()[:, ::-1].copy()
    points[:, 1] = 4 - points[:, 1]
    risk = gprisk.failure_risk(
        gprisk.load(tmp_path / "model"), laws, Spec(upper=1.5), samples=2**16
    )
    assert risk.mean == pytest.approx((response(points) > 1.5).mean(), rel=0.03)
    assert risk.warnings == ()


@pytest.mark.may_warn("needs_samples")
def test_a_flag_a_jump_and_a_missing_value_beside_a_category(tmp_path):
    X = runs(72)
    y = response(X)
    Y = np.column_stack([y > 1, y + 4 * (X[:, 2] > 0.7), np.where(X[:, 1] == 3, np.nan, y)])
    model = gprisk.fit(as_frame(X), Y)
    kinds = [{finding["kind"] for finding in x["findings"]} for x in model.describe()]
    assert "pass_fail" in kinds[0]
    model.save(tmp_path / "model")
    model = gprisk.load(tmp_path / "model")
    assert model.validate().predictions.mean.shape == (72, 3)
    laws = {"x": stats.norm(), "wood": Choice(LABELS), "z": stats.norm()}
    specs = [
        Spec(upper=0, output=0),
        Spec(upper=3, output=1),
        Spec(upper=9, output=2, missing="fail"),
    ]
    new = gprisk.Inputs(laws).sample(2**16).numpy()
    truths = response(new) > 1, response(new) + 4 * (new[:, 2] > 0.7) > 3, new[:, 1] == 3
    risk = gprisk.failure_risk(model, laws, specs, samples=4096)
    for own, truth in zip(risk.per_spec, truths, strict=True):
        low, high = own.interval(0.98)
        assert truth.mean() / 3 < low < truth.mean() < high < 2 * truth.mean()


def test_a_batch_and_a_trend_take_categories():
    X = np.stack([runs(24, seed) for seed in range(3)])
    Y = X[..., 0] + SHIFTS[X[..., 1].astype(int)]
    X[2, 0, 1] = np.nan
    model = gprisk.fit(X, Y, categories=[1], trend="linear", hyperparameters="mode")
    assert model.failed.tolist() == [False, False, True]
    np.testing.assert_allclose(model.predict([[9.0, 4, 0]]).mean[:2], 10.5, atol=0.01)


def test_botorch_optimises_over_the_levels():
    X = torch.tensor(runs(30))
    Y = torch.tensor(-((X[:, 0].numpy() - 1) ** 2) - (SHIFTS[X[:, 1].long()] - 0.6) ** 2)[:, None]
    scaling = Normalize(3, indices=[0, 2])
    model = gprisk.StudentProcess(X, Y, cat_dims=[-2], input_transform=scaling)
    fit_gpytorch_mll(gprisk.StudentMarginalLogLikelihood(model.likelihood, model))
    bounds, levels = X.new_tensor([[-2, 0, -1], [2, 5, 1]]), [{1: at} for at in range(6)]
    torch.manual_seed(0)
    function = qLogExpectedImprovement(model, Y.max() - 0.5)
    best = optimize_acqf_mixed(function, bounds, 1, 1, levels, raw_samples=16)[0]
    assert best[0, :2].tolist() == pytest.approx([1, 5], abs=0.1)
    more = model.condition_on_observations(best, Y[:1] * 0)
    assert more.posterior(best).mean.item() == pytest.approx(0, abs=0.01)


def test_a_model_that_takes_text_for_numbers_is_warned_of():
    X, laws = runs(30), {"x": stats.norm(), "wood": Choice(LABELS), "z": stats.norm()}
    with pytest.warns(gprisk.ReliabilityWarning) as caught:
        gprisk.failure_risk(gprisk.fit(X, X[:, 0]), laws, Spec(upper=1), samples=2048)
    assert "category_as_number" in [each.message.code for each in caught]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"categories": ["wod"]}, 'Did you mean "wood"'),
        ({"categories": {"wood": "oak"}}, "list of different texts"),
        ({"categories": {"x": ["a", "b"]}}, "other codes"),
        ({"trend": ["wood"]}, "no order"),
        ({"kernel": RBFKernel()}, "built-in kernel"),
    ],
)
def test_mistakes_are_explained(options, words):
    with pytest.raises(InputError, match=words):
        gprisk.fit(as_frame(runs(12)), np.arange(12), **options)


@pytest.mark.may_warn("needs_samples")
@pytest.mark.parametrize("categories", [None, ["case"]])
def test_labels_that_look_like_numbers_are_matched_by_label(categories):
    cases, x = np.tile(["0805", "0402", "0603"], 6), stats.norm.ppf((np.arange(18) + 0.5) / 18)
    frame = pd.DataFrame({"case": cases, "x": 1.5 * x})
    model = gprisk.fit(frame, frame.x + (cases == "0402"), categories=categories, response="smooth")
    laws = {"case": Choice({"0603": 0.1, "0402": 0.9}), "x": stats.norm()}
    risk = gprisk.failure_risk(model, laws, Spec(upper=2), samples=4096)
    assert risk.mean == pytest.approx(stats.norm.sf([2, 1]) @ [0.1, 0.9], rel=0.05)


def test_runs_at_a_new_level_need_a_new_fit(model):
    with pytest.raises(InputError, match="Fit the model anew"):
        model.condition_on_observations({"x": [0], "wood": ["teak"], "z": [0]}, [1.0])


def test_a_gap_in_a_text_column_is_named():
    frame = as_frame(runs(12))
    frame.loc[4, "wood"] = None
    with pytest.raises(InputError, match='"wood" is text, but row 5'):
        gprisk.fit(frame, np.arange(12))
