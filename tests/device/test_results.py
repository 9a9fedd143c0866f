"""Work stays on the device, and gives the CPU's numbers."""

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from gprisk import Spec
from gprisk.risk import histogram

pytestmark = pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning")

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.beta(2, 3), "c": stats.gumbel_r()})
X = INPUTS.design(60)
Y = torch.stack([X[:, 0] + X[:, 1].sin(), (X[:, 2] - X[:, 1]).abs()], -1)
SPECS = [Spec(-2, 2, output=0), Spec(upper=3, output=1)]


def test_the_main_job(cli_json, examples, device):
    command = "assess", examples / "opamp/opamp.toml", "--samples", 2**15
    there, here = cli_json(*command, "--device", device), cli_json(*command)
    assert there["risk"]["mean"] == pytest.approx(here["risk"]["mean"], rel=1e-4)
    assert there["risk"]["interval"] == pytest.approx(here["risk"]["interval"], rel=1e-3)


def test_a_stray_cpu_tensor_is_caught(device, monkeypatch):
    monkeypatch.setattr(histogram, "_nodes", lambda _: torch.from_numpy(histogram.NODES))
    with pytest.raises(RuntimeError, match=r"(?i)cpu"):
        gprisk.failure_risk(gprisk.fit(X, Y, device=device), INPUTS, SPECS, samples=999)


@pytest.mark.parametrize("options", [{}, {"trend": "quadratic", "noise": 0.01}])
def test_a_moved_model_predicts_draws_and_sweeps_there(device, options, tmp_path):
    here = gprisk.fit(X, Y, **options)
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
