"""A failure of the machine, or of a worker, is no fact about the part."""

import multiprocessing
import os
import shutil
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from gpytorch.kernels import RBFKernel
from scipy import stats

import gprisk
from gprisk import InputError, Spec, Study
from tests.warned import warns

INPUTS, SPEC = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()}), Spec(upper=1)
QUICK = {"kernel": "rbf", "hyperparameters": "mode", "response": "smooth", "directions": "axes"}
FATAL = float(Study(INPUTS, SPEC).ask(10)[3, 0])


def opened(path=None):
    return Study(INPUTS, SPEC, path=path, fit_options=QUICK)


def failing(calls, lost):
    def simulator(X):
        calls.extend(X.tolist())
        if len(calls) in lost:
            raise OSError("no licence")
        return X.sum(1)

    return simulator


def killing(X):
    if X[0, 0] == FATAL:
        os._exit(1)
    return X.sum(1)


def test_after_an_outage_the_same_study_makes_its_runs_again():
    study, calls = opened(), []
    with pytest.raises(InputError, match=r"3 runs in a row.*no licence"):
        study.run(failing(calls, range(5, 99)), max_runs=10)
    assert (repr(study), calls[-1]) == ("Study(4 runs, 0 failed, 3 pending)", calls[3])
    study.run(failing([], ()), max_runs=10)
    assert study.X.tolist()[:7] == calls[:7]
    assert not study.Y.isnan().any()


def test_a_study_that_loses_runs_at_random_tries_more_than_one_control():
    with warns("failed_runs"):
        opened().run(failing([], (3, 6, 7, 8, 9)), max_runs=14)


def test_first_runs_that_fail_stand_if_the_medians_work():
    study, calls = opened(), []
    with warns("failed_runs"):
        study.run(failing(calls, range(6)), max_runs=15)
    assert (calls[5], repr(study)) == ([0, 0], "Study(15 runs, 5 failed, 0 pending)")


def test_failures_just_before_an_interruption_are_made_again(tmp_path):
    def interrupt(done, _):
        if done == 6:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        opened(tmp_path / "study.db").run(failing([], (5, 6)), max_runs=10, progress=interrupt)
    study = opened(tmp_path / "study.db")
    study.run(failing([], ()), max_runs=10)
    assert repr(study) == "Study(10 runs, 0 failed, 0 pending)"


def test_a_point_that_kills_its_worker_fails_alone_and_the_study_goes_on():
    study = opened()
    with ProcessPoolExecutor(2) as pool, warns("failed_runs"):
        study.run(killing, max_runs=11, batch=2, executor=pool)
    assert study.X[study.Y.isnan(), 0].tolist() == [FATAL]
    assert len(study.X) == 11


def test_a_point_that_exits_in_a_worker_is_a_failed_run():
    study = opened()
    with ThreadPoolExecutor(1) as pool, warns("failed_runs"):
        study.run(
            lambda X: sys.exit(3) if X[0, 0] == FATAL else X.sum(1), max_runs=11, executor=pool
        )
    assert study.X[study.Y.isnan(), 0].tolist() == [FATAL]


def until_killed(path):
    opened(path).run(killing, max_runs=11)


def test_a_point_that_kills_the_study_itself_does_not_block_it_for_ever(tmp_path):
    for _ in range(3):
        context = multiprocessing.get_context("fork")
        process = context.Process(target=until_killed, args=[tmp_path / "study.db"])
        process.start(), process.join()
        assert process.exitcode == 1
    study = opened(tmp_path / "study.db")
    with warns("failed_runs"):
        study.run(lambda X: X.sum(1), max_runs=11)
    assert study.X[study.Y.isnan(), 0].tolist() == [FATAL]


@pytest.mark.parametrize(
    ("spec", "options", "message"),
    [
        (SPEC, {"noise": np.ones(10)}, "noise has the shape"),
        (SPEC, {"response": {"gain": "binary"}}, "gain"),
        (SPEC, {"censor": (2, 1)}, "censor is"),
        (SPEC, {"kernel": RBFKernel(), "directions": "learned"}, "built-in kernel"),
        (Spec(upper=np.array([1.0, 2.0])), {}, "one study"),
    ],
)
def test_what_would_be_refused_later_is_refused_before_the_first_run(spec, options, message):
    calls = []
    with pytest.raises(InputError, match=message):
        Study(INPUTS, spec, fit_options=options).run(failing(calls, ()), max_runs=20)
    assert calls == []


def test_the_sample_of_version_2_opens_whole_and_resumes(tmp_path):
    path = shutil.copy(Path(__file__).parent / "saved" / "version2.db", tmp_path)
    study = Study(INPUTS, Spec(upper=1, output="y"), path=path)
    assert repr(study) == "Study(11 runs, 0 failed, 3 pending)"
    np.testing.assert_allclose(study.Y, study.X.sum(1))  # and not the twice that was set aside
    study.run(lambda X: X.sum(1), max_runs=14)
    assert repr(study) == "Study(14 runs, 0 failed, 0 pending)"
