"""The model inside Ax, and inside the parts of BoTorch that expect its own models. No mocks."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch import fit_gpytorch_mll
from botorch.acquisition.multi_objective import logei, qLogNoisyExpectedHypervolumeImprovement
from botorch.acquisition.risk_measures import VaR
from botorch.models import ModelListGP
from botorch.models.transforms import Normalize, Standardize
from botorch.models.transforms.input import ChainedInputTransform, InputPerturbation
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.mlls import ExactMarginalLogLikelihood, SumMarginalLogLikelihood
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import StudentMarginalLogLikelihood, StudentProcess

BOUNDS = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
BEST = torch.tensor([0.3, 0.6], dtype=torch.float64)


def points(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).random((*shape, 2)))


def outputs(X):
    bowl = -(X - BEST.to(X)).square().sum(-1) + 0.01 * (9 * X[..., 0]).sin()
    return torch.stack([bowl, 5 + (3 * X[..., 1]).cos() + X[..., 0], X.prod(-1).exp()], -1)


X, NEW = points(16), points(5, seed=1)
Y = outputs(X)


def fitted(X, Y, **options):
    model = StudentProcess(X, Y, **options)
    fit_gpytorch_mll(StudentMarginalLogLikelihood(model.likelihood, model))
    return model


def sampler(count):
    return SobolQMCNormalSampler(torch.Size([count]), seed=0)


def optimised(function, dtype=torch.float64):
    return optimize_acqf(function, BOUNDS.to(dtype), 1, 2, 32, options={"maxiter": 15})[0]


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def test_ax_finds_a_constrained_optimum_and_cross_validates():
    from ax.adapter.cross_validation import cross_validate
    from ax.adapter.registry import Generators
    from ax.api.client import Client
    from ax.api.configs import RangeParameterConfig
    from ax.generation_strategy.generation_node import GenerationNode
    from ax.generation_strategy.generation_strategy import GenerationStrategy
    from ax.generation_strategy.generator_spec import GeneratorSpec
    from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

    surrogate = SurrogateSpec([ModelConfig(botorch_model_class=StudentProcess)])
    effort = {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}
    generator = GeneratorSpec(
        Generators.BOTORCH_MODULAR, {"surrogate_spec": surrogate}, {"model_gen_options": effort}
    )
    strategy = GenerationStrategy(nodes=[GenerationNode("student", [generator])])
    client = Client(random_seed=0)
    client.configure_experiment([RangeParameterConfig(x, (0, 1), "float") for x in "ab"])
    client.configure_optimization("height", ["total <= 0.7"])
    client.set_generation_strategy(strategy)

    def run(trial, a, b):
        height = -((a - 0.3) ** 2) - (b - 0.6) ** 2
        client.complete_trial(trial, {"height": height, "total": a + b})

    for a, b in X[:10].tolist():
        run(client.attach_trial({"a": a, "b": b}), a, b)
    for _ in range(2):
        ((trial, point),) = client.get_next_trials(1).items()
        run(trial, **point)
    assert [point["a"], point["b"]] == pytest.approx([0.2, 0.5], abs=0.05)  # by Lagrange
    members = strategy.adapter.botorch_model.models
    assert [type(each) for each in members] == [StudentProcess] * 2
    for fold in cross_validate(strategy.adapter, folds=5):
        seen, foreseen = fold.observed.data.means_dict, fold.predicted.means_dict
        assert foreseen["height"] == pytest.approx(seen["height"], abs=0.05)


def test_a_dataset_with_categories_builds_the_model_as_ax_does():
    from botorch.utils.datasets import SupervisedDataset

    runs = torch.cat([X, torch.arange(16.0)[:, None] % 3], -1)
    data = SupervisedDataset(runs, Y[:, :1], feature_names=list("abc"), outcome_names=["y"])
    model = StudentProcess(**StudentProcess.construct_inputs(data, categorical_features=[2]))
    alike = StudentProcess(runs, Y[:, :1], cat_dims=[2])
    assert torch.equal(model.posterior(runs).variance, alike.posterior(runs).variance)
    assert list(model.describe()[0]["categories"]) == [2]


def test_gpytorchs_exact_likelihood_gives_the_student_fit():
    model = StudentProcess(X, Y)
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    assert torch.equal(model.predict(NEW).variance, fitted(X, Y).predict(NEW).variance)


@pytest.fixture(scope="module")
def perturbed():
    offsets = torch.tensor([[0.0, 0], [0.1, 0], [0.2, 0], [0.3, 0]], dtype=torch.float64)
    chain = ChainedInputTransform(moved=InputPerturbation(offsets), scaled=Normalize(2))
    return fitted(X, Y[:, :1], input_transform=chain)


def test_noisy_improvement_finds_the_best_value_at_risk(perturbed):
    function = acq.qLogNoisyExpectedImprovement(
        perturbed, X, sampler(32), VaR(0.99, n_w=4), prune_baseline=False
    )
    # The worst of the four offsets is best when they straddle the top.
    assert optimised(function)[0].tolist() == pytest.approx([0.15, 0.6], abs=0.05)


@pytest.mark.may_warn("needs_samples")
def test_a_risk_leaves_the_perturbations_to_the_inputs_laws(perturbed):
    inputs = gprisk.Inputs({"a": stats.uniform(), "b": stats.uniform()})
    assert perturbed.posterior(NEW.clone().requires_grad_()).mean.shape == (20, 1)
    risk = gprisk.failure_risk(perturbed, inputs, gprisk.Spec(lower=-0.2), samples=2**13)
    truth = (outputs(inputs.sample(2**13))[:, 0] < -0.2).double().mean()
    assert risk.mean == pytest.approx(truth.item(), abs=0.01)
    assert perturbed.posterior(NEW).mean.shape == (20, 1)


def test_float32_data_suit_a_linear_objective():
    model, weights = fitted(X.float(), Y.float()), torch.tensor([1.0, 0, 0])
    best = Y[:, 0].max()
    function = acq.qLogExpectedImprovement(model, best, sampler(32), acq.LinearMCObjective(weights))
    assert (optimised(function, torch.float32) - BEST).norm() < 0.1
    single, double = model.posterior(NEW.float()), model.posterior(NEW.float().double())
    torch.testing.assert_close(sampler(8)(single), sampler(8)(double).float())


def test_float64_data_keep_their_digits_at_float32_points():
    assert StudentProcess(X, Y).posterior(NEW.float()).mean.dtype == torch.float64


def test_float32_data_suit_noisy_hypervolume_improvement(monkeypatch):
    # BoTorch would spend a minute on compiling a faster kernel for it.
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
    runs, values = X.float(), Y[:, :2].float()
    model = fitted(runs, values)
    single, double = (
        qLogNoisyExpectedHypervolumeImprovement(model, [-1, 3], x, sampler(16))(new[:, None]).exp()
        for x, new in [(runs, NEW.float()), (runs.double(), NEW)]
    )
    assert single.max() > 1e-3
    torch.testing.assert_close(single, double.float(), atol=1e-4, rtol=1e-2)


MODELS = {
    "averaged": lambda: gprisk.fit(X, Y, response="smooth", coupling="joint"),
    "standardised": lambda: StudentProcess(X, Y, Y * 0 + 1e-4, outcome_transform=Standardize(3)),
    "own kernel": lambda: gprisk.fit(X, Y, kernel=gpytorch.kernels.MaternKernel()),
    "batch": lambda: StudentProcess(points(3, 16), outputs(points(3, 16))),
    "with a gap": lambda: gprisk.fit(X, Y.where(Y[0, 0] != Y, torch.nan), **SINGLE_FIT),
}


@pytest.mark.parametrize("name", MODELS)
def test_a_subset_of_the_outputs_keeps_their_posterior(name):
    model = MODELS[name]()
    whole = model.posterior(NEW, observation_noise=True)
    for chosen in ([2, 0], [1]):
        part = model.subset_output(chosen).posterior(NEW, observation_noise=True)
        torch.testing.assert_close(part.mean, whole.mean[..., chosen])
        torch.testing.assert_close(part.variance, whole.variance[..., chosen], rtol=1e-4, atol=0)
    assert torch.equal(model.posterior(NEW, observation_noise=True).mean, whole.mean)


def test_a_model_list_has_the_moments_of_its_members_samples():
    members = [StudentProcess(X, y, outcome_transform=Standardize(1)) for y in Y.split(1, -1)[:2]]
    model = ModelListGP(*members)
    fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
    near = NEW[:1] + NEW / 10
    draws = sampler(4096)(model.posterior(near))
    for at, member in enumerate(members):
        own = sampler(4096)(member.posterior(near))[..., 0].T
        size = own.var(-1).max()
        torch.testing.assert_close(draws[..., at].T.cov(), own.cov(), atol=size / 20, rtol=0)
    assert abs(draws[:, 0].T.corrcoef()[0, 1]) < 0.05
    grown = model.condition_on_observations([NEW, NEW], outputs(NEW)[:, :2] + 0.01)
    expected = [
        x.condition_on_observations(NEW, y + 0.01)
        for x, y in zip(members, outputs(NEW).T, strict=False)
    ]
    torch.testing.assert_close(
        grown.posterior(near).mean[0], ModelListGP(*expected).posterior(near).mean
    )
    assert model.fantasize(NEW, sampler(4)).posterior(near).mean.shape == (4, 5, 2)


def test_a_fantasy_with_given_noise_learns_what_that_noise_allows():
    model, new = fitted(points(40), outputs(points(40))[:, :2]), NEW[:1] + 1
    before = model.posterior(new)
    fantasy = model.fantasize(new, sampler(1024), observation_noise=3 * before.variance).posterior(
        new
    )
    # A run with three times the variance removes a quarter of it, and moves the mean by as much.
    shares = fantasy.variance.mean(0) / before.variance, fantasy.mean.var(0) / before.variance
    assert torch.cat(shares).flatten().tolist() == pytest.approx([0.75] * 2 + [0.25] * 2, abs=0.03)
