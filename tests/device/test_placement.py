"""Workers compute on the model's device, and leave a user's own tensors where they are."""

from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pytest
import torch
from scipy import stats

import gprisk
from gprisk import Spec
from tests.device import simulated
from tests.device.simulated import COUNTS

pytestmark = pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning")
INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
X = INPUTS.design(12)
Y = X[:, 0] + X[:, 1].sin()
QUICK = {"kernel": "rbf", "hyperparameters": "mode", "directions": "axes", "transform": "none"}


class Pool(ProcessPoolExecutor):
    """A forked worker, which inherits the simulated device."""

    def __init__(self, initializer=COUNTS.clear):
        super().__init__(1, get_context("fork"), initializer)

    def launches(self):
        """Return the operations that the worker has made on the device since the last call."""
        return self.submit(_take_launches).result()


def _take_launches():
    return COUNTS.pop("launches", 0)


def mean(model, **options):
    return gprisk.failure_risk(model, INPUTS, Spec(upper=1), samples=512, **options).mean


def test_a_worker_fits_and_sweeps_on_the_device_that_was_asked_for(device):
    here = mean(gprisk.fit(X, Y, **QUICK))
    with Pool() as pool:
        model = gprisk.fit(X, Y, device=device, executor=pool, **QUICK)
        assert pool.launches() > 500
        assert mean(model, executor=pool) == pytest.approx(here, rel=1e-3)
        assert pool.launches() > 100
        assert mean(model.to("cpu"), executor=pool) == pytest.approx(here, rel=1e-3)
        assert pool.launches() == 0


def test_a_users_function_keeps_its_tensors_and_devices(device):
    weights, offset = torch.tensor([1.0, 0], dtype=torch.float64).to(device), torch.zeros(1)

    def function(x):
        assert (weights.device.type, offset.device.type) == (simulated.NAME, "cpu")
        return (torch.from_numpy(x).to(device) @ weights).cpu() + offset

    with ThreadPoolExecutor(1) as pool:
        assert mean(function, executor=pool) == pytest.approx(stats.norm.sf(1), rel=0.03)


def test_a_worker_without_the_device_says_so(device):
    def lose_the_device():
        def refuse(*_, **__):
            raise RuntimeError("No card was found")

        simulated.run = refuse

    model = gprisk.fit(X, Y, **QUICK).to(device)
    reason = r'worker cannot use the model\'s device, "simulated:0".*No card was found.*"cpu"'
    with Pool(lose_the_device) as pool, pytest.raises(gprisk.InputError, match=reason):
        mean(model, executor=pool)
