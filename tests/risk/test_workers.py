"""Sweeps, batches and studies on other processes: a real Dask scheduler on loopback."""

import os
import signal
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from multiprocessing import get_context

import cloudpickle
import dask
import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import Spec
from gprisk.numerics.remote import as_executor
from gprisk.problems import PROBLEMS
from tests import preloaded

PROBLEM = PROBLEMS["oscillator"]
INPUTS = gprisk.Inputs(PROBLEM.inputs)
X = INPUTS.design(70)


@pytest.fixture(scope="module")
def model():
    return gprisk.fit(X, PROBLEM.g(X.numpy()), hyperparameters="mode")


@pytest.fixture(scope="module")
def client():
    preloaded.context()
    with (
        dask.config.set(preloaded.DASK),
        LocalCluster(
            host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def given_work(client, tasks):
    """Demand that the scheduler gets at least so many tasks: work done here has the same answer."""
    before = client.cluster.scheduler.n_tasks
    yield
    assert client.cluster.scheduler.n_tasks - before >= tasks


def figures(model, **options):
    risk = gprisk.failure_risk(model, INPUTS, Spec(0), samples=2**18, **options)
    return pytest.approx([risk.mean, *risk.interval()], rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"sampler": "rare"}, {"law": "paths", "paths": 9}])
def test_any_number_of_workers_gives_the_same_answer(model, client, options):
    here = figures(model, **options)
    with given_work(client, tasks=2):
        assert figures(model, executor=client, **options).expected == here
    for count in (1, 4):
        with ThreadPoolExecutor(count) as threads:
            assert figures(model, executor=threads, **options).expected == here


@pytest.mark.may_warn("needs_samples")
def test_chunks_of_a_batch(client, monkeypatch):
    runs = torch.stack([INPUTS.design(20, seed=seed) for seed in range(12)])
    Y = np.stack([PROBLEM.g(x) for x in runs.numpy()])
    options, plain = (
        {"kernel": "matern32", "hyperparameters": "mode"},
        {"sampler": "plain", "samples": 1024},
    )
    here = gprisk.failure_risk(gprisk.fit(runs, Y, **options), INPUTS, Spec(0), **plain)
    # A tile of the usual size holds hundreds of these fits.
    monkeypatch.setattr("gprisk.numerics.devices.CPU_TILE", 1000)
    with given_work(client, tasks=2):
        model = gprisk.fit(runs, Y, executor=client, **options)
    with given_work(client, tasks=2):
        there = gprisk.failure_risk(model, INPUTS, Spec(0), executor=client, **plain)
    torch.testing.assert_close(there.mean, here.mean, rtol=1e-3, atol=0)


def test_a_model_goes_to_the_cluster_once(client, monkeypatch):
    table = np.random.default_rng(0).normal(size=2**17)
    scheduler, submit, sent = client.cluster.scheduler, client.submit, []

    def counted(*task, **options):
        sent.append(len(cloudpickle.dumps(task)))
        return submit(*task, **options)

    def function(x):
        return PROBLEM.g(x) + 0 * table[0]

    monkeypatch.setattr(client, "submit", counted)
    with given_work(client, tasks=8):
        assert figures(function, executor=client).expected == figures(function)
    assert table.nbytes < sum(sent) < 2 * table.nbytes
    deadline = time.monotonic() + 60
    while scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not scheduler.tasks  # the cluster does not keep the model


def test_a_task_on_dask_has_an_ordinary_future_with_its_own_error(client):
    future = as_executor(client).submit(int, "12", base=2)
    assert isinstance(future, Future)
    assert "invalid literal" in str(future.exception())


def killing_once(mark, function):
    """Return the function, whose first call in another process kills that process."""
    home = os.getpid()

    def deadly(x):
        if os.getpid() != home and not mark.exists():
            mark.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return function(x)

    return deadly


def test_a_worker_that_is_killed_in_a_sweep_loses_nothing(client, tmp_path):
    here = figures(PROBLEM.g)
    assert figures(killing_once(tmp_path / "dask", PROBLEM.g), executor=client).expected == here
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert figures(killing_once(tmp_path / "pool", PROBLEM.g), executor=pool).expected == here
    assert {mark.name for mark in tmp_path.iterdir()} == {"dask", "pool"}


def test_a_worker_that_is_killed_in_a_study_loses_nothing(client, tmp_path):
    study = gprisk.Study(INPUTS, Spec(0), path=tmp_path / "study.db", fit_options=SINGLE_FIT)
    study.run(killing_once(tmp_path / "mark", PROBLEM.g), max_runs=14, batch=2, executor=client)
    assert (tmp_path / "mark").exists()
    np.testing.assert_allclose(study.Y, PROBLEM.g(study.X.numpy()))
    assert len(study.X.unique(dim=0)) == 14


@pytest.mark.may_warn("needs_samples", "outside_the_runs")
@pytest.mark.usefixtures("shared_fits")
def test_the_command_line_takes_a_scheduler(client, cli, cli_json, examples, tmp_path, ngspice):
    address = client.scheduler.address
    command = "assess", examples / "opamp/opamp.toml", "--samples", 2**16
    with given_work(client, tasks=1):
        there = cli_json(*command, "--scheduler", address)["risk"]
    assert there["interval"] == pytest.approx(cli_json(*command)["risk"]["interval"], rel=1e-6)
    cli("example", tmp_path, "--name", "sram")
    with (tmp_path / "sram.toml").open("a") as file:
        file.write('[stop]\nmax_runs = 121\n[model]\nkernel = "rbf"\ndirections = "axes"\n')
    with given_work(client, tasks=1):
        result = cli_json("run", tmp_path / "sram.toml", "--scheduler", address, "--samples", 4096)
    assert result["runs"] == {"used": 121, "failed": 0}
