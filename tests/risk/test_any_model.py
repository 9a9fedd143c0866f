"""The analyses take BoTorch's models, networks, estimators and ensembles. Nothing is mocked."""

from concurrent.futures import ThreadPoolExecutor

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from botorch import models
from botorch.models.deterministic import GenericDeterministicModel
from botorch.models.ensemble import EnsembleModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Bilog, Log, Normalize, Power
from scipy import special, stats
from sklearn.compose import make_column_transformer
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.linear_model import BayesianRidge, LinearRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import InputError, Spec
from tests.warned import warns

pytestmark = [
    pytest.mark.may_warn("needs_samples"),
    pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning"),
]
INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X, POINTS = INPUTS.design(20), INPUTS.sample(2**12)
Y = torch.stack([X[:, 0] + (X[:, 1] / 2).sin(), X[:, 0] * X[:, 1] / 4 + X[:, 1]], -1)
PLAIN = {"samples": len(POINTS), "sampler": "plain"}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def gp(Y=Y[:, :1], *more, X=X, **options):
    return models.SingleTaskGP(X, Y, *more, input_transform=Normalize(X.shape[-1]), **options)


@torch.no_grad()
def above(model, limit, points=POINTS, **options):
    """Return the normal probability of exceeding a limit at each point, `m x ... x outputs`."""
    posterior = model.posterior(points[:, None], **options)
    return torch.special.ndtr((posterior.mean - limit) / posterior.variance.sqrt())[..., 0, :]


def share(risk):
    """Undo the prior of Beta(n + 1, N − n + 1)."""
    return (risk.mean * (risk.samples + 2) - 1) / risk.samples


def line(*weights, bias=0.0, dtype=torch.float32):
    layer = torch.nn.Linear(2, len(weights), dtype=dtype)
    with torch.no_grad():
        layer.weight.copy_(torch.tensor(weights))
        layer.bias.fill_(bias)
    return layer


@pytest.mark.parametrize(
    ("known", "noise", "counted"),
    [(None, None, True), (None, False, False), (0.05, None, False), (0.05, True, True)],
)
def test_a_single_task_gp_gives_the_mean_of_its_normal_probabilities(known, noise, counted):
    model = gp(Y[:, :1], known and torch.full_like(Y[:, :1], known))
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1.5), noise=noise, **PLAIN)
    each = above(model, 1.5, observation_noise=counted)
    assert share(risk) == pytest.approx(each.mean().item(), rel=1e-6)
    assert risk.noise == ("counted" if counted else "excluded")
    if not counted:
        ends = [(each > alpha).double().mean().item() for alpha in (0.95, 0.05)]
        assert risk.interval(0.9) == pytest.approx(ends, rel=0.05)


def test_a_rare_failure_of_a_single_task_gp_is_found():
    model = gp(covar_module=gpytorch.kernels.LinearKernel(), Y=X[:, :1])
    with warns("outside_the_runs", "no_run_fails"):
        risk = gprisk.failure_risk(model, INPUTS, Spec(upper=4.5), noise=False)
    axis = torch.linspace(-9, 9, 61, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    by_hand = (-grid.square().sum(-1) / 2).softmax(0) @ above(model, 4.5, grid)
    assert risk.sampler == "rare"
    assert risk.mean == pytest.approx(by_hand.item(), rel=0.05)


@pytest.mark.parametrize("transform", [Log(), Power(0.5), Power(-1.0), Bilog()], ids=str)
def test_limits_are_carried_through_an_outcome_transform(transform):
    values = (Y[:, :1] / 4).exp()
    limit = transform(values.new_tensor([[1.4]]))[0].item()
    latent = above(gp(transform(values)[0], outcome_transform=None), limit).mean().item()
    model, specs = gp(values, outcome_transform=transform), Spec(-1, 1.4)
    risk = gprisk.failure_risk(model, INPUTS, specs, noise=False, **PLAIN)
    is_falling = transform(values.new_tensor([[2.0]]))[0] < limit
    assert share(risk) == pytest.approx(1 - latent if is_falling else latent, rel=1e-4)


KINDS = {
    "two outputs": lambda: gp(Y),
    "list": lambda: models.ModelListGP(gp(Y[:, :1]), gp(Y[:, 1:])),
    "mixture": lambda: EnsembleMapSaasSingleTaskGP(X, Y[:, :1], input_transform=Normalize(2)),
    "variational": lambda: models.SingleTaskVariationalGP(X, Y[:, :1]),
}


@pytest.mark.parametrize("kind", KINDS)
def test_other_botorch_models_give_their_probabilities_and_paths(kind):
    model = KINDS[kind]()
    spec, options = Spec(upper=1, output=range(model.num_outputs)), {"noise": False, **PLAIN}
    by_hand = (1 - (1 - above(model, 1)).prod(-1)).mean().item()
    risk = gprisk.failure_risk(model, INPUTS, spec, **options)
    assert share(risk) == pytest.approx(by_hand, rel=1e-6)
    paths = gprisk.failure_risk(model, INPUTS, spec, law="paths", **options | {"samples": 512})
    assert paths.mean == pytest.approx(by_hand, abs=0.02)
    assert 0 < paths.model_std < risk.model_std


def test_the_correlated_errors_of_a_multi_task_gp_are_joined():
    tasks = torch.cat([torch.nn.functional.pad(X, (0, 1), value=task) for task in (0, 1)])
    model = models.MultiTaskGP(tasks, Y[:, :1].repeat(2, 1), -1, rank=1)
    model.covar_module.kernels[1].initialize(
        covar_factor=X.new_ones(2, 1), var=X.new_full((2,), 0.01)
    )
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1, output=[0, 1]), noise=False, **PLAIN)
    with torch.no_grad():
        draws = model.posterior(POINTS[:, None]).rsample(torch.Size([200]))
    apart = (1 - (1 - above(model, 1)).prod(-1)).mean()
    joint = (draws > 1).any(-1).double().mean()
    assert abs(share(risk) - joint) < 0.1 * (apart - joint)


def test_a_batch_of_botorch_models_is_a_batch_of_studies():
    model = models.SingleTaskGP(X.expand(2, -1, -1), Y.mT[..., None])
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1), noise=False, **PLAIN)
    by_hand = above(model, 1, POINTS[:, None]).mean(0)[:, 0]
    torch.testing.assert_close(share(risk), by_hand)
    rare = gprisk.failure_risk(
        model, INPUTS, Spec(upper=1), noise=False, samples=4096, sampler="rare"
    )
    torch.testing.assert_close(rare.mean, by_hand, rtol=0.05, atol=0)


def test_paths_give_the_spread_of_botorchs_own_joint_samples():
    model, few = gp(), {"samples": 1024, "sampler": "plain", "noise": False}
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1), law="paths", paths=4000, **few)
    with torch.no_grad(), gpytorch.settings.max_cholesky_size(2000):
        draws = model.posterior(POINTS[:1024]).rsample(torch.Size([4000]))[..., 0]
    assert risk.model_std == pytest.approx((draws > 1).double().mean(1).std().item(), rel=0.06)
    quantile = gprisk.output_quantile(model, INPUTS, 0.5, samples=1024, noise=False)
    assert quantile.mean == pytest.approx(draws.median(1).values.mean().item(), abs=0.01)


def test_a_corner_of_a_botorch_model_shares_its_errors_with_a_near_one():
    model, inputs = gp(), {"a": stats.norm()}
    corners = {"one": {"b": 0.5}, "other": {"b": 0.5001}}
    risk = gprisk.failure_risk(model, inputs, Spec(upper=1), corners=corners, noise=False, **PLAIN)
    assert risk.mean == pytest.approx(risk.per_corner["one"].mean, rel=0.003)


def test_runs_that_were_scaled_by_hand_are_noticed():
    with warns("runs_far_from_law", "outside_the_runs"):
        gprisk.failure_risk(gp(X=X / 1000), INPUTS, Spec(upper=-1), samples=256)


def test_a_gpytorch_model_gives_its_normal_probabilities():
    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(X, Y[:, 0], gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.RBFKernel()

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(0 * x[:, 0], self.kernel(x))

    model = Process().double()
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1), **PLAIN)
    with torch.no_grad():
        law = model.likelihood(model(POINTS))
    by_hand = torch.special.ndtr((law.mean - 1) / law.stddev).mean().item()
    assert (share(risk), risk.noise) == (pytest.approx(by_hand, rel=1e-6), "counted")


class Lines(EnsembleModel):
    _num_outputs = 1

    def forward(self, X):
        return (X[..., None, :, :1] + X.new_tensor([0, 1])[:, None, None]).float()


SINGLE = {
    "module": lambda: torch.nn.Sequential(line([0.6, 0.8]), torch.nn.Dropout(0.5)),
    "scripted": lambda: torch.jit.script(line([0.6, 0.8])),
    "estimator": lambda: LinearRegression().fit(X, X @ X.new_tensor([0.6, 0.8])),
    "deterministic": lambda: GenericDeterministicModel(lambda x: x[..., :1]),
    "twins": lambda: [line([0.6, 0.8]), line([0.6, 0.8])],
}


@pytest.mark.parametrize("kind", SINGLE)
def test_a_model_without_uncertainty_says_that_its_interval_is_of_sampling_alone(kind):
    model = SINGLE[kind]()
    with warns("sampling_only"):
        risk = gprisk.failure_risk(model, INPUTS, Spec(upper=4))
    assert risk.mean == pytest.approx(stats.norm.sf(4), rel=0.02)
    assert "sampling alone" in risk.warnings[0]
    assert "sampling alone" in repr(risk)
    assert risk.model_std < 1e-3 * risk.sampling_std
    assert kind != "module" or all(part.training for part in model.modules())


def test_an_estimator_gets_its_columns_by_name_and_its_text_as_labels():
    frame = pd.DataFrame({"grade": ["soft", "hard"] * 10, "load": X[:, 0].numpy()})
    coding = make_column_transformer((OneHotEncoder(), ["grade"]), remainder="passthrough")
    model = make_pipeline(coding, LinearRegression())
    model.fit(frame, frame["load"] + (frame["grade"] == "soft"))
    inputs = {"load": stats.norm(), "grade": gprisk.Choice({"hard": 0.9, "soft": 0.1})}
    with warns("sampling_only"):
        risk = gprisk.failure_risk(model, inputs, Spec(upper=1.5), samples=2**14)
    assert risk.mean == pytest.approx(stats.norm.sf([1.5, 0.5]) @ [0.9, 0.1], rel=0.01)


def test_an_estimators_own_std_is_carried():
    model = make_pipeline(StandardScaler(), BayesianRidge()).fit(X.numpy(), Y[:, 1].numpy())
    mean, std = model.predict(POINTS.numpy(), return_std=True)
    by_hand = special.ndtr((mean - 1) / std).mean()
    risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1), **PLAIN)
    assert share(risk) == pytest.approx(by_hand, rel=1e-6)
    with warns("no_covariance"):
        risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1), law="paths", **PLAIN)
    assert share(risk) == pytest.approx(by_hand, rel=0.01)


def test_the_analyses_that_need_a_covariance_say_when_there_is_none():
    model, few = [BayesianRidge().fit(X, y) for y in Y.T], {"samples": 256, "paths": 10}
    with warns("no_covariance"):
        gprisk.sobol_indices(model, INPUTS, **few)
    with warns("no_covariance"):
        gprisk.output_quantile(model, INPUTS, 0.9, **few)
    with warns("no_covariance"):
        gprisk.risk_curve(model, INPUTS, Spec(upper=1), along="a", grid=[0.0, 1], **few)


def test_the_paths_of_a_searched_estimator_have_the_spread_of_its_own_samples():
    search = GridSearchCV(GaussianProcessRegressor(optimizer=None), {"alpha": [0.1]}, cv=2)
    search.fit(X.numpy(), Y[:, 0].numpy())
    few = {"samples": 512, "sampler": "plain"}
    risk = gprisk.failure_risk(search, INPUTS, Spec(-1, 1), law="paths", paths=2000, **few)
    draws = search.best_estimator_.sample_y(POINTS[:512].numpy(), 2000)
    assert risk.model_std == pytest.approx((abs(draws) > 1).mean(0).std(), rel=0.08)


def test_members_each_get_their_own_order_of_columns_and_of_labels():
    frame = pd.DataFrame({"grade": ["soft", "hard"] * 10, "load": X[:, 0].numpy()})
    values = frame["load"] + (frame["grade"] == "soft")
    coding = make_column_transformer((OneHotEncoder(), ["grade"]), remainder="passthrough")
    members = [
        gprisk.fit(frame, values, response="smooth", **SINGLE_FIT),
        make_pipeline(coding, LinearRegression()).fit(frame, values),
        line([1, 1]),
    ]
    inputs = {"load": stats.norm(), "grade": gprisk.Choice({"hard": 0.9, "soft": 0.1})}
    for model in (members[:2], members):
        risk = gprisk.failure_risk(model, inputs, Spec(upper=1.5), **PLAIN)
        assert share(risk) == pytest.approx(stats.norm.sf([1.5, 0.5]) @ [0.9, 0.1], rel=0.02)


def test_a_model_without_names_keeps_the_order_of_the_inputs_beside_one_with_names():
    named = LinearRegression().fit(pd.DataFrame(X.flip(1).numpy(), columns=["b", "a"]), X[:, 0])
    unnamed = gp(X[:, :1], covar_module=gpytorch.kernels.PolynomialKernel(1))
    inputs, spec = {"a": stats.norm(), "b": stats.norm(0.5)}, Spec(upper=1)
    risk = gprisk.failure_risk([named, unnamed], inputs, spec, noise=False, **PLAIN)
    assert share(risk) == pytest.approx(stats.norm.sf(1), rel=0.05)


class Formula(torch.nn.Module):
    def __init__(self, formula):
        super().__init__()
        self.forward = formula


def test_a_module_may_squeeze_its_values():
    with warns("sampling_only"):
        risk = gprisk.failure_risk(Formula(torch.squeeze), INPUTS, Spec(upper=4.5, output=0))
    assert risk.mean == pytest.approx(stats.norm.sf(4.5), rel=0.02)
    normal = Formula(lambda x: torch.distributions.Normal(x[:, :1].squeeze(), 0.1))
    risk = gprisk.failure_risk(normal, INPUTS, Spec(upper=4.5))
    assert risk.mean == pytest.approx(stats.norm.sf(4.5 / 1.01**0.5), rel=0.05)


def test_a_curve_asks_an_ensemble_for_no_value_outside_its_inputs():
    members = [Formula(lambda x, k=k: (x[:, 0] - 5).sqrt() + x[:, 1] + k) for k in (0, 1)]
    inputs = {"a": stats.uniform(6, 3), "b": stats.norm()}
    curve = gprisk.risk_curve(members, inputs, Spec(upper=2), along="a", grid=[6.0, 9], paths=10)
    assert curve.mean.tolist() == pytest.approx(stats.norm.sf([[1, 0], [0, -1]]).mean(1), abs=0.01)


BIASES = np.array([-0.2, -0.1, 0, 0.1, 0.2])
ENSEMBLE = [line([0.6, 0.8], bias=bias) for bias in BIASES]


@pytest.mark.parametrize("limit", [1, 4])
@pytest.mark.parametrize("law", ["pointwise", "paths"])
def test_an_ensembles_risk_spans_those_of_its_members(limit, law):
    risk = gprisk.failure_risk(ENSEMBLE, INPUTS, Spec(upper=limit), law=law)
    each = stats.norm.sf(limit - BIASES)
    assert risk.mean == pytest.approx(each.mean(), rel=0.02)
    assert risk.interval(0.9) == pytest.approx([each.min(), each.max()], rel=0.1)


def test_members_that_fail_in_opposite_directions_are_both_found():
    risk = gprisk.failure_risk([line([1, 0]), line([-1, 0], bias=0.1)], INPUTS, Spec(upper=4.5))
    assert risk.mean == pytest.approx(stats.norm.sf([4.5, 4.4]).mean(), rel=0.05)


@pytest.mark.parametrize("law", ["pointwise", "paths"])
def test_a_member_is_the_same_for_every_output_and_corner(law):
    members = torch.nn.ModuleList(line([1, 1], [1, 0.9], bias=bias) for bias in (0, 1))
    corners, specs = {"low": {"b": 0}, "high": {"b": 0.1}}, Spec(upper=1, output=[0, 1])
    risk = gprisk.failure_risk(
        members, {"a": stats.norm()}, specs, corners=corners, law=law, **PLAIN
    )
    assert share(risk) == pytest.approx(stats.norm.sf([0.9, -0.1]).mean(), abs=0.001)


def test_botorchs_ensemble_keeps_its_weights():
    risk = gprisk.failure_risk(Lines(torch.tensor([3.0, 1])), INPUTS, Spec(upper=2), **PLAIN)
    assert share(risk) == pytest.approx(stats.norm.sf([2, 1]) @ [0.75, 0.25], abs=0.001)


def test_members_of_any_kinds_average_their_risks_also_on_workers():
    student = gprisk.fit(X, Y[:, 0], input_names=INPUTS.names)
    members, spec = [student, gp(), lambda x: x[:, 0]], Spec(-1, 1.5)
    each = [share(gprisk.failure_risk(member, INPUTS, spec, **PLAIN)) for member in members]
    with ThreadPoolExecutor(1) as pool:
        risk = gprisk.failure_risk(members, INPUTS, spec, executor=pool, **PLAIN)
    assert share(risk) == pytest.approx(np.mean(each), rel=1e-6)
    paths = gprisk.failure_risk(members, INPUTS, spec, law="paths", paths=90, **PLAIN)
    assert share(paths) == pytest.approx(np.mean(each), rel=0.03)


def test_a_model_list_keeps_the_student_tails_of_its_members():
    members = [gprisk.fit(X, y, response="smooth", **SINGLE_FIT) for y in Y.T]
    spec = Spec(upper=1, output=[0, 1])
    risk = gprisk.failure_risk(models.ModelListGP(*members), INPUTS, spec, **PLAIN)
    each = [gprisk.failure_risk(x, INPUTS, Spec(upper=1), **PLAIN).mean for x in members]
    assert [own.mean for own in risk.per_spec] == pytest.approx(each, rel=1e-6)


@pytest.mark.parametrize("kind", ["ensemble", "botorch"])
def test_every_analysis_gives_the_closed_forms_of_a_plane(kind):
    plane = X @ X.new_tensor([[0.6], [0.8]])
    kernel = gpytorch.kernels.PolynomialKernel(1)
    model = ENSEMBLE if kind == "ensemble" else gp(plane, covar_module=kernel)
    spec, few = Spec(upper=1), {"samples": 2048, "paths": 20}
    curve = gprisk.risk_curve(model, INPUTS, spec, along="a", grid=[0.0, 1], **few)
    truth = torch.tensor(stats.norm.sf([1 / 0.8, 0.4 / 0.8]))
    torch.testing.assert_close(curve.mean, truth, atol=0.015, rtol=0)
    low, high = curve.band()
    assert ((low < truth) & (truth < high)).all()
    indices = gprisk.sobol_indices(model, INPUTS, **few)
    assert indices.total[0].tolist() == pytest.approx([0.36, 0.64], abs=0.02)
    moved = gprisk.pli(model, INPUTS, spec, [0.5], **few).probability[:, 0]
    assert moved.tolist() == pytest.approx(stats.norm.sf([0.7, 0.6]), abs=0.015)
    quantile = gprisk.output_quantile(model, INPUTS, 0.9, **few)
    assert quantile.mean == pytest.approx(stats.norm.ppf(0.9), abs=0.07)
    slopes = gprisk.yield_gradient(model, INPUTS, spec, samples=2**13).per_std
    assert slopes.tolist() == pytest.approx(-stats.norm.pdf(1) * np.array([0.6, 0.8]), abs=0.02)
    risks = gprisk.yield_map(model, INPUTS, spec, {"a": [0.0, 1]}, samples=2048).risk.mean
    assert risks.tolist() == pytest.approx(stats.norm.sf([1, 0.4]), abs=0.015)
    limits = gprisk.failure_risk(model, INPUTS, Spec(upper=[0, 1]), **PLAIN).mean
    assert limits.tolist() == pytest.approx(stats.norm.sf([0, 1]), abs=0.015)


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ("model.pt", "model is a str. Give the result of gprisk.fit, a BoTorch model"),
        ([], "empty list"),
        (torch.nn.Linear(3, 1), "Linear could not be evaluated at 37 points of 2 inputs"),
        (LinearRegression(), "NotFittedError"),
        (torch.nn.GRU(2, 1), "returns a tuple"),
        ([line([1, 0]), line([1, 0], [0, 1])], "different numbers of outputs, 1 and 2"),
        (gp(X=X[:, :1]), "inputs has 2 laws, and the model has 1 inputs"),
        (LinearRegression().fit(pd.DataFrame({"c": [0, 1]}), [0, 1]), "no law for the model's"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_model_that_does_not_suit_is_explained(model, words):
    with pytest.raises(InputError, match=words):
        gprisk.failure_risk(model, INPUTS, Spec(upper=1))
