"""Fits to many inputs, and the analyses on them, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import Spec
from gprisk.models.entry.fitting import refit
from gprisk.models.process.training import objective_of
from gprisk.models.sparsity.leading import Leading
from gprisk.models.sparsity.minor import MinorObjective
from gprisk.problems import PROBLEMS
from tests.warned import may_warn, warns

QUICK = {"kernel": "rbf", "response": "smooth"} | SINGLE_FIT


def normals(count):
    return gprisk.Inputs(dict.fromkeys((f"x{at}" for at in range(count)), stats.norm()))


def fitted(inputs, runs, simulate, **options):
    X = inputs.design(runs)
    return gprisk.fit(X, simulate(X), input_names=inputs.names, **QUICK | options)


def of_two(x):
    return 0.6 * x[:, 3] + 0.8 * x[:, 41]


def of_all(x):
    return 2 * x[:, 0] + 0.2 * x[:, 1:].square().sum(1)


INPUTS = normals(48)


@pytest.fixture(scope="module")
def few():
    return fitted(INPUTS, 30, of_two)


@pytest.fixture(scope="module")
def every():
    return fitted(INPUTS, 120, of_all)


def test_three_inputs_are_found_among_2000_from_80_runs():
    inputs = normals(2000)
    model = fitted(inputs, 80, lambda x: x[:, 7] + x[:, 1999].square() + (x[:, 800] / 2).exp())
    facts = model.describe()[0]
    assert facts["leading_inputs"] == ["x7", "x800", "x1999"]
    assert facts["minor_inputs"] == "set_aside"
    assert facts["length_scale_of"]["x8"] == np.inf


def test_the_borehole_among_a_hundred_inputs():
    problem = PROBLEMS["borehole"]
    inputs = gprisk.Inputs(problem.inputs | {f"idle{at}": stats.uniform() for at in range(92)})
    X = inputs.design(300)
    model = gprisk.fit(X, problem.g(X[:, :8].numpy()))
    risk = gprisk.failure_risk(model, inputs, gprisk.Spec(0), samples=2**17)
    assert risk.mean == pytest.approx(problem.pf, rel=0.03)


def test_more_than_2000_inputs_are_refused():
    with pytest.raises(gprisk.InputError, match="2,001 inputs, and a fit takes at most 2,000"):
        gprisk.fit(np.zeros((5, 2001)), np.zeros(5))


def test_two_inputs_that_act_only_together_are_found():
    model = fitted(INPUTS, 60, lambda x: x[:, 5] * x[:, 20])
    assert model.describe()[0]["leading_inputs"] == ["x5", "x20"]


def test_a_handful_of_runs_sets_no_input_aside():
    model, fresh = fitted(normals(300), 3, of_two), normals(300).sample(200)
    low, high = model.predict(fresh).interval(0.9)
    assert model.describe()[0]["minor_inputs"] == "shared"
    assert ((low < of_two(fresh)) & (of_two(fresh) < high)).double().mean() > 0.8


def error_of(model, simulate):
    fresh = INPUTS.sample(64)
    return float((model.predict(fresh).mean - simulate(fresh)).std(0).max())


def test_a_direction_that_is_asked_for_spans_all_the_inputs():
    ridge = lambda x: (x.sum(1) / 14).exp()  # noqa: E731
    assert error_of(fitted(INPUTS, 90, ridge, directions="learned"), ridge) < 0.05


def test_insisting_on_a_kink_sets_no_input_aside_that_matters():
    model = fitted(INPUTS, 60, lambda x: x.sum(1).maximum(2 * x.sum(1)), response="piecewise")
    assert model.describe()[0]["minor_inputs"] == "shared"


def test_slight_effects_are_kept_where_no_fitted_noise_can_hold_them():
    slight, fresh = lambda x: of_two(x) + 0.002 * x.sum(1), INPUTS.sample(200)
    low, high = fitted(INPUTS, 60, slight, noise=0.0).predict(fresh).interval(0.9)
    assert ((low < slight(fresh)) & (slight(fresh) < high)).double().mean() > 0.8


def test_many_outputs_share_no_kernel_that_lacks_their_inputs(monkeypatch):
    monkeypatch.setattr("gprisk.models.joint.sharing.MANY", 5)
    each_its_own = lambda x: x[:, :6]  # noqa: E731
    assert error_of(fitted(INPUTS, 20, each_its_own), each_its_own) < 0.01


def test_many_outputs_of_the_same_inputs_still_share_a_kernel():
    model = fitted(INPUTS, 30, lambda x: of_two(x)[:, None] * torch.arange(1, 26))
    assert all(facts["shares_kernel"] for facts in model.describe())


def test_each_output_keeps_its_warm_start():
    X = INPUTS.design(20)
    _, starts = refit(X[:18], X[:18, [3, 41]], None, **QUICK)
    _, starts = refit(X, X[:, [3, 41]], starts, **QUICK)
    assert [start["turn"] for start in starts] == [19, 19]  # a fresh search would have 20
    assert [start["leading"] for start in starts] == [[3], [41]]


@pytest.mark.may_warn("needs_samples", "no_run_fails", "outside_the_runs")
def test_a_rare_risk_and_its_likeliest_point_ignore_idle_inputs(few):
    risk = gprisk.failure_risk(few, INPUTS, Spec(upper=4), samples=4096)
    assert risk.mean == pytest.approx(stats.norm.sf(4), rel=0.1)
    moved = {name: x for name, x in risk.regions[0].point.items() if abs(x) > 1e-9}
    assert moved == pytest.approx({"x3": 2.4, "x41": 3.2}, rel=0.02)


@pytest.mark.may_warn("needs_samples")
def test_an_idle_input_that_is_correlated_with_others_still_counts(few):
    matrix = np.eye(48)
    matrix[np.ix_([0, 3, 41], [0, 3, 41])] = 0.5 + 0.5 * np.eye(3)
    inputs = gprisk.Inputs(INPUTS.laws, correlation=matrix)
    risk = gprisk.failure_risk(few, inputs, Spec(upper=1), samples=8192)
    assert risk.mean == pytest.approx(stats.norm.sf(1 / 1.48**0.5), rel=0.02)


def test_the_drivers_have_every_input_and_idle_ones_get_0(few):
    shares = gprisk.sobol_indices(few, INPUTS, samples=1024, paths=4).total[0]
    assert shares[[3, 41]].tolist() == pytest.approx([0.36, 0.64], abs=0.02)
    assert shares.count_nonzero() == 2
    moved = gprisk.pli(few, INPUTS, Spec(upper=1), [0.5], samples=8192, paths=0)
    slopes = np.zeros(48)
    slopes[[3, 41]] = 0.6, 0.8
    assert moved.probability[:, 0].numpy() == pytest.approx(stats.norm.sf(1 - slopes / 2), rel=0.02)
    assert moved.ranking()[:2] == ["x41", "x3"]


@pytest.mark.may_warn("needs_samples", "no_run_fails", "outside_the_runs")
def test_the_risk_when_every_square_matters(every):
    z = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    truth = stats.chi2.cdf((2 - 2 * z) / 0.2, 47).mean()
    risk = gprisk.failure_risk(every, INPUTS, Spec(lower=2), samples=4096)
    assert every.describe()[0]["minor_inputs"] == "shared"
    assert risk.mean == pytest.approx(truth, rel=0.15)


@pytest.mark.may_warn("too_few_runs", "no_run_fails", "needs_samples")
def test_fewer_runs_than_inputs_that_all_matter_give_a_wide_interval():
    model = fitted(INPUTS, 36, lambda x: x.sum(1) / 48**0.5)
    low, high = gprisk.failure_risk(model, INPUTS, Spec(upper=1.5), samples=2048).interval(0.9)
    assert 3 * low < high
    assert low < stats.norm.sf(1.5) < high


@pytest.mark.parametrize("which", ["few", "every"])
def test_a_saved_model_is_the_same(which, request, tmp_path):
    model, fresh = request.getfixturevalue(which), INPUTS.sample(5)
    model.save(tmp_path / "model")
    again = gprisk.load(tmp_path / "model")
    assert again.describe() == model.describe()
    assert torch.equal(again.predict(fresh).variance, model.predict(fresh).variance)


def test_paths_of_the_shared_kernel_follow_the_response(every):
    fresh = INPUTS.sample(16)
    assert (gprisk.sample_paths(every, 8)(fresh) - of_all(fresh)).abs().max() < 0.1


def test_training_by_autograd_revives_no_input():
    from botorch.fit import fit_gpytorch_mll

    model = fitted(INPUTS, 30, of_two)
    mll = gprisk.StudentMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs={"options": {"maxiter": 5}})
    assert model.describe()[0]["leading_inputs"] == ["x3", "x41"]


def test_the_gradient_of_the_shared_length_scales_is_that_of_finite_differences():
    X = INPUTS.design(20)
    whole = objective_of(gprisk.StudentProcess(X, of_all(X)[:, None]))
    objective = MinorObjective.of(Leading(whole, [0, 5]).objective(), whole.points[0])
    forms = np.array([[2, 0, 0]])
    size = objective.layout.size(forms)
    at, raw = torch.zeros(1, dtype=torch.long), torch.linspace(-1, 0.5, size).double()[None]
    value = lambda step: objective.value(at, forms, raw + step)  # noqa: E731
    steps = 1e-5 * torch.eye(size).double()
    slopes = torch.cat([(value(step) - value(-step)) / 2e-5 for step in steps])
    assert objective.layout.values(raw)["minor"].numel() == 2
    torch.testing.assert_close(objective(at, forms, raw)[1][0], slopes, rtol=1e-4, atol=1e-6)


@pytest.mark.may_warn("too_few_runs", "no_run_fails", "needs_samples")
def test_paths_are_advised_when_the_inputs_that_matter_outnumber_the_runs():
    inputs = normals(100)
    X = inputs.design(30, seed=2)
    model = gprisk.fit(X, X.sum(1) / 10)
    with warns("student_tails"):
        risk = gprisk.failure_risk(model, inputs, Spec(upper=3), samples=2**13)
    with warns("student_tails"):
        paths = gprisk.failure_risk(model, inputs, Spec(upper=3), law="paths", samples=2**13)
    assert ['law="paths"' in " ".join(each.warnings) for each in (risk, paths)] == [True, False]
    low, high = paths.interval()
    assert low < stats.norm.sf(3) < high


@pytest.mark.parametrize("failed", [0, 10])
def test_the_median_is_not_advised_when_the_runs_with_values_hardly_outnumber_the_inputs(failed):
    inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(10)})
    X = torch.cat([inputs.design(12, seed=0), inputs.sample(10, seed=1)[:failed]])
    y = X.sum(1) / 10**0.5
    y[12:] = torch.nan
    with warns("student_tails", "no_run_fails"):
        risk = gprisk.failure_risk(
            gprisk.fit(X, y), inputs, Spec(upper=3.5, missing="ignore"), samples=2**13
        )
    assert risk.median < stats.norm.sf(3.5) / 100
    assert "far below the truth" in " ".join(risk.warnings)


def test_constant_inputs_do_not_make_the_runs_too_few_for_the_median():
    inputs = gprisk.Inputs({"a": stats.norm(), "b": stats.norm(), **dict.fromkeys("cdef", 1.0)})
    X = inputs.design(10, seed=0)
    model = gprisk.fit(X, X[:, 0] + 0.5 * X[:, 1].sin())
    with may_warn("no_run_fails", "needs_samples", "outside_the_runs"), warns("student_tails"):
        risk = gprisk.failure_risk(model, inputs, Spec(upper=11), samples=2**12)
    assert "is the better guess" in " ".join(risk.warnings)
