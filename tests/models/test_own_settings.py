"""What a user sets on a model is honoured: priors, length scales, and noise for each output."""

from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.priors import LogNormalPrior
from scipy import stats

import gprisk
from gprisk import InputError, Spec
from gprisk.acquisition import Entropy, UFunction
from gprisk.models.entry.fitting import refit
from gprisk.models.search import modes

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.uniform(0, 100)})
X, FRESH = INPUTS.design(14), INPUTS.sample(6, seed=1)
Y = torch.stack([(X[:, 0] + X[:, 1] / 200).exp(), X[:, 0].sin() + 0.1 * X[:, 1].sin()], -1)


def test_a_prior_on_the_default_kernel_moves_the_default_fit():
    model = gprisk.StudentProcess(X, Y[:, 1:])
    wanted = torch.tensor([0.3, 7.0], dtype=torch.float64)
    model.covar_module.register_prior("own", LogNormalPrior(wanted.log(), 0.01), "lengthscale")
    fit_gpytorch_mll(gprisk.StudentMarginalLogLikelihood(model.likelihood, model))
    assert model.describe()[0]["length_scales"] == pytest.approx(wanted.tolist(), rel=2e-3)


def test_length_scales_can_be_set_in_the_inputs_units():
    model = gprisk.StudentProcess(X, Y[:, 1:])
    before = model.predict(FRESH).mean
    model.covar_module.lengthscale = [2.0, 50.0]
    s = 5**0.5 * torch.cdist(*[X / torch.tensor([2, 50])] * 2)
    matrix = model.covar_module(X[None, None]).to_dense()[0, 0]
    torch.testing.assert_close(matrix, (1 + s + s**2 / 3) * (-s).exp())
    assert not torch.allclose(model.predict(FRESH).mean, before)
    for bad in (0, [1, 2, 3]):
        with pytest.raises(InputError, match="one for each of the 2 inputs"):
            model.covar_module.lengthscale = bad


@pytest.fixture(scope="module")
def mixed():
    return gprisk.fit(X, Y, noise=[0, 0.1])


@pytest.mark.parametrize(("output", "noise", "dof"), [(0, 0, 12), (1, 0.1, np.inf)])
def test_an_exact_output_beside_a_noisy_one_is_what_it_is_alone(mixed, output, noise, dof):
    alone = gprisk.fit(X, Y[:, output, None], noise=noise)
    assert mixed.predict(FRESH).dof[output] == alone.predict(FRESH).dof == dof

    def figures(model, at):
        law, spec = model.predict(FRESH), Spec(upper=1, output=at)
        columns = *law.interval(0.99), model.validate().residuals, model.posterior(FRESH).variance
        risk = gprisk.failure_risk(model, INPUTS, spec, samples=2**16)
        more = model.condition_on_observations(FRESH[:1], model.predict(FRESH[:1]).median)
        return (
            *(column[:, at] for column in (*columns, more.predict(FRESH[1:]).variance)),
            UFunction(model, spec)(FRESH[:, None]),
            torch.tensor(risk.interval()),
        )

    for together, apart in zip(figures(mixed, output), figures(alone, 0), strict=True):
        torch.testing.assert_close(together, apart, rtol=2e-3, atol=0)


def test_a_mixed_model_samples_each_output_from_its_own_law():
    model = gprisk.StudentProcess(X[:6], Y[:6], torch.tensor([0, 0.01]).expand(6, 2)).eval()
    torch.manual_seed(0)
    samples = model.posterior(FRESH[:1]).rsample(torch.Size([100_000]))
    beyond = (model.predict(FRESH[:1]).cdf(samples) > 0.99).double().mean((0, 1))
    np.testing.assert_allclose(beyond, 0.01, atol=1e-3)  # three standard errors
    alone = [
        gprisk.StudentProcess(X[:6], Y[:6, at, None], model.train_Yvar[:, at, None]).eval()
        for at in range(2)
    ]
    for figure in (
        lambda each: Entropy(each)(FRESH[:1]).sum(),
        lambda each: each(FRESH).log_prob(FRESH[:, 0]).sum(),
    ):
        assert figure(model).item() == pytest.approx(sum(figure(each).item() for each in alone))


def test_a_released_file_with_an_exact_output_beside_a_noisy_one_opens():
    model = gprisk.load(Path(__file__).parent / "saved/version1-mixed-noise.model")
    assert model.predict(model.train_X).dof.flatten().tolist() == [12, np.inf]
    torch.testing.assert_close(model.predict(X).mean[:, 0], Y[:, 0], rtol=0, atol=2e-4)


@pytest.mark.parametrize("batch", [1, 2, 10])
def test_restarts_come_whatever_the_size_of_a_batch(batch, monkeypatch):
    tried, restarts = [], modes._restarts
    runs, warm_start = INPUTS.design(140), None
    for count in range(101, 132, batch):  # with 2 or 10, no count is a multiple of 10
        y = runs[:count, 0].sin() + runs[:count, 1] / 100
        options = {"kernel": "matern52", "directions": "axes", "transform": "none"}
        _, warm_start = refit(runs[:count], y, warm_start, **options)
        monkeypatch.setattr(modes, "_restarts", lambda *a: tried.extend(a[2]) or restarts(*a))
    assert sorted(tried) == sorted(modes.STARTS)
