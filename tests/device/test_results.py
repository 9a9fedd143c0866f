"""Work stays on the device, and gives the CPU's numbers."""

import numpy as np
import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Log, Normalize
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import Spec
from gprisk.risk.sampling import histogram
from tests.scaled_down import small_solver

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.beta(2, 3), "c": stats.gumbel_r()})
X = INPUTS.design(60)
Y = torch.stack([X[:, 0] + X[:, 1].sin(), (X[:, 2] - X[:, 1]).abs()], -1)
SPECS = [Spec(-2, 2, output=0), Spec(upper=3, output=1)]


@pytest.mark.may_warn("needs_samples")
def test_the_main_job(cli_json, examples, device):
    command = "assess", examples / "opamp/opamp.toml", "--samples", 2**12
    there, here = cli_json(*command, "--device", device), cli_json(*command)
    assert there["risk"]["mean"] == pytest.approx(here["risk"]["mean"], rel=1e-4)
    assert there["risk"]["interval"] == pytest.approx(here["risk"]["interval"], rel=1e-3)


def test_a_stray_cpu_tensor_is_caught(device, monkeypatch):
    monkeypatch.setattr(histogram, "_nodes", lambda _: torch.from_numpy(histogram.NODES))
    model = gprisk.fit(X, Y, response="smooth", **SINGLE_FIT).to(device)
    with pytest.raises(RuntimeError, match=r"(?i)cpu"):
        gprisk.failure_risk(model, INPUTS, SPECS, samples=999)


@pytest.mark.parametrize("options", [{}, {"trend": "quadratic", "noise": 0.01}])
@pytest.mark.may_warn("needs_samples")
def test_a_moved_model_predicts_draws_and_sweeps_there(device, options, tmp_path):
    here = gprisk.fit(X, Y, response="smooth", **options)
    here.save(tmp_path / "model")
    there = gprisk.load(tmp_path / "model", device=device)
    normals = torch.tensor(np.random.default_rng(0).normal(size=(8, 99)))

    def results(model, new):
        posterior = model.posterior(new)
        base = normals[:, : posterior.base_sample_shape[-1]].to(new.device)
        return [
            *model.predict(new).interval(0.9),
            model.validate().residuals,
            posterior.rsample_from_base_samples(torch.Size([8]), base),
            model.condition_on_observations(new, new[:, :2]).predict(new).mean,
            gprisk.sample_paths(model, 5, output=1)(new),
            gprisk.failure_risk(model, INPUTS, SPECS, samples=9999).quantile([0.1, 0.9]),
            gprisk.failure_risk(model, INPUTS, SPECS, samples=999, law="paths", paths=50).cdf(
                [0.1]
            ),
        ]

    new = INPUTS.sample(4, device=device)
    for ours, theirs in zip(results(there, new), results(here, new.cpu()), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.may_warn("needs_samples")
def test_every_analysis_runs_there(device):
    few = X[:20]
    here = gprisk.fit(few, (few.sum(1) / 2).exp(), input_names=INPUTS.names)
    measured = INPUTS.with_laws({"a": gprisk.Measured(X[:, 0], "normal")})
    correlated = gprisk.Inputs(INPUTS.laws, correlation=[[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]])
    spec, sizes = Spec(upper=4), {"samples": 512, "paths": 8}

    def results(model):
        along = {"along": "a", "grid": [0.0, 1], "sampler": "plain"}
        return [
            gprisk.risk_curve(model, INPUTS, spec, **along, **sizes).band()[1],
            gprisk.pli(model, INPUTS, spec, [0.5], **along, **sizes).interval()[0],
            gprisk.sobol_indices(model, INPUTS, spec, sampler="plain", **sizes).total,
            gprisk.failure_risk(model, correlated, spec, sampler="rare", samples=512).cdf([0.1]),
            gprisk.failure_risk(model, measured, spec, samples=512).quantile([0.9]),
            gprisk.failure_risk(model, INPUTS, Spec(upper=[3, 4]), samples=512).mean,
            gprisk.yield_gradient(model, INPUTS, spec, samples=512).per_std,
            model.train_X.new_tensor(gprisk.output_quantile(model, INPUTS, 0.9, **sizes).mean),
        ]

    for theirs, ours in zip(results(here), results(here.to(device)), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0.005, atol=1e-5)


@pytest.mark.may_warn("needs_samples")
def test_a_batch_is_fitted_and_averaged_there(device):
    runs, y = X.view(3, 20, 3), Y[:, 0].exp().view(3, 20)
    there, here = (
        gprisk.failure_risk(gprisk.fit(runs, y, device=place), INPUTS, Spec(upper=4), samples=8192)
        for place in (device, "cpu")
    )
    assert there.mean.device == device
    torch.testing.assert_close(there.mean.cpu(), here.mean, rtol=0.02, atol=0)


@pytest.mark.may_warn("needs_samples")
def test_a_response_in_pieces_is_found_moved_and_swept_there(device, tmp_path):
    runs = X[:24]
    y = torch.where(runs[:, 2] > 1.5, torch.nan, 0.1 * runs[:, 1] + 3 * (runs[:, 0] > 0.8))
    quick = {"kernel": "rbf", "hyperparameters": "mode", "directions": "axes", "transform": "none"}
    here, spec = gprisk.fit(runs, y, **quick), Spec(upper=1, missing="fail")
    here.save(tmp_path / "model")
    found = gprisk.fit(runs, y, device=device, **quick).describe()[0]["findings"]
    assert [x["runs"] for x in found] == [x["runs"] for x in here.describe()[0]["findings"]] != []

    def results(model, new):
        posterior = model.posterior(new)
        base = torch.linspace(-1, 1, posterior.base_sample_shape[-1], device=new.device)[None]
        risk = gprisk.failure_risk(model, INPUTS, spec, samples=2048, sampler="rare")
        return [
            model.predict(new).mean,
            model.validate().predictions.median,
            posterior.rsample_from_base_samples(torch.Size([1]), base),
            gprisk.sample_paths(model, 5)(new),
            gprisk.acquisition.ExcursionSUR(model, spec, new)(new[:, None]),
            risk.quantile([0.1, 0.9]),
        ]

    there, new = gprisk.load(tmp_path / "model", device=device), INPUTS.sample(4, device=device)
    for ours, theirs in zip(results(there, new), results(here, new.cpu()), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=1e-2, atol=1e-4)


@pytest.mark.parametrize("outputs", [2, 26])
@pytest.mark.may_warn("needs_samples", "leave_one_out")
def test_noisy_coupled_outputs_are_fitted_and_swept_there(device, outputs, tmp_path):
    """Two outputs, of which one is censored; or so many that they share a kernel."""
    runs, noise = X[:32], torch.tensor(np.random.default_rng(0).normal(size=(32, 1 + outputs)))
    y = runs[:, :1] + 0.4 * noise[:, :1] + 0.03 * noise[:, 1:]
    quick = {"kernel": "rbf", "response": "smooth", "outliers": "keep", "noise": "constant"}
    options = quick | SINGLE_FIT | {"censor": {0: (-0.8, None)} if outputs == 2 else None}
    there = gprisk.fit(runs, y, device=device, **options)
    there.save(tmp_path / "model")
    spec = Spec(upper=1, output=range(outputs))

    def results(model, new):
        posterior = model.posterior(new, observation_noise=True)
        base = torch.linspace(-1, 1, posterior.base_sample_shape[-1], device=new.device)[None]
        risk = gprisk.failure_risk(model, INPUTS, spec, samples=256, sampler="plain")
        return [
            model.predict(new, noise=True).mean,
            posterior.rsample_from_base_samples(torch.Size([1]), base),
            gprisk.sample_paths(model, 5, output=1)(new),
            gprisk.acquisition.UFunction(model, spec)(new[:, None]),
            risk.quantile([0.1, 0.9]),
        ]

    here, new = gprisk.load(tmp_path / "model"), INPUTS.sample(4, device=device)
    assert here.describe()[0]["coupled_with"]
    for ours, theirs in zip(results(there, new), results(here, new.cpu()), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=1e-2, atol=1e-4)


@pytest.mark.may_warn("needs_samples", "spec_unresolved", "leave_one_out")
def test_categories_corners_and_systems_run_there(device):
    laws = {"a": stats.norm(), "n": stats.poisson(2), "grade": gprisk.Choice(["x", "y", "z"])}
    runs = gprisk.Inputs(laws | {"t": stats.uniform()}).design(30)
    values = torch.stack([runs[:, 0] + runs[:, 2] % 2 + runs[:, 3], runs[:, :2].sum(1).sin()], -1)
    options = {
        "categories": {"grade": ["z", "y", "x"]},
        "input_names": [*laws, "t"],
        "kernel": "rbf",
    }
    system = gprisk.AtLeast(1, [Spec(-2, 2, output=0), Spec(upper=0, output=1)])
    asked = {"corners": {"low": {"t": 0.1}, "high": {"t": 0.9}}, "samples": 512}

    def results(where):
        model = gprisk.fit(runs, values, device=where, response="smooth", **options, **SINGLE_FIT)
        return [
            gprisk.failure_risk(model, laws, system, sampler="rare", **asked).quantile([0.5]),
            gprisk.pli(model, laws, system, [0.5], paths=4, sampler="plain", **asked).probability,
        ]

    for ours, theirs in zip(results(device), results("cpu"), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0.02, atol=1e-3)


@pytest.mark.parametrize("slight", [0, 0.2], ids=["few matter", "all matter"])
@pytest.mark.may_warn("needs_samples", "leave_one_out")
def test_many_inputs_are_fitted_and_swept_there(device, slight):
    inputs, spec = gprisk.Inputs({f"x{at}": stats.norm() for at in range(42)}), Spec(upper=1)
    runs = inputs.design(50)
    values = runs[:, 3] + runs[:, 40].sin() + slight * runs.sum(1)

    def results(where):
        options = {"kernel": "rbf", "response": "smooth", "noise": 0} | SINGLE_FIT
        model, sizes = gprisk.fit(runs, values, device=where, **options), {"samples": 256}
        return [
            model.predict(inputs.sample(4, device=where)).mean,
            gprisk.failure_risk(model, inputs, spec, sampler="rare", **sizes).quantile([0.5]),
            gprisk.pli(model, inputs, spec, [0.5], paths=2, sampler="plain", **sizes).probability,
            gprisk.sobol_indices(model, inputs, paths=2, samples=16).total,
        ]

    for ours, theirs in zip(results(device), results("cpu"), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0.02, atol=1e-3)


@pytest.mark.parametrize("kind", ["ensemble", "botorch"])
@pytest.mark.may_warn("needs_samples")
def test_a_foreign_model_is_swept_where_it_is(device, kind):
    networks = torch.nn.ModuleList(torch.nn.Linear(3, 2) for _ in range(3))
    weights = np.random.default_rng(0).uniform(0.3, 0.6, 24)
    torch.nn.utils.vector_to_parameters(torch.tensor(weights).float(), networks.parameters())
    specs = [Spec(upper=1.5, output=0), Spec(upper=2, output=1)]

    def results(where):
        model = networks.to(where)
        if kind == "botorch":
            runs, values = X[:20].to(where), Y[:20].exp().to(where)
            options = {"input_transform": Normalize(3), "outcome_transform": Log()}
            model = SingleTaskGP(runs, values, **options)
        few = {"samples": 256, "paths": 6, "law": "paths", "sampler": "plain"}
        return gprisk.failure_risk(model, INPUTS, specs, **few).quantile([0.1, 0.9])

    theirs, ours = results("cpu"), results(device)
    assert ours.device == device
    torch.testing.assert_close(ours.cpu(), theirs, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("noise", [0, 0.3], ids=["with neighbours", "with scatter"])
@pytest.mark.may_warn("needs_samples", "leave_one_out")
def test_a_large_table_is_fitted_and_swept_there(device, noise):
    runs, normals = INPUTS.sample(900), torch.tensor(np.random.default_rng(0).normal(size=900))
    waves = 0.3 * (7 * runs[:, 0]).sin() * (20 * runs[:, 1]).cos()
    values = runs[:, 0] + (noise * runs[:, 1] * normals if noise else waves)
    options = {"kernel": "matern32", "response": "smooth", "outliers": "keep"} | SINGLE_FIT

    def results(where):
        with small_solver():
            model = gprisk.fit(runs, values, solver="local", device=where, **options)
        described, new = model.describe()[0], INPUTS.sample(4, device=where)
        assert "scatter" in described if noise else described["local"]["neighbours"]
        return [
            model.predict(new, noise=True).mean,
            model.posterior(new).mean,
            gprisk.sample_paths(model, 500)(new).mean(0),
            gprisk.failure_risk(model, INPUTS, Spec(upper=1), samples=512).quantile([0.5]),
        ]

    for ours, theirs in zip(results(device), results("cpu"), strict=True):
        assert ours.device == device
        torch.testing.assert_close(ours.cpu(), theirs, rtol=0.02, atol=0.01)


@pytest.mark.may_warn("outside_the_runs", "needs_samples")
def test_the_best_design_is_found_there(device):
    here = gprisk.fit(X, Y[:, 0], response="smooth", **SINGLE_FIT)
    goal = gprisk.Goal({"b": (0.2, 0.8)}, lambda point: point["b"], max_risk=0.01)
    options = INPUTS, Spec(lower=-2), goal
    best = gprisk.optimize_design(here, *options, samples=4096)
    there = gprisk.optimize_design(here.to(device), *options, samples=4096)
    assert there.cost == pytest.approx(best.cost, rel=0.02)
