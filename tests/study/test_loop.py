import shutil
import sqlite3
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import InputError, Spec, Study
from gprisk.problems import PROBLEMS
from gprisk.study.active.steps.stopping import Step, StopRule
from gprisk.study.campaign.journal import Journal
from tests.warned import warns

PROBLEM = PROBLEMS["rp22"]
INPUTS, SPEC = gprisk.Inputs(PROBLEM.inputs), Spec(lower=0)
SAVED = Path(__file__).parent / "saved"


WAVY = PROBLEMS["rp53"]  # the first design does not settle it
WAVY_INPUTS = gprisk.Inputs(WAVY.inputs)
QUICK = {"kernel": "rbf", "response": "smooth", "outliers": "keep"}
PLAIN = QUICK | SINGLE_FIT


def purposes(path):
    return [entry.purpose for entry in Journal(path, list(WAVY.inputs)).entries]


@pytest.mark.parametrize(
    ("strategy", "batch", "function"),
    [
        ("sur", 1, "ExcursionSUR"),
        ("sur", 3, "ExcursionSUR"),
        ("u", 1, "UFunction"),
        ("eff", 2, "ExpectedFeasibility"),
        ("entropy", 1, "Entropy"),
    ],
)
def test_each_strategy_stops_by_the_rule_near_the_truth(
    strategy, batch, function, tmp_path, monkeypatch
):
    cls, calls = getattr(gprisk.acquisition, function), []
    monkeypatch.setattr(cls, "forward", lambda *a, own=cls.forward: calls.append(1) or own(*a))
    options = {"response": "smooth", "outliers": "keep"} if batch == 3 else PLAIN
    path = tmp_path / "study.db"
    study = Study(WAVY_INPUTS, SPEC, strategy=strategy, path=path, fit_options=options)
    risk = study.run(WAVY.g, max_runs=60, relative_width=0.2, batch=batch)
    assert len(calls) == purposes(tmp_path / "study.db").count("learn") >= 3
    assert risk.stop_reason == "relative_width"
    assert risk.mean == pytest.approx(WAVY.pf, rel=0.05)
    assert study.history[-1] == (len(study.X), risk.mean, *risk.interval())
    np.testing.assert_allclose(study.Y, WAVY.g(study.X.numpy()))


def test_asking_twice_gives_new_points_inside_the_support_and_the_bounds():
    inputs = gprisk.Inputs({"c": stats.uniform(4e-12, 2e-12), "i": stats.lognorm(1, scale=2e-5)})
    study = Study(inputs, Spec(upper=1.5), bounds={"i": (0, 5e-5)}, fit_options=PLAIN)
    for _ in range(2):
        X = torch.cat([study.ask(6), study.ask(), study.ask(3)])
        study.tell(X.float(), X[:, 0] / 5e-12 + X[:, 1] / 1e-4)
    assert repr(study) == "Study(20 runs, 0 failed, 0 pending)"
    assert torch.pdist(study.X / study.X.std(0)).min() > 1e-4
    low, high = study.X.amin(0), study.X.amax(0)
    assert 3.9999e-12 < low[0] < high[0] < 6.0001e-12
    assert 0 < low[1] < high[1] < 5.0001e-5


@pytest.mark.may_warn("constant_output", "needs_samples", "search_stalled")
def test_a_sure_model_that_saw_no_failure_does_not_stop():
    study = Study(INPUTS, Spec(upper=1))
    with warns("no_run_fails", "max_runs"):
        risk = study.run(lambda X: 0 * X[:, 0], max_runs=18, relative_width=1e9)
    assert risk.stop_reason == "max_runs"


def test_the_rule_needs_a_streak_and_probes_within_it():
    narrow = [Step(runs, 0.1, 0.095, 0.105) for runs in range(10, 15)]
    rule = StopRule(0.2)
    assert rule.holds(narrow, [12, 13, 14])
    assert not rule.holds(narrow, [5, 13, 14])
    assert not rule.holds(narrow[2:], [13, 14, 15])
    assert not rule.holds([*narrow, Step(15, 0.2, 0.199, 0.201)], [12, 13, 14])


def test_several_named_outputs_on_an_executor():
    specs = [Spec(upper=2, output="a"), Spec(-2.5, 2.5, output="b")]
    threads = set()

    def simulator(X):
        threads.add(threading.current_thread())
        return X

    with ThreadPoolExecutor(3) as executor:
        risk = Study(INPUTS, specs, fit_options=PLAIN).run(
            simulator, max_runs=17, batch=3, executor=executor
        )
    assert threading.current_thread() not in threads
    passing = stats.norm.cdf(2) * (1 - 2 * stats.norm.sf(2.5))
    assert risk.mean == pytest.approx(1 - passing, rel=0.02)


def test_a_region_of_crashes_is_kept_avoided_and_bounded():
    def simulator(X):
        if X[0, 0] < -1:
            raise RuntimeError("no convergence")
        return PROBLEM.g(X)

    study = Study(INPUTS, SPEC)
    with warns("failed_runs"):
        risk = study.run(simulator, max_runs=26)
    failed = study.Y.isnan()
    assert torch.equal(failed, study.X[:, 0] < -1)
    assert failed[-10:].sum() <= 2
    assert risk.crash_bounds.as_good == pytest.approx(PROBLEM.pf, rel=0.02)
    assert risk.crash_bounds.as_bad == pytest.approx(PROBLEM.pf + stats.norm.cdf(-1), rel=0.5)


def test_a_simulator_that_always_fails_is_given_up_with_its_message():
    with pytest.raises(InputError, match=r"5 of the first 5.*ZeroDivisionError"):
        Study(INPUTS, SPEC).run(lambda X: 1 / 0, max_runs=50)


@pytest.mark.may_warn("wild_runs")
def test_a_study_resumed_at_every_step_asks_what_an_unbroken_one_does(tmp_path):
    unbroken, calls = Study(WAVY_INPUTS, SPEC), []
    unbroken.run(WAVY.g, max_runs=40, relative_width=0.8)

    def interrupted(X):
        calls.append(X)
        if len(calls) % 2:
            raise KeyboardInterrupt
        return WAVY.g(X)

    while True:
        study = Study(WAVY_INPUTS, SPEC, path=tmp_path / "study.db")
        try:
            study.run(interrupted, max_runs=40, relative_width=0.8)
            break
        except KeyboardInterrupt:
            continue
    assert set(purposes(tmp_path / "study.db")) == {"design", "learn", "probe"}
    assert torch.equal(study.X, unbroken.X)
    assert study.history == unbroken.history


FOUR = gprisk.Inputs(dict.fromkeys("abcd", stats.norm()))


@pytest.mark.parametrize(
    ("trend", "terms"),
    [("quadratic", 15), (["a", "c"], 3), (lambda x: torch.cat([x**k for k in (1, 2, 3)], 1), 12)],
)
def test_the_first_design_is_large_enough_for_the_trend(trend, terms):
    study, size = (
        Study(FOUR, Spec(upper=9), fit_options=PLAIN | {"trend": trend}),
        max(terms + 4, 10),
    )
    risk = study.run(lambda X: (X**2).sum(1), max_runs=size + 2)
    assert [step.runs for step in study.history] == [size, size + 1, size + 2]
    assert study.model.trend.size == terms
    if terms > 3:  # these trends hold the response
        assert risk.mean == pytest.approx(stats.chi2(4).sf(9), rel=0.01)


def test_a_budget_too_small_for_the_trend_is_refused_before_any_run():
    study = Study(FOUR, Spec(upper=9), fit_options={"trend": "quadratic"})
    with pytest.raises(InputError, match=r"max_runs is 12.*at least 17 runs"):
        study.run(lambda X: X.sum(1), max_runs=12)
    assert not len(study.X)


def test_replicates_keep_their_own_unmodelled_outputs():
    study = Study(INPUTS, Spec(lower=0, output=0))
    Y = torch.tensor([[1.0, 10], [2, 20], [3, 30]], dtype=torch.float64)
    study.tell(torch.zeros(3, 2), Y)
    assert torch.equal(study.Y, Y)


@pytest.mark.parametrize(
    "change",
    [{"std": 1e4}, {"mean": 1e9 + 1}, {"correlation": 0.30001}, {"noise": np.array([0.2])}, {}],
)
def test_the_history_is_kept_for_the_same_setup_alone(change, tmp_path):
    def opened(mean=1e9, std=1e3, correlation=0.3, noise=(0.1,)):
        laws = {"a": stats.norm(mean, std), "b": stats.norm()}
        inputs = gprisk.Inputs(laws, correlation=[[1, correlation], [correlation, 1]])
        options = PLAIN | {"noise": np.array(noise)}
        return Study(inputs, Spec(upper=1), path=tmp_path / "study.db", fit_options=options)

    opened().run(lambda X: (X[:, 0] - 1e9) / 1e3, max_runs=11)
    assert [step.runs for step in opened(**change).history] == ([] if change else [10, 11])


@pytest.fixture
def journal(tmp_path):
    with Study(INPUTS, SPEC, path=tmp_path / "study.db", fit_options=PLAIN) as study:
        study.run(PROBLEM.g, max_runs=12)
    return tmp_path / "study.db"


def test_changed_specs_reuse_the_runs_and_changed_inputs_are_refused(journal):
    assert Study(INPUTS, Spec(lower=2), path=journal).risk().mean > 0.1
    with pytest.raises(InputError, match="inputs x1, x2, and the study has a, b"):
        Study(gprisk.Inputs({"a": stats.norm(), "b": stats.norm()}), SPEC, path=journal)


def test_a_second_writer_is_refused_and_a_reader_is_not(journal):
    first, second = (Study(INPUTS, SPEC, path=journal) for _ in range(2))
    first.ask()
    with pytest.raises(InputError, match="another study has written"):
        second.ask()
    script = (
        "import sys, pathlib; from gprisk.study.campaign.journal import Journal;"
        "j = Journal(pathlib.Path(sys.argv[1]), ['x1', 'x2']); print(len(j.entries)); j.claim()"
    )
    other = subprocess.run([sys.executable, "-c", script, journal], capture_output=True, text=True)
    assert other.stdout == "13\n"
    assert "another process is writing" in other.stderr


@pytest.mark.parametrize("fault", ["PRAGMA max_page_count = 1", "PRAGMA query_only = 1"])
def test_a_full_or_read_only_disk_gives_a_clear_error_and_a_sound_journal(
    journal, fault, monkeypatch
):
    study, connect = Study(INPUTS, SPEC, path=journal), sqlite3.connect
    with monkeypatch.context() as patch:
        patch.setattr(
            sqlite3, "connect", lambda *a, **k: connect(*a, **k).execute(fault).connection
        )
        with pytest.raises(InputError, match="earlier runs are safe"):
            study.tell(INPUTS.sample(500), np.zeros(500))
    assert len(study.X) == len(Study(INPUTS, SPEC, path=journal).X) == 12
    study.tell([0, 0], 2.5)
    assert len(Study(INPUTS, SPEC, path=journal).X) == 13


def test_other_files_are_not_taken_for_journals(journal, tmp_path):
    (tmp_path / "runs.csv").write_text("a,b\n" * 99)
    with pytest.raises(InputError, match="not a gprisk journal"):
        Study(INPUTS, SPEC, path=tmp_path / "runs.csv")
    sqlite3.connect(journal).execute("PRAGMA user_version = 99").connection.close()
    with pytest.raises(InputError, match="Upgrade"):
        Study(INPUTS, SPEC, path=journal)


@pytest.mark.may_warn("failed_runs")
def test_the_sample_of_version_1_opens_whole_and_resumes(tmp_path):
    study = Study(INPUTS, SPEC, path=shutil.copy(SAVED / "version1.db", tmp_path))
    assert repr(study) == "Study(13 runs, 1 failed, 1 pending)"
    np.testing.assert_allclose(study.Y[:12], PROBLEM.g(study.X[:12].numpy()))
    study.run(PROBLEM.g, max_runs=15)
    assert repr(study) == "Study(15 runs, 1 failed, 0 pending)"


def test_a_released_journal_keeps_its_history(tmp_path):
    path = shutil.copy(SAVED / "version1-history.db", tmp_path)
    study = Study(INPUTS, SPEC, path=path, fit_options={"trend": "linear"})
    study.run(PROBLEM.g, max_runs=13)
    assert [step.runs for step in study.history] == [10, 11, 12, 13]
    assert study.history[0].mean == 0.004258206908002769  # as it was stored
    assert Study(INPUTS, SPEC, path=path).history == []


def test_a_long_study_spends_every_other_run_away_from_the_limit():
    inputs = gprisk.Inputs({"a": stats.uniform(), "b": stats.uniform()})
    study = Study(inputs, Spec(lower=0.9), fit_options={"kernel": "matern52", "noise": 0})
    X = inputs.design(100, seed=1)
    study.tell(X, X.sum(1) + 0.05 * (X[:, 0] - X[:, 1]).abs().mul(20).sin().abs())
    extending, learning = (study.ask(12).sum(1) - 0.87).abs().chunk(2)
    assert learning.max() < 0.1 < extending.median()
