"""Sweeps, batches and studies on other processes: a real Dask scheduler on loopback."""

import os
import signal
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
import torch
from distributed import Client, LocalCluster

import gprisk
from gprisk import Spec
from gprisk.problems import PROBLEMS

pytestmark = [
    pytest.mark.filterwarnings("ignore::gprisk.ReliabilityWarning"),
    pytest.mark.xdist_group("dask"),
]
PROBLEM = PROBLEMS["oscillator"]
INPUTS = gprisk.Inputs(PROBLEM.inputs)
X = INPUTS.design(70)


@pytest.fixture(scope="module")
def model():
    return gprisk.fit(X, PROBLEM.g(X.numpy()))


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None
    )
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


def figures(model, **options):
    risk = gprisk.failure_risk(model, INPUTS, Spec(0), samples=2**20, **options)
    return pytest.approx([risk.mean, *risk.interval()], rel=1e-9)


@pytest.mark.parametrize("options", [{}, {"sampler": "rare"}, {"law": "paths", "paths": 9}])
def test_any_number_of_workers_gives_the_same_answer(model, client, options):
    here = figures(model, **options)
    assert figures(model, executor=client, **options).expected == here
    for count in (1, 4):
        with ThreadPoolExecutor(count) as threads:
            assert figures(model, executor=threads, **options).expected == here


def test_chunks_of_a_batch(client):
    runs = torch.stack([INPUTS.design(20, seed=seed) for seed in range(40)])
    Y = np.stack([PROBLEM.g(x) for x in runs.numpy()])
    here, there = (
        gprisk.failure_risk(
            gprisk.fit(runs, Y, kernel="matern32", hyperparameters="mode", executor=executor),
            INPUTS,
            Spec(0),
            samples=1024,
            sampler="plain",
            executor=executor,
        )
        for executor in (None, client)
    )
    torch.testing.assert_close(there.mean, here.mean)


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
    study = gprisk.Study(INPUTS, Spec(0), path=tmp_path / "study.db")
    study.run(killing_once(tmp_path / "mark", PROBLEM.g), max_runs=14, batch=2, executor=client)
    assert (tmp_path / "mark").exists()
    np.testing.assert_allclose(study.Y, PROBLEM.g(study.X.numpy()))
    assert len(study.X.unique(dim=0)) == 14


def test_the_command_line_takes_a_scheduler(client, cli, cli_json, examples, tmp_path, ngspice):
    address = client.scheduler.address
    command = "assess", examples / "opamp/opamp.toml", "--samples", 2**16
    there = cli_json(*command, "--scheduler", address)["risk"]
    assert there["interval"] == pytest.approx(cli_json(*command)["risk"]["interval"], rel=1e-6)
    cli("example", tmp_path, "--name", "sram")
    with (tmp_path / "sram.toml").open("a") as file:
        file.write("[stop]\nmax_runs = 121\n")
    result = cli_json("run", tmp_path / "sram.toml", "--scheduler", address, "--samples", 4096)
    assert result["runs"] == {"used": 121, "failed": 0}
