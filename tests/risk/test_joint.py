"""Outputs that move together, against SciPy's multivariate normal and against simulation."""

import copy
import pickle
from functools import cache

import numpy as np
import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from scipy import stats

import gprisk
from gprisk import InputError, Spec
from gprisk.acquisition import UFunction
from gprisk.numerics.unions import NormalUnion
from gprisk.risk.events.problem import RiskProblem

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = INPUTS.design(80, seed=0).numpy()
NEW = torch.tensor([[0.5, -1.0], [2.5, 2.0]], dtype=torch.float64)
QUICK = {
    "kernel": "rbf",
    "hyperparameters": "mode",
    "directions": "axes",
    "transform": "none",
    "noise": "constant",
    "response": "smooth",
}
pytestmark = pytest.mark.may_warn("needs_samples")


def excited(x, seed=0):
    """Three outputs share their noise, one of them with the other sign. A fourth has its own."""
    shared, own, *small = np.random.default_rng(seed).standard_normal((5, len(x)))
    first = 0.3 * x[:, 0] + shared + 0.1 * np.array(small)
    return np.column_stack([*(first * [[1], [1], [-1]]), x[:, 1] + own])


@cache
def shaken(coupling="auto"):
    return gprisk.fit(X, excited(X), coupling=coupling, **QUICK)


def ringing(x):
    return (1 + 0.2 * x[:, :1]) * np.sin((1 + 0.1 * x[:, 1:]) * np.linspace(0, 3, 40))


@cache
def curve():
    return gprisk.fit(X[:14], ringing(X[:14]))


@pytest.mark.parametrize("correlation", [0.0, 0.6, 0.99, -0.2])
@pytest.mark.parametrize("threshold", [0.3, 2.0, 5.0])
def test_the_union_of_normal_events_is_scipys(correlation, threshold):
    matrix = np.full((3, 3), correlation) + (1 - correlation) * np.eye(3)
    limits = threshold + np.array([0, 0.05, 0.3])

    def all_pass(*at):
        return stats.multivariate_normal(
            cov=matrix[np.ix_(at, at)], abseps=1e-12, seed=0, maxpts=10**5
        ).cdf(-limits[list(at)])

    each = stats.norm.sf(limits)
    truth = each.sum() - all_pass(0, 1) - all_pass(0, 2) - all_pass(1, 2) + all_pass(0, 1, 2)
    union = NormalUnion.of(torch.tensor(np.stack([np.eye(3), matrix])))
    nearly = torch.tensor(each)[:, None] * torch.linspace(0.999, 1.001, 500)
    for probabilities in (nearly, torch.tensor(each)[:, None]):
        found = union(probabilities, torch.ones_like(probabilities[0]))
        assert found.mean() == pytest.approx(truth, rel=0.025)


def test_only_the_outputs_that_share_noise_are_coupled():
    assert [x["coupled_with"] for x in shaken().describe()] == [[1, 2], [0, 2], [0, 1], []]
    assert [x["coupled_with"] for x in shaken("independent").describe()] == [[]] * 4
    assert shaken("joint").describe()[3]["coupled_with"] == [0, 1, 2]


@pytest.mark.parametrize("law", ["pointwise", "paths"])
def test_outputs_that_share_noise_fail_together(law):
    specs = [Spec(upper=2, output=[0, 1]), Spec(-2, 9, output=2)]
    joint, apart = (
        gprisk.failure_risk(shaken(x), INPUTS, specs, samples=2048, law=law)
        for x in ("auto", "independent")
    )
    values = excited(INPUTS.sample(2**17).numpy(), 1)[:, :3] * [1, 1, -1]
    ratio = (values > 2).any(1).mean() / (values > 2).mean()
    alone = np.mean([each.mean for each in joint.per_spec])
    assert joint.mean / alone == pytest.approx(ratio, rel=0.08)
    assert apart.mean / alone > 2.5
    assert [x.mean for x in joint.per_spec] == pytest.approx([x.mean for x in apart.per_spec])


def test_a_batch_and_a_saved_model_keep_the_coupling(tmp_path):
    spec = Spec(upper=2, output=[0, 1])
    shaken().save(tmp_path / "model")
    alone = gprisk.failure_risk(gprisk.load(tmp_path / "model"), INPUTS, spec, samples=2048)
    batch = gprisk.fit(np.stack([X, X]), np.stack([excited(X), excited(X, 1)]), **QUICK)
    assert gprisk.failure_risk(batch, INPUTS, spec, samples=2048).mean[0] == pytest.approx(
        alone.mean, rel=1e-3
    )
    assert alone.mean < 0.7 * alone.worst_case.mean


def test_posterior_samples_and_paths_are_correlated():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        samples = shaken().posterior(NEW, observation_noise=True).rsample(torch.Size([2000]))[:, 0]
    paths = torch.stack(
        [gprisk.sample_paths(shaken(), 1000, output=at)(NEW)[:, 1] for at in range(4)]
    )
    for values in (samples.mT, paths):
        np.testing.assert_allclose(torch.corrcoef(values)[0], [1, 0.99, -0.99, 0], atol=0.08)
    np.testing.assert_allclose(paths.var(1), shaken().predict(NEW).variance[1], rtol=0.2)
    weights = torch.tensor([1.0, 1, 0, 1]).double()
    total = shaken().posterior(
        NEW, observation_noise=True, posterior_transform=ScalarizedPosteriorTransform(weights)
    )
    assert total.variance[0, 0] == pytest.approx((samples @ weights).var().item(), rel=0.1)


def test_noise_and_model_error_have_their_own_correlations():
    """The outputs have the same rough response, and independent noise. Some runs are repeated."""
    runs, random = np.repeat(2 * X[:60], [1, 1, 4] * 20, 0), np.random.default_rng(0)
    Y = np.sin(3 * runs).sum(1)[:, None] + 0.1 * random.standard_normal((len(runs), 2))
    of_model, of_noise = gprisk.fit(runs, Y, coupling="joint", **QUICK).coupling[:, 0, 1]
    assert of_model > 0.7
    assert of_noise < 0.35


def test_a_curve_is_one_spec_and_a_few_fits():
    spec = Spec(upper=1.25, output=range(40))
    risk = gprisk.failure_risk(curve(), INPUTS, spec, samples=8192)
    fails = ringing(INPUTS.sample(2**16).numpy()) > 1.25
    low, high = risk.interval(0.99)
    assert 0.8 * fails.any(1).mean() < low < fails.any(1).mean() < high
    assert len({tuple(x["length_scales"] or ()) for x in curve().describe()}) <= 6
    np.testing.assert_allclose([x.mean for x in risk.per_spec], fails.mean(0), atol=0.01)


def test_the_constant_start_of_a_curve_is_good_on_its_limit():
    specs = [Spec(upper=1.25, output=range(1, 40)), Spec(lower=0, upper=0.5, output=0)]
    with_start, without = (
        gprisk.failure_risk(curve(), INPUTS, x, samples=2048) for x in (specs, specs[0])
    )
    assert with_start.mean == pytest.approx(without.mean, rel=0.01)


def test_the_screen_of_a_curve_changes_no_probability():
    problem = RiskProblem.of(
        gprisk.fit(X[:30], ringing(X[:30])[:, 1:], **QUICK),
        INPUTS,
        Spec(-0.5, 1.25, output=range(39)),
    )
    points = INPUTS.sample(2048)
    screened = problem.failure.screened(1e-10, points)
    assert screened.outputs[0].screens
    torch.testing.assert_close(
        screened(points).system, problem.failure(points).system, atol=1e-9, rtol=0
    )


def test_copies_of_an_output_do_not_change_which_run_is_wanted():
    y = np.sin(2 * X[:12, :1]) + X[:12, 1:]
    points = INPUTS.sample(64)[:, None]
    one = UFunction(gprisk.fit(X[:12], y, **QUICK), Spec(upper=1))(points)
    many = UFunction(gprisk.fit(X[:12], y.repeat(6, 1), **QUICK), Spec(upper=1, output=range(6)))(
        points
    )
    assert (many - one).std() < 0.1


def test_an_empty_list_of_outputs_is_refused():
    with pytest.raises(InputError, match="empty list"):
        Spec(upper=1, output=[])


def test_a_noisy_study_repeats_runs_and_an_exact_one_does_not_go_on_with_it():
    random, truth = np.random.default_rng(0), stats.norm.sf(2 / 1.16**0.5)
    simulators = {
        "noisy": lambda x: x[:, 0] + 0.4 * random.standard_normal(len(x)),
        "exact": lambda x: x[:, 0] + 0.4 * 2**0.5 * np.sin(1e4 * x[:, 1]),
    }
    repeats = {}
    for name, simulator in simulators.items():
        study = gprisk.Study(INPUTS, Spec(upper=2), fit_options=QUICK | {"outliers": "keep"})
        low, high = study.run(simulator, max_runs=70, batch=10, relative_width=None).interval(0.99)
        assert low < truth < high
        repeats[name] = [len(X) - len(X.unique(dim=0)) for X in (study.X[:40], study.X)]
    assert repeats["noisy"][1] > repeats["noisy"][0] > 0
    assert repeats["exact"][1] <= 1


def test_outputs_that_go_missing_together_and_pass_stay_coupled():
    Y = np.where(X[:, 1:] < -1.2, np.nan, excited(X)[:, :2])
    model = gprisk.fit(X, Y, **QUICK)
    spec = Spec(upper=2, output=[0, 1], missing="pass")
    risk = gprisk.failure_risk(model, INPUTS, spec, samples=1024)
    assert 1 < risk.mean / max(each.mean for each in risk.per_spec) < 1.25


@pytest.mark.may_warn("spec_unresolved")
def test_many_specs_take_a_limit_for_each_study():
    limits = torch.tensor([1.2, 1.3])
    risk = gprisk.failure_risk(
        curve(), INPUTS, Spec(upper=limits, output=range(10, 36)), samples=512, sampler="plain"
    )
    truth = [(ringing(INPUTS.sample(2**14).numpy()) > x).any(1).mean() for x in limits.tolist()]
    np.testing.assert_allclose(risk.mean, truth, rtol=0.1)


def test_a_batch_of_studies_takes_many_coupled_specs():
    def outputs(x):
        return ringing(x)[:, 10:36] * np.array([1, 1.05])[:, None, None]

    model = gprisk.fit(np.stack([X[:14]] * 2), outputs(X[:14]), **QUICK)
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1.25, output=range(26)), samples=1024)
    fails = outputs(INPUTS.sample(2**14).numpy()) > 1.25
    np.testing.assert_allclose(risk.mean, fails.any(2).mean(1), rtol=0.05)
    each = torch.stack([x.mean for x in risk.per_spec], 1)
    np.testing.assert_allclose(each, fails.mean(1), atol=0.01)


@pytest.mark.parametrize("limit", [2.5, torch.tensor([2.5, 2.6])], ids=["one study", "a batch"])
def test_deferred_risks_have_the_users_tolerance(limit):
    x = INPUTS.design(8)
    Y = (x[:, :1] + (2 * x[:, 1:]).sin()) + 0.01 * torch.arange(26)
    options = {"kernel": "matern52", "trend": "linear", "response": "smooth"}
    model = gprisk.fit(x, Y, hyperparameters="mode", **options)
    lenient = {"samples": 2**13, "sampler": "plain", "tolerance": stats.beta(20, 1)}
    among, alone = (
        gprisk.failure_risk(model, INPUTS, Spec(upper=limit, output=outputs), **lenient)
        for outputs in (range(26), 0)
    )
    np.testing.assert_allclose(among.per_spec[0].mean, alone.mean, rtol=0.3)


def test_deferred_risks_are_those_of_the_model_as_it_was():
    model = copy.deepcopy(curve())
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1.25, output=range(10, 36)), samples=1024)
    model.set_train_data(targets=model.train_targets / 2)
    assert pickle.loads(pickle.dumps(risk)).worst_case.mean > 0.9 * risk.mean


def test_fantasies_of_a_coupled_model_have_a_risk():
    more = shaken().condition_on_observations(NEW, torch.zeros(2, 2, 4).double())
    apart = shaken("independent").condition_on_observations(NEW, torch.zeros(2, 2, 4).double())
    ours, expected = (
        gprisk.failure_risk(model, INPUTS, Spec(upper=2, output=[0, 1]), samples=1024).mean
        for model in (more, apart)
    )
    torch.testing.assert_close(ours, expected)


def alike(x, step=0.0):
    """Three outputs with the same ripples, which 40 runs do not resolve."""
    common = x[:, 0] + 0.3 * np.sin(4 * x[:, 0] + 3 * x[:, 1]) + 0.3 * np.sin(5 * x[:, 1])
    common = x[:, 0] + step * (x[:, 1] > 0.3) if step else common
    return common[:, None] + 0.1 * np.column_stack([x[:, 1], -x[:, 1], np.sin(x[:, 0])])


def test_like_outputs_of_few_runs_share_a_kernel_and_keep_it_when_saved(tmp_path):
    model = gprisk.fit(X[:40], alike(X[:40]))
    model.save(tmp_path / "model")
    assert [x["shares_kernel"] for x in gprisk.load(tmp_path / "model").describe()] == [True] * 3
    truth = (alike(INPUTS.sample(200_000).numpy()) > 1.5).any(1).mean()
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1.5, output=range(3)), samples=4096)
    assert risk.interval()[0] < truth < risk.interval()[1]


def test_like_outputs_keep_a_jump_that_one_kernel_would_smooth_over():
    for output in gprisk.fit(X[:40], alike(X[:40], step=2)[:, :2]).describe():
        assert not output["shares_kernel"]
        assert "jump" in [finding["kind"] for finding in output["findings"]]
