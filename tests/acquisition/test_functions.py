import pickle

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from scipy import integrate, stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import Spec
from gprisk.acquisition import Entropy, ExcursionSUR, ExpectedFeasibility, UFunction

X = torch.tensor(stats.qmc.Halton(2, seed=0).random(10))
Y = torch.stack([(4 * X[:, 0]).sin() + X[:, 1], X[:, 0] * (5 * X[:, 1]).cos()], -1)
POINTS = torch.tensor(stats.qmc.Halton(2, seed=1).random(200))
BOUNDS = torch.tensor([[0.0, 0], [1, 1]], dtype=torch.float64)
SPEC = Spec(upper=1.2)
MODELS = {
    "student": lambda Y: gprisk.fit(X, Y, kernel="matern32", noise=0, **SINGLE_FIT),
    "noisy": lambda Y: gprisk.fit(X, Y, kernel="matern32", noise=0.1, **SINGLE_FIT),
    "botorch": lambda Y: SingleTaskGP(X, Y),
}
FUNCTIONS = {
    "entropy": lambda model, specs: Entropy(model),
    "sur": lambda model, specs: ExcursionSUR(model, specs, POINTS),
    "u": UFunction,
    "eff": ExpectedFeasibility,
}


@pytest.mark.parametrize("name", ["student", "noisy"])
@pytest.mark.parametrize("q", [1, 3])
def test_sur_is_the_mean_over_simulated_updates(name, q):
    model, batch = MODELS[name](Y[:, :1]), POINTS[20 : 20 + q]
    updated = model.fantasize(batch, SobolQMCNormalSampler(torch.Size([2048]), seed=0))
    below = updated.predict(POINTS).cdf(1.2)[..., 0]
    each = torch.minimum(below, 1 - below).mean(0)
    assert (-ExcursionSUR(model, SPEC, POINTS)(batch)).exp().item() == pytest.approx(
        each.mean().item(), rel=0.003
    )
    weights = POINTS[:, 0] / POINTS[:, 0].sum()
    rooted = ExcursionSUR(model, SPEC, POINTS, weights=POINTS[:, 0], root=True)
    assert (-rooted(batch)).exp().item() == pytest.approx((weights @ each.sqrt()).item(), rel=0.02)


@pytest.mark.parametrize("name", MODELS)
def test_pending_points_count_as_the_first_of_every_batch(name):
    model, pending, batches = MODELS[name](Y[:, :1]), POINTS[:5], POINTS[5:13].view(4, 2, 2)
    whole = ExcursionSUR(model, SPEC, POINTS)(torch.cat([pending.expand(4, -1, -1), batches], 1))
    torch.testing.assert_close(ExcursionSUR(model, SPEC, POINTS, X_pending=pending)(batches), whole)


@pytest.mark.parametrize("name", ["student", "botorch"])
def test_pointwise_functions_are_their_integrals(name):
    model, x = MODELS[name](Y[:, :1]), POINTS[3:4]
    posterior = model.posterior(x)
    mean, std = posterior.mean.item(), posterior.variance.sqrt().item()
    scale = std * (6 / 8) ** 0.5 if name == "student" else std
    law = stats.t(8, mean, scale) if name == "student" else stats.norm(mean, scale)
    assert Entropy(model)(x).item() == pytest.approx(law.entropy(), abs=2e-8)
    assert UFunction(model, SPEC)(x).exp().item() == pytest.approx(
        min(law.cdf(1.2), law.sf(1.2)), rel=1e-6, abs=0
    )
    band = integrate.quad(
        lambda y: (2 * scale - abs(y - 1.2)) * law.pdf(y),
        1.2 - 2 * scale,
        1.2 + 2 * scale,
        points=[1.2],
        epsabs=0,
    )[0]
    unit = Y[:, 0].std(correction=name == "botorch").item()
    assert ExpectedFeasibility(model, SPEC)(x).exp().item() == pytest.approx(
        band / unit, rel=1e-6, abs=0
    )


@pytest.mark.parametrize("function", FUNCTIONS)
@pytest.mark.parametrize("name", ["student", "botorch"])
def test_botorch_optimises_each_and_a_pending_point_repels(function, name):
    specs = [Spec(0.2, 1.2, output=0), Spec(lower=-0.3, output=1)]
    acquisition = FUNCTIONS[function](MODELS[name](Y), specs)
    assert acquisition(POINTS.view(5, 20, 2, 2)).shape == (5, 20)
    assert torch.autograd.gradcheck(
        acquisition, (0.9 * POINTS[:4]).view(2, 2, 2).requires_grad_(), atol=1e-4, rtol=1e-2
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        points, _ = optimize_acqf(
            acquisition, BOUNDS, 2, 2, 64, options={"maxiter": 15}, sequential=True
        )
    assert (points[0] - points[1]).norm() > 0.1
    assert acquisition(points[:1]) > acquisition(POINTS[:, None]).quantile(0.9)


def test_a_model_that_is_sure_still_ranks_points():
    model = gprisk.fit(POINTS, POINTS[:, 0], kernel="matern32")
    assert model.predict(X).cdf(-1).max() == 0  # every probability underflows
    for function in (UFunction(model, Spec(-1)), ExcursionSUR(model, Spec(-1), X)):
        values = function(X[:, None])
        assert values.isfinite().all()
        assert len(values.unique()) > 1


def test_the_entropy_design_is_the_peaks_between_runs():
    x = np.array([0, 0.1, 0.5, 0.8, 1])
    entropy = Entropy(gprisk.StudentProcess(x[:, None], np.sin(5 * x), np.zeros(5)))
    peaks = entropy.local_maxima([[0], [1]], 3)
    np.testing.assert_allclose(peaks[:, 0], [0.3, 0.65, 0.9], atol=0.03)


def test_the_plug_in_volume_is_the_predictors_excursion():
    inputs = gprisk.Inputs({"a": stats.uniform(), "b": stats.uniform()})
    model = MODELS["student"](Y[:, :1])
    expected = (model.predict(inputs.sample(4096)).mean > 1.2).double().mean().item()
    assert gprisk.failure_risk(model, inputs, SPEC, samples=4096).plug_in == pytest.approx(expected)


def test_watching_each_output_only_near_its_own_limit_hardly_changes_the_criterion(monkeypatch):
    inputs = gprisk.Inputs(dict.fromkeys("ab", stats.norm()))
    X, points = inputs.design(12), inputs.sample(256)
    model = gprisk.fit(X, X + 0.4 * (2 * X.flip(-1)).sin(), coupling="independent", **SINGLE_FIT)
    specs, batches = gprisk.Spec(upper=1.0, output=[0, 1]), inputs.sample(20, seed=1).view(10, 2, 2)
    narrowed = ExcursionSUR(model, specs, points)
    assert all(len(each.at) < 256 for each in narrowed._watched)
    monkeypatch.setattr("gprisk.acquisition.sur.LEAST_SHARE", 0.0)
    whole = ExcursionSUR(model, specs, points)
    torch.testing.assert_close(narrowed(batches), whole(batches), rtol=0, atol=1e-3)
    assert torch.equal(pickle.loads(pickle.dumps(narrowed))(batches), narrowed(batches))
    far = ExcursionSUR(model, gprisk.Spec(-1e300, 1.0, output=[0, 1]), points)
    torch.testing.assert_close(far(batches), whole(batches))
