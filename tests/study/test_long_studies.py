"""What a long study does differently: it explores, and it repeats less of its work at each step."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk.models.discovery.explaining import Explainer
from gprisk.models.entry.fitting import refit
from gprisk.risk.sampling import integrator
from gprisk.study.active.columns import RunColumns
from gprisk.study.active.steps.snapshot import Fit, Snapshot
from gprisk.study.active.steps.stopping import Step, StopRule

SQUARE = gprisk.Inputs(dict.fromkeys("ab", stats.uniform()))
NORMAL = gprisk.Inputs({"a": stats.norm(), "b": stats.norm(), "c": gprisk.Choice(["x", "y"])})
PLAIN = {"kernel": "matern52", **SINGLE_FIT}


def counted(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *args: calls.append(1) or original(*args))
    return calls


def test_half_of_a_long_study_explores_and_most_of_that_where_failure_is_nearest():
    def slope(X):
        return 1.8 - X.sum(1) + 0.01 * (9 * X[:, 0]).sin()

    study = gprisk.Study(SQUARE, gprisk.Spec(lower=0), fit_options=PLAIN)
    study.tell(X := SQUARE.design(104, seed=5), slope(X))
    points = study.ask(48)
    assert [x.purpose for x in study._store.pending] == ["design"] * 24 + ["learn"] * 24
    assert len(points.unique(dim=0)) == 48
    # The mean over the square is 0.8, and that of the least of 16 points is about 0.1.
    blind, guided = slope(points[:6]).abs().mean(), slope(points[6:24]).abs().mean()
    assert blind > 0.5
    assert guided < 0.25


def test_exploring_keeps_away_from_where_runs_crash():
    def crashing(X):
        return (3 - X[:, 0] + 0.2 * X[:, 1].sin()).masked_fill(X[:, 1] > 1.5, torch.nan)

    inputs = gprisk.Inputs(dict.fromkeys("ab", stats.norm()))
    study = gprisk.Study(inputs, gprisk.Spec(lower=0), fit_options=PLAIN)
    study.tell(X := inputs.design(104, seed=5), crashing(X))
    assert crashing(study.ask(32)[4:16]).isnan().sum() <= 3


def plane(X):
    return 3 - X[:, 0] - 0.1 * X[:, 2]


def stepped(study, steps):
    for _ in range(steps):
        study.tell(X := study.ask(), plane(X))
    return study


def known_study(path=None):
    study = gprisk.Study(NORMAL, gprisk.Spec(lower=0), fit_options=PLAIN, path=path)
    if not len(study.X):
        study.tell(X := NORMAL.design(40), plane(X))
    return study


def test_one_search_serves_until_the_runs_have_grown_by_a_tenth(monkeypatch):
    searches = counted(monkeypatch, integrator, "find_proposal")
    study = stepped(known_study(), 4)
    assert study.history[-1].mean == pytest.approx(stats.norm.sf([3, 2.9]).mean(), rel=0.02)
    assert len(searches) == 1
    stepped(study, 2)
    assert len(searches) == 2


@pytest.mark.may_warn("needs_samples")
def test_a_kept_search_that_misses_a_region_gives_no_result():
    inputs, spec = gprisk.Inputs({f"x{at}": stats.norm() for at in range(20)}), gprisk.Spec(upper=5)
    X = inputs.design(60)
    model = gprisk.fit(X, X[:, 0] + 0.01 * X[:, 1].sin(), trend="linear", **PLAIN)
    model = model.condition_on_observations(6 * torch.eye(20)[:1].double(), torch.tensor([[6.0]]))
    columns = RunColumns.of(inputs, None, None)
    one_sided = Snapshot.of(Fit([None] * 60, model, None, 0), columns, [spec], None)
    narrow = one_sided.kept._replace(stds=[1.0] * len(one_sided.kept.stds))  # without its guard
    both = Snapshot.of(Fit([None] * 61, model, None, 0), columns, [gprisk.Spec(-5, 5)], narrow)
    assert both.step.mean == pytest.approx(stats.norm.sf(5), rel=0.1)
    assert both.result(None).mean == pytest.approx(2 * stats.norm.sf(5), rel=0.1)


@pytest.mark.parametrize("is_refuted", [False, True])
def test_a_study_stops_only_if_a_new_search_agrees_and_else_goes_on_from_it(
    monkeypatch, is_refuted
):
    study, rule = stepped(known_study(), 3), StopRule(0.2)
    monkeypatch.setattr(StopRule, "probes_wanted", lambda *_: 0)
    older = study._history.latest
    assert (older.kept.runs, older.afresh.kept.runs) == (40, 43)
    if is_refuted:
        vars(older)["afresh"] = replace(older.afresh, step=Step(43, 0.02, 0.0199, 0.0201))
    assert study._policy.may_stop(rule) != is_refuted
    assert study._history.latest is older.afresh


def test_a_study_that_is_reopened_after_its_stop_goes_on_from_the_new_search(monkeypatch, tmp_path):
    monkeypatch.setattr(StopRule, "probes_wanted", lambda *_: 0)

    def stopped(name):
        study = stepped(known_study(tmp_path / name), 3)
        assert study._history.latest.kept.runs == 40
        assert study.run(plane, max_runs=50, relative_width=0.2).stop_reason == "relative_width"
        return study

    stopped("reopened").close()
    with stopped("open") as first, known_study(tmp_path / "reopened") as second:
        assert torch.equal(first.ask(), second.ask())
        assert first.history == second.history


def test_a_pause_before_a_point_of_the_design_changes_no_step(tmp_path):
    def slope(X):
        return 1.5 - X.sum(1) + 0.05 * np.sin(9 * X[:, 0])

    def ended(name, *budgets):
        for budget in budgets:
            spec, path = gprisk.Spec(lower=0), tmp_path / name
            with gprisk.Study(SQUARE, spec, fit_options=PLAIN, path=path) as study:
                if not len(study.X):
                    study.tell(X := SQUARE.design(103), slope(X.numpy()))
                study.run(slope, max_runs=budget)
                found = study.X.tolist(), study.history
        return found

    assert ended("unbroken", 106) == ended("paused", 104, 106)


def test_a_run_from_elsewhere_gets_a_new_search(monkeypatch):
    searches = counted(monkeypatch, integrator, "find_proposal")
    study = stepped(known_study(), 1)
    study.tell(X := NORMAL.sample(1), plane(X))
    study.ask()
    assert len(searches) == 2


def test_a_risk_that_leaves_its_interval_gets_a_new_search(monkeypatch):
    searches = counted(monkeypatch, integrator, "find_proposal")
    study = known_study()
    study.tell(X := study.ask(), plane(X) - 1)
    study.ask()
    assert len(searches) == 2


def test_a_resumed_study_takes_up_the_same_search(tmp_path, monkeypatch):
    with known_study(tmp_path / "journal") as first:
        stepped(first, 2)
    unbroken, searches = (
        stepped(known_study(), 3),
        counted(monkeypatch, integrator, "find_proposal"),
    )
    with known_study(tmp_path / "journal") as resumed:
        assert torch.equal(stepped(resumed, 1).X, unbroken.X)
    assert not searches


def ridge(count):
    X = np.random.default_rng(0).uniform(size=(count, 2))
    return X, np.sin(4 * X[:, 0]) + np.abs(X[:, 1] - 0.5)


def test_a_look_that_found_nothing_is_repeated_once_the_runs_have_grown_by_a_fifth(monkeypatch):
    looks, warm_start, seen = counted(monkeypatch, Explainer, "__call__"), None, []
    for count in (110, 120, 130, 133):
        warm_start = refit(*ridge(count), warm_start, **PLAIN)[1]
        seen.append(len(looks))
    assert seen == [1, 1, 1, 2]


@pytest.mark.parametrize("place", [111, 105])
def test_a_new_wild_run_is_found_at_once_even_if_it_ends_after_later_ones(place):
    X, y = ridge(112)
    warm_start = refit(*(np.delete(x, place, 0) for x in (X, y)), None, **PLAIN)[1]
    y[place] -= 3.21
    findings = refit(X, y, warm_start, **PLAIN)[0].describe()[0]["findings"]
    assert [place] in [x["runs"] for x in findings]


@pytest.mark.parametrize(("limit", "is_failing"), [(0.0, True), (3.5, False)])
def test_a_probe_tests_the_failing_parts_only_if_they_are_many(limit, is_failing):
    inputs = gprisk.Inputs(dict.fromkeys("ab", stats.norm()))
    study = gprisk.Study(inputs, gprisk.Spec(upper=limit), fit_options=PLAIN)
    X = 2 * inputs.design(40)
    X = X[X[:, 0] < limit + 0.3]  # so the widest gap among the runs is where parts fail
    study.tell(X, X[:, 0])
    probe = study._policy._chooser(X, 0).probe(X[:0], 1)
    assert bool(probe[0, 0] > limit) == is_failing
