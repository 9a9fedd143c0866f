"""A prior that a user registers on the default kernel, and new runs with noise of their own."""

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from botorch.sampling import SobolQMCNormalSampler
from gpytorch.priors import LogNormalPrior
from scipy import stats

import gprisk
from gprisk.models.entry.fitting import refit
from tests.warned import may_warn

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = INPUTS.design(14)
Y = X[:, 0] + 0.3 * X[:, 1] ** 2


def with_prior(model):
    model.covar_module.register_prior("own", LogNormalPrior(1.0, 1.0), "lengthscale")
    return gprisk.StudentMarginalLogLikelihood(model.likelihood, model)


def test_a_prior_counts_once_however_many_draws_the_model_had():
    lengths = []
    for hyperparameters in ("mode", "average"):
        model = gprisk.fit(X, Y, hyperparameters=hyperparameters, transform="none")
        fit_gpytorch_mll(with_prior(model))
        lengths.append(model.describe()[0]["length_scales"])
    assert lengths[0] == pytest.approx(lengths[1])


def test_the_likelihood_weights_a_prior_as_it_does_the_draws():
    model = gprisk.fit(X, Y).train()
    mll, data = gprisk.StudentMarginalLogLikelihood(model.likelihood, model), model.train_targets
    before = mll(model(X), data).item()
    after = with_prior(model)(model(X), data).item()
    each = stats.lognorm(1, scale=np.e).logpdf(model.covar_module.lengthscale[0].detach()).sum(-1)
    assert (after - before) * len(X) == pytest.approx(each @ model.draw_weights[0].numpy())


def test_a_model_with_a_prior_is_saved_without_it(tmp_path):
    model = gprisk.StudentProcess(X, Y)
    fit_gpytorch_mll(with_prior(model))
    model.save(tmp_path / "own.model")
    assert torch.equal(
        gprisk.load(tmp_path / "own.model").predict(X + 1).mean, model.predict(X + 1).mean
    )


def test_batches_that_cannot_be_cut_keep_their_plain_points():
    batch = gprisk.fit(X.expand(2, -1, -1), Y.expand(2, -1))
    with_prior(batch)
    fantasies = gprisk.fit(X, Y).fantasize(X[:1] + 0.1, SobolQMCNormalSampler(torch.Size([2])))
    for model in (batch, fantasies):
        with may_warn("needs_samples", "no_run_fails", "not_converged"):
            risk = gprisk.failure_risk(model, INPUTS, gprisk.Spec(upper=6), samples=2048)
        assert (risk.sampler, risk.mean.shape) == ("plain", (2,))


def test_an_exact_output_beside_a_noisy_one_takes_a_noisy_run():
    model = gprisk.fit(
        X,
        torch.stack([X.sum(1).sin(), Y], -1),
        noise=[0, 0.1],
        transform="none",
        hyperparameters="mode",
    )
    point = torch.tensor([[3.0, 3.0]], dtype=torch.float64)
    before = model.predict(point)
    squared_scale = before.variance[0, 0] * (1 - 2 / 12)
    after = model.condition_on_observations(point, before.mean, squared_scale.expand(1, 2))
    assert after.predict(point).variance[0, 0] == pytest.approx(squared_scale.item() / 2, rel=1e-3)


def test_each_kind_of_noise_keeps_its_warm_start():
    _, starts = refit(X, torch.stack([Y, Y], -1), None, noise=[0, 0.1])
    _, later = refit(X[1:], torch.stack([Y, Y], -1)[1:], starts, noise=[0, 0.1])
    assert [each["turn"] for each in later] == [15, 15]  # a cold start would have 13
