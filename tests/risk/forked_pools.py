"""Work on forked pools, after torch has used two threads. `test_forks.py` runs this as a script.

It prints the name of each case that passes. A worker with more than one thread would hang at its
first parallel operation, so the cases look at the number of threads before they make one.
"""

import os
import tempfile
import traceback
import warnings
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from multiprocessing import get_context, parent_process

import numpy as np
import torch
from scipy import stats

import gprisk
from gprisk.numerics.remote import as_executor

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
SPEC = gprisk.Spec(upper=2)
QUICK = {"kernel": "rbf", "hyperparameters": "mode"}


def forked(**options):
    return ProcessPoolExecutor(2, get_context("fork"), **options)


def use_torch():
    assert torch.get_num_threads() == 1, "this worker would hang"
    return torch.ones(2**20).sin().sum()


def simulator(x):
    if parent_process() is not None:
        use_torch()
    return x[:, 0] + np.sin(x[:, 1])


def risk(model, **options):
    return gprisk.failure_risk(model, INPUTS, SPEC, samples=2**16, **options).mean


def a_pool_that_is_older_than_the_first_fit():
    with forked() as pool:
        pool.submit(int).result()
        assert 0.02 < risk(simulator, executor=pool) < 0.08


def fit_and_sweep():
    X = INPUTS.design(20)
    y = X[:, 0] + X[:, 1].sin()
    here = risk(gprisk.fit(X, y, **QUICK))
    with forked(initializer=use_torch) as pool:
        model = gprisk.fit(X, y, executor=pool, **QUICK)
        np.testing.assert_allclose(risk(model, executor=pool), here, rtol=1e-3)
        pool.submit(use_torch).result()  # the pool is whole, so the work was done there


def a_study_whose_simulator_uses_torch():
    with forked() as pool, tempfile.TemporaryDirectory() as folder:
        for runs in (6, 7):  # the workers, forked under the journal's lock, do not keep it
            study = gprisk.Study(INPUTS, SPEC, path=f"{folder}/study.db", fit_options=QUICK)
            study.run(simulator, max_runs=runs, batch=2, executor=pool)
            assert len(study.X) == runs


def a_dead_worker_breaks_its_future():
    with forked() as pool:
        assert type(as_executor(pool).submit(os._exit, 1).exception()) is BrokenProcessPool


def the_parent_keeps_its_threads():
    assert torch.get_num_threads() == 2


CASES = [
    a_pool_that_is_older_than_the_first_fit,
    fit_and_sweep,
    a_study_whose_simulator_uses_torch,
    a_dead_worker_breaks_its_future,
    the_parent_keeps_its_threads,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", gprisk.ReliabilityWarning)
    torch.set_num_threads(2)
    torch.ones(2**20).sin().sum()
    for case in CASES:
        try:
            case()
            print(case.__name__, flush=True)
        except Exception:
            traceback.print_exc()
