"""What is sent to the workers of an executor, what they keep, and what is left behind."""

import gc
import pickle
import tempfile
import threading
import weakref
from concurrent.futures import Executor, ThreadPoolExecutor
from typing import ClassVar

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from gprisk import InputError, Spec

pytestmark = pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning")
INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})


class Pool(Executor):
    """Two workers that get their tasks as pickles, as those of a process pool do."""

    def __init__(self, before_a_task=lambda: None):
        self.threads, self.sent, self.before_a_task = ThreadPoolExecutor(2), [], before_a_task

    def submit(self, function, /, *args):
        message = pickle.dumps((function, args))
        self.sent.append(len(message))
        self.before_a_task()
        function, args = pickle.loads(message)
        return self.threads.submit(function, *args)

    def shutdown(self, wait=True):
        self.threads.shutdown(wait)


class Table:
    """A function with a megabyte of data, whose copies are counted as they are unpickled."""

    threads: ClassVar[list[int]] = []
    copies: ClassVar[weakref.WeakSet] = weakref.WeakSet()

    def __init__(self, seed=0):
        self.values = torch.from_numpy(np.random.default_rng(seed).normal(size=2**17))
        Table.threads.clear()

    def __setstate__(self, state):
        self.__dict__.update(state)
        Table.threads.append(threading.get_ident())
        Table.copies.add(self)

    def __call__(self, x):
        return x[:, 0] + float(self.values[-1]) * x[:, 1]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """Return the temporary folder. Tiles are made small, so that a short sweep has many tasks."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("gprisk.numerics.devices.CPU_TILE", 2**10)
    return tmp_path


def mean(model, spec=None, samples=2**14, **options):
    spec = spec or Spec(upper=1)
    return gprisk.failure_risk(model, INPUTS, spec, samples=samples, **options).mean


def stored(folder):
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())


def test_the_tasks_of_a_sweep_do_not_carry_the_model(folder):
    X, sizes = INPUTS.design(150), []
    model = gprisk.fit(X, X[:, 0] + X[:, 1].sin(), kernel="matern52", hyperparameters="mode")
    with Pool(lambda: sizes.append(stored(folder))) as pool:
        assert mean(model, executor=pool) == pytest.approx(mean(model), rel=1e-9)
    factor = 8 * 150**2
    assert len(pool.sent) >= 8
    assert max(pool.sent) < factor / 8
    assert factor < max(sizes) < 4 * factor
    assert list(folder.iterdir()) == []


@pytest.mark.parametrize("spec", [Spec(upper=1), Spec(upper=torch.linspace(0, 4, 24))])
def test_a_worker_unpacks_the_model_once_in_a_sweep(spec):
    table = Table()
    with Pool() as pool:
        there = mean(table, spec, executor=pool, sampler="plain")
    np.testing.assert_allclose(there, mean(table, spec, sampler="plain"), rtol=1e-9)
    assert len(pool.sent) >= 6
    assert sum(pool.sent) < table.values.nbytes / 2
    assert len(Table.threads) == len(set(Table.threads)) > 0


def test_the_sweeps_of_one_analysis_share_the_stored_model(folder):
    table, sizes = Table(), []
    with Pool(lambda: sizes.append(stored(folder))) as pool:
        mean(table, Spec(upper=torch.tensor([0.0, 1, 5, 6])), samples=1024, executor=pool)
    assert len(pool.sent) == 3  # plain points for all, and weighted ones for two
    assert table.values.nbytes <= max(sizes) < 1.5 * table.values.nbytes


def test_a_worker_keeps_only_its_latest_model():
    with Pool() as pool:
        for seed in range(5):
            table = Table(seed)
            assert mean(table, executor=pool) == pytest.approx(mean(table), rel=1e-9)
        gc.collect()
        assert 0 < len(Table.copies) <= 2


@pytest.mark.parametrize("harm", ["absent", "replaced"])
def test_workers_that_do_not_see_the_stored_model_are_sent_it(folder, harm):
    def as_on_another_machine():
        for path in folder.glob("*/*"):
            path.unlink() if harm == "absent" else path.write_bytes(bytes(path.stat().st_size))

    with Pool(as_on_another_machine) as pool:
        assert mean(Table(), executor=pool) == pytest.approx(mean(Table()), rel=1e-9)


def test_a_temporary_folder_that_cannot_be_written_is_done_without(folder, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(folder / "absent"))
    with Pool() as pool:
        assert mean(Table(), executor=pool) == pytest.approx(mean(Table()), rel=1e-9)


def test_an_interrupted_sweep_leaves_no_file(folder):
    def interrupt(done, _):
        assert stored(folder) > 0
        raise KeyboardInterrupt

    with Pool() as pool, pytest.raises(KeyboardInterrupt):
        mean(Table(), executor=pool, progress=interrupt)
    assert list(folder.iterdir()) == []


def test_a_users_tensors_arrive_as_they_were():
    square = torch.arange(6.0).view(2, 3)
    tensors = [
        *(square.T, square[:, 1], square[0].expand(4, 3), square[0, 0], square[:0], square > 1),
        *(square.bfloat16(), square.to_sparse(), (1j * square).conj(), torch.nn.Parameter(square)),
        square.clone().requires_grad_(),
    ]

    def facts(tensor):
        return type(tensor), tensor.dtype, tensor.requires_grad, tensor.to_dense().tolist()

    before, same = list(map(facts, tensors)), tensors[0]

    def function(x):
        assert list(map(facts, tensors)) == before
        assert same is tensors[0]
        assert same.stride() == (1, 3)
        return x[:, 0]

    with Pool() as pool:
        assert mean(function, executor=pool) == pytest.approx(stats.norm.sf(1), rel=0.01)


def test_a_worker_with_a_gpu_leaves_a_cpu_model_on_the_cpu(monkeypatch):
    X = INPUTS.design(10)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "current_device", lambda: 99)
    with Pool() as pool:
        model = gprisk.fit(X, X.sum(1), kernel="rbf", device="cpu", executor=pool)
        assert mean(model, executor=pool) == pytest.approx(mean(model), rel=1e-9)


def test_what_is_no_executor_is_refused():
    with pytest.raises(InputError, match="executor is a int"):
        mean(Table(), executor=2)
