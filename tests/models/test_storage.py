import json
import os
from pathlib import Path

import numpy as np
import pytest
import torch
from botorch.models.transforms import Normalize, Standardize, Warp
from gpytorch.kernels import MaternKernel, RBFKernel

import gprisk
from gprisk import InputError, StudentProcess, fit

X = torch.tensor(np.random.default_rng(0).random((20, 2)))
Y = torch.stack([(3 * X[:, 0]).sin(), X.prod(1)], -1)
NEW = 1 - X
SAMPLES = Path(__file__).parent / "saved"


def basis(x):
    return torch.cat([x**0, x**3], -1)[:, 1:]


CASES = {
    "plain": (lambda: fit(X, Y[:, 0]), {}),
    "named": (lambda: fit(X, Y, input_names=["a", "b"], output_names=["u", "v"]), {}),
    "options": (lambda: fit(X, Y, noise=0.01, trend=[1], field="simple"), {}),
    "batch": (lambda: fit(torch.stack([X, NEW]), torch.stack([Y, Y])), {}),
    "conditioned": (
        lambda: fit(X[:15], Y[:15], kernel="matern32").condition_on_observations(X[15:], Y[15:]),
        {},
    ),
    "own trend": (lambda: fit(X, Y, trend=basis), {"trend": basis}),
    "own kernel": (lambda: fit(X, Y, kernel=MaternKernel()), {"kernel": MaternKernel()}),
    "given kernel": (
        lambda: StudentProcess(X, Y, covar_module=RBFKernel()),
        {"kernel": RBFKernel()},
    ),
    "stock transforms": (
        lambda: StudentProcess(
            X, Y, input_transform=Normalize(2), outcome_transform=Standardize(2)
        ),
        {},
    ),
    "warp": (
        lambda: StudentProcess(X, Y, input_transform=Warp(2, [0])),
        {"input_transform": Warp(2, [0])},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_loaded_model_predicts_the_same(name, tmp_path):
    make, parts = CASES[name]
    model = make()
    before = model.predict(NEW)
    model.save(tmp_path / "model")
    loaded = gprisk.load(tmp_path / "model", **parts)
    after = loaded.predict(NEW)
    # A conditioned model's matrix was factorised in two steps, and the loaded one's is in one.
    close = {"rtol": 1e-3 if name == "conditioned" else 0, "atol": 0}
    torch.testing.assert_close(
        (after.mean, after.variance), (before.mean, before.variance), **close
    )
    assert (loaded.input_names, loaded.output_names) == (model.input_names, model.output_names)
    assert os.listdir(tmp_path) == ["model"]
    for part in parts:
        with pytest.raises(InputError, match=f"{part}="):
            gprisk.load(tmp_path / "model")


def test_another_kernel_handed_back_is_noticed(tmp_path):
    fit(X, Y, kernel=MaternKernel()).save(tmp_path / "model")
    with pytest.raises(InputError, match="does not predict what it did"):
        gprisk.load(tmp_path / "model", kernel=RBFKernel())


def test_the_sample_of_version_1_still_opens():
    expected = json.loads((SAMPLES / "version1.json").read_text())
    model = gprisk.load(SAMPLES / "version1.model")
    predicted = model.predict(expected["X"])
    np.testing.assert_allclose(predicted.interval(0.9), expected["interval"], rtol=1e-6)
    assert model.output_names == ("u", "v")


def test_the_sample_of_version_2_still_opens():
    """Its outputs kink, jump, are a flag, and have a wild run and a missing value."""
    expected = json.loads((SAMPLES / "version2.json").read_text())
    model = gprisk.load(SAMPLES / "version2.model")
    predicted = model.predict(expected["X"]).interval(0.9)
    np.testing.assert_allclose(predicted, expected["interval"], rtol=1e-5, atol=1e-6)
    assert [x["findings"][0]["kind"] for x in model.describe()] == expected["kinds"]


def test_damaged_foreign_and_newer_files_are_refused(tmp_path):
    path = tmp_path / "model"
    fit(X, Y).save(path)
    content = path.read_bytes()
    at = content.index(X.numpy().tobytes()[:16])
    for damaged in (b"", content[:-99], content[:at] + b"x" + content[at + 1 :]):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            gprisk.load(path)
    torch.save({"a": X}, path)
    with pytest.raises(InputError, match="not a gprisk model"):
        gprisk.load(path)
    np.savez(tmp_path / "new.npz", header=json.dumps({"format": "gprisk model", "version": 99}))
    with pytest.raises(InputError, match="Upgrade"):
        gprisk.load(tmp_path / "new.npz")


def test_opening_a_file_runs_no_code(tmp_path):
    class Trap:
        def __reduce__(self):
            return Path.touch, (tmp_path / "ran",)

    np.savez(tmp_path / "trap.npz", header=np.array([Trap()], dtype=object))
    with pytest.raises(InputError):
        gprisk.load(tmp_path / "trap.npz")
    assert not (tmp_path / "ran").exists()


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space"):
        fit(X, Y).save(tmp_path / "model")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_the_sample_of_version_3_still_opens():
    """Its input is taken by its logarithm. Its two outputs are coupled, and one is censored."""
    expected = json.loads((SAMPLES / "version3.json").read_text())
    model = gprisk.load(SAMPLES / "version3.model")
    predicted = model.predict(expected["X"], noise=True).interval(0.9)
    np.testing.assert_allclose(predicted, expected["interval"], rtol=1e-5, atol=1e-6)
    first = model.describe()[0]
    assert (first["log_inputs"], first["coupled_with"]) == ([0], [1])
    assert "censored" in [finding["kind"] for finding in first["findings"]]


def test_the_sample_of_version_4_still_opens():
    """It has a category of text, and an output with gaps."""
    expected = json.loads((SAMPLES / "version4.json").read_text())
    model = gprisk.load(SAMPLES / "version4.model")
    predicted = model.predict(expected["X"], noise=True).interval(0.9)
    np.testing.assert_allclose(predicted, expected["interval"], rtol=1e-4, atol=1e-4)
    assert model.describe()[0]["categories"]["grade"]["levels"] == ["S355", "S235", "Ω"]
