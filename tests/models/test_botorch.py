"""The model inside BoTorch's own machinery, with no mocks."""

import gpytorch
import numpy as np
import pytest
import torch
from botorch import acquisition as acq
from botorch import cross_validation, fit_gpytorch_mll
from botorch.acquisition.multi_objective import logei, qLogExpectedHypervolumeImprovement
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.models import ModelList
from botorch.models.transforms import Log, Normalize, Standardize, Warp
from botorch.optim import optimize_acqf, optimize_acqf_discrete
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.multi_objective.box_decompositions import FastNondominatedPartitioning
from scipy import stats

from gprisk import InputError, StudentMarginalLogLikelihood, StudentProcess

BOUNDS = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
BEST = torch.tensor([0.3, 0.6], dtype=torch.float64)


def points(*shape, seed=0):
    return torch.tensor(np.random.default_rng(seed).random((*shape, 2)))


def bowl(X):
    return -(X - BEST).square().sum(-1, keepdim=True) + 0.01 * (9 * X[..., :1]).sin()


def pair(X):
    return torch.cat([bowl(X), 5 + (3 * X[..., 1:]).cos()], -1)


def fitted(X, Y, *arguments, **options):
    model = StudentProcess(X, Y, *arguments, **options)
    fit_gpytorch_mll(StudentMarginalLogLikelihood(model.likelihood, model))
    return model


def sampler(count, seed=0):
    return SobolQMCNormalSampler(torch.Size([count]), seed=seed)


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


X = points(16)
ACQUISITIONS = {
    "qLogEI": lambda m: acq.qLogExpectedImprovement(m, bowl(X).max()),
    "qLogNEI": lambda m: acq.qLogNoisyExpectedImprovement(m, X),
    "qUCB": lambda m: acq.qUpperConfidenceBound(m, 0.5),
    "qKG": lambda m: acq.qKnowledgeGradient(m, num_fantasies=4),
    "LogEI": lambda m: acq.LogExpectedImprovement(m, bowl(X).max()),
    "Thompson": PathwiseThompsonSampling,
}


def optimised(function, q=1):
    return optimize_acqf(
        function, BOUNDS, q, num_restarts=2, raw_samples=64, options={"maxiter": 25}
    )


@pytest.mark.parametrize("name", ACQUISITIONS)
def test_acquisition_functions_find_the_top(name):
    point, value = optimised(ACQUISITIONS[name](fitted(X, bowl(X))))
    if name == "qKG":  # its value is the best mean that is expected after the run
        assert value.item() == pytest.approx(bowl(points(9999)).max().item(), abs=0.03)
    else:
        assert (point - BEST).norm() < 0.15


def test_integrated_variance_asks_where_there_are_no_runs():
    left = X * torch.tensor([0.5, 1])
    function = acq.qNegIntegratedPosteriorVariance(fitted(left, bowl(left)), points(64, seed=1))
    assert optimised(function)[0][0, 0] > 0.6


def test_discrete_choice_and_pending_points():
    function = ACQUISITIONS["qLogEI"](fitted(X, bowl(X)))
    chosen, _ = optimize_acqf_discrete(function, q=2, choices=points(200, seed=1), unique=False)
    assert (chosen[0] - BEST).norm() < 0.15
    assert not torch.equal(*chosen)  # the first is still on offer, but pending


@pytest.mark.parametrize("as_list", [False, True])
def test_hypervolume_improvement_on_two_outputs(as_list, monkeypatch):
    # BoTorch would spend a minute on compiling a faster kernel for it.
    monkeypatch.setattr(logei, "_load_attempted", True, raising=False)
    Y, reference = pair(X), torch.tensor([-1.0, 3.0], dtype=torch.float64)
    model = ModelList(*(fitted(X, y) for y in Y.split(1, -1))) if as_list else fitted(X, Y)
    before = FastNondominatedPartitioning(reference, Y)
    point, _ = optimised(qLogExpectedHypervolumeImprovement(model, reference, before), q=2)
    after = FastNondominatedPartitioning(reference, torch.cat([Y, pair(point)]))
    assert after.compute_hypervolume() > before.compute_hypervolume() + 0.01


@pytest.mark.parametrize(
    "transforms",
    [
        lambda: {"input_transform": Normalize(2), "outcome_transform": Standardize(1)},
        lambda: {"input_transform": Warp(2, [0, 1], bounds=BOUNDS)},
        lambda: {"outcome_transform": Log()},
    ],
)
def test_transforms_leave_the_posterior_in_the_users_units(transforms):
    model, new = fitted(points(30), 9 + bowl(points(30)), **transforms()), points(20, seed=1)
    draws = sampler(64)(model.posterior(new))
    torch.testing.assert_close(draws.mean(0), 9 + bowl(new), atol=0.03, rtol=0)
    grown = model.condition_on_observations(new, 9 + bowl(new))
    torch.testing.assert_close(grown.posterior(new).mean, 9 + bowl(new), atol=2e-4, rtol=0)
    if isinstance(getattr(model, "outcome_transform", None), Log):
        with pytest.raises(InputError, match="Log works in"):
            model.predict(new)
    else:
        torch.testing.assert_close(model.predict(new).mean, model.posterior(new).mean)


def test_batch_cross_validation():
    folds = cross_validation.gen_loo_cv_folds(X, bowl(X))
    result = cross_validation.batch_cross_validation(
        StudentProcess, StudentMarginalLogLikelihood, folds
    )
    assert result.posterior.mean.shape == (16, 1, 1)
    alone = fitted(X[1:], bowl(X)[1:]).posterior(X[:1]).mean
    torch.testing.assert_close(result.posterior.mean[0], alone, atol=1e-4, rtol=0)


def test_draws_are_scipys_multivariate_t_with_a_shared_scale():
    model = StudentProcess(X[:8], bowl(X[:8]))
    new = torch.tensor([[0.5, 0.5], [0.6, 0.5], [40, 0], [0, -40]], dtype=torch.float64)
    law = model.eval()(new)
    peer = stats.multivariate_t(law.loc.numpy(), law.scale_matrix.numpy(), df=6)
    draws = sampler(8192)(model.posterior(new))[..., 0]
    np.testing.assert_allclose(law.log_prob(draws[:50]), peer.logpdf(draws[:50]), rtol=1e-8)
    for sample in (draws, law.rsample([8192]), model.posterior(new).rsample([8192])[..., 0]):
        white = torch.linalg.solve_triangular(law.scale_tril, (sample - law.loc).T, upper=False)
        assert stats.kstest(white.square().mean(0), stats.f(4, 6).cdf).pvalue > 1e-3
        assert abs(np.corrcoef(white[2:])[0, 1]) < 0.05
        assert stats.spearmanr(*white[2:].abs()).statistic > 0.06
    variance = model.posterior(new).variance[:, 0]
    np.testing.assert_allclose(variance, np.diag(peer.shape) * 6 / 4)


def test_outputs_are_independent_and_can_be_picked_and_scalarised():
    model, new = fitted(X, pair(X)), points(5, 3, seed=1)
    whole = model.posterior(new)
    draws = sampler(2048)(whole)
    assert draws.shape == (2048, 5, 3, 2)
    assert abs(stats.spearmanr(*(draws - whole.mean)[:, 0, 0].abs().T).statistic) < 0.05
    second = model.posterior(new, output_indices=[1])
    torch.testing.assert_close(second.variance, whole.variance[..., 1:], rtol=1e-7, atol=0)
    weights = torch.tensor([2.0, -1.0], dtype=torch.float64)
    total = model.posterior(new, posterior_transform=acq.ScalarizedPosteriorTransform(weights, 3))
    torch.testing.assert_close(total.mean[..., 0], whole.mean @ weights + 3)
    torch.testing.assert_close(sampler(2048)(total).var(0), total.variance, rtol=0.1, atol=0)


def test_observation_noise_adds_its_variance():
    known = torch.full((16, 1), 0.01, dtype=torch.float64)
    for model, noise in [(fitted(X, bowl(X), known), True), (fitted(X, bowl(X)), known)]:
        added = model.posterior(X, observation_noise=noise).variance - model.posterior(X).variance
        torch.testing.assert_close(added, known)


@pytest.mark.parametrize("noisy", [False, True])
def test_conditioning_factorises_only_the_new_runs_and_equals_a_fresh_model(noisy, monkeypatch):
    noise = torch.full((16, 2), 1e-4, dtype=torch.float64) if noisy else None
    model, new = StudentProcess(X, pair(X), noise, trend="linear"), points(3, seed=1)
    probe = points(7, seed=2)
    before = model.posterior(probe).mean
    sizes, factorise = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(
        torch.linalg, "cholesky_ex", lambda a: sizes.append(a.shape[-1]) or factorise(a)
    )
    grown = model.condition_on_observations(new, pair(new)).posterior(probe)
    assert max(sizes) == 3
    everything = torch.cat([X, new])
    noise = None if noise is None else noise[:1].expand(19, 2)
    fresh = StudentProcess(everything, pair(everything), noise, trend="linear")
    fresh.load_state_dict(model.state_dict())
    torch.testing.assert_close(grown.mean, fresh.posterior(probe).mean)
    torch.testing.assert_close(grown.variance, fresh.posterior(probe).variance, rtol=1e-6, atol=0)
    assert torch.equal(model.posterior(probe).mean, before)


def test_fantasies_keep_the_mean_and_pass_gradients():
    model, probe = fitted(X, pair(X)), points(4, seed=2)
    new = points(3, 2, seed=1).requires_grad_()
    fantasy = model.fantasize(new, sampler(256))
    assert fantasy.batch_shape == (256, 3)
    mean, now = fantasy.posterior(probe).mean, model.posterior(probe)
    assert ((mean.mean(0) - now.mean).abs() < 0.05 * now.variance.sqrt()).all()
    assert torch.autograd.grad(mean.square().sum(), new)[0].abs().min() > 0


def test_new_training_data_leaves_no_stale_cache():
    model = StudentProcess(X, bowl(X))
    model.predict(X)
    model.set_train_data(targets=1 + bowl(X)[:, 0])
    torch.testing.assert_close(model.predict(X).mean, 1 + bowl(X), atol=1e-5, rtol=0)


def test_a_cast_keeps_float64():
    model = fitted(X, bowl(X))
    before = model.posterior(X.float()).mean
    assert torch.equal(model.to(torch.float32).posterior(X.float()).mean, before)


class DeepKernel(gpytorch.kernels.Kernel):
    def __init__(self):
        super().__init__()
        self.net = torch.nn.Sequential(
            torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
        )
        self.base = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

    def forward(self, x1, x2, **options):
        return self.base(self.net(x1), self.net(x2), **options)


def test_adam_trains_a_neural_feature_extractor():
    def ridge(x):
        return (4 * (x[:, :1] - x[:, 1:])).tanh()

    runs, new = points(30), points(100, seed=1)
    model = StudentProcess(runs, ridge(runs), covar_module=DeepKernel())
    mll = StudentMarginalLogLikelihood(model.likelihood, model)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    before = (model.predict(new).mean - ridge(new)).std()
    model.train()
    for _ in range(200):
        optimiser.zero_grad()
        (-mll(model(runs), model.train_targets)).backward()
        optimiser.step()
    assert (model.predict(new).mean - ridge(new)).std() < before / 5


def test_what_needs_a_normal_law_says_so():
    model = fitted(X, bowl(X))
    with pytest.raises(InputError, match="normal posterior"):
        acq.qMaxValueEntropy(model, points(50))(X[:1, None])
    with pytest.raises(InputError, match="leave-one-out"):
        cross_validation.loo_cv(model)
