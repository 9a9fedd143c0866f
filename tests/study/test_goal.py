"""A study for a goal: where it runs, when it stops, and that it resumes."""

import numpy as np
import pytest
import torch
from scipy import stats

from benchmarks.harness import SINGLE_FIT
from gprisk import Goal, InputError, Spec, Study
from gprisk.study.active.steps.stopping import GoalRule, GoalStep
from tests.warned import warns

N = stats.norm
FIT = SINGLE_FIT | {"kernel": "rbf", "response": "smooth"}
LOAD = {"load": N(4, 1)}


def area(**options):
    return Goal({"side": (1, 4)}, lambda point: point["side"] ** 2, **({"max_risk": 0.1} | options))


def margin(x):
    return x[:, 1] ** 2 - x[:, 0]


def test_it_stops_at_the_optimum_in_batches_and_resumes(tmp_path):
    def opened(name, goal=None):
        return Study(
            LOAD, Spec(lower=0), goal=goal or area(), fit_options=FIT, path=tmp_path / name
        )

    with opened("whole.db") as study:
        risk = study.run(margin, max_runs=40, batch=2)
        best, X, steps = study.optimum, study.X, study.history
    assert (risk.stop_reason, risk.mean) == ("optimum", best.risk.mean)
    assert best.cost == pytest.approx(4 + N.isf(0.1), rel=5e-3)
    assert N.sf(best.cost - 4) <= 0.1
    assert len(X) <= 20
    assert (X[10:, 1] - best.point["side"]).abs().max() < 0.1
    assert (steps[-1].feasible, steps[-1].saving < 0.005) == (True, True)

    with opened("parts.db") as study, warns("max_runs"):
        study.run(margin, max_runs=12, batch=2)
    with opened("parts.db") as study:
        study.run(margin, max_runs=40, batch=2)
        assert torch.equal(study.X, X)
        assert study.history == steps
    with opened("parts.db", area(max_risk=0.2)) as study:
        assert (len(study.X), study.history) == (len(X), [])


def test_the_first_design_spans_the_bounds_whatever_a_moved_law_says():
    inputs = {"a": N(0, 0.01), "vdd": 1.8, "b": N()}
    goal = Goal({"w": (3, 4), "a": (10, 20), "vdd": (1, 2)})
    corners = {"hot": {"temp": 125}, "cold": {"temp": -40}}
    X = Study(inputs, Spec(lower=0), goal=goal, corners=corners).ask(10).numpy()
    for values, (lower, upper) in zip(X.T[[0, 1, 3]], [(10, 20), (1, 2), (3, 4)], strict=True):
        assert np.sort((values - lower) / (upper - lower)) == pytest.approx(
            np.arange(0.05, 1, 0.1), abs=0.05
        )
    assert set(X[:, 4]) == {125, -40}


def test_bounds_over_decades_get_first_runs_in_each():
    sides = Study(LOAD, Spec(lower=0), goal=Goal({"side": (1, 1e5)})).ask(10)[:, 1]
    assert set(sides.log10().long().tolist()) == set(range(5))


def test_earlier_runs_of_one_design_do_not_stand_for_the_first_design():
    study = Study(LOAD, Spec(lower=0), goal=area(), fit_options=FIT)
    X = np.column_stack([np.linspace(1, 7, 12), np.full(12, 2)])
    study.tell(X, margin(X))
    assert np.ptp(study.ask(6)[:, 1].numpy()) > 1.5


@pytest.mark.may_warn("every_run_fails", "outside_the_runs")
def test_it_stops_if_no_design_can_be_feasible():
    study = Study(LOAD, Spec(lower=13), goal=area(), fit_options=FIT)
    with warns("no_feasible_design"):
        risk = study.run(margin, max_runs=40, batch=3)
    assert risk.stop_reason == "no_feasible_design"
    assert risk.mean == pytest.approx(N.cdf(1), rel=0.02)


def test_it_stops_if_the_best_design_just_misses_the_target():
    study = Study(LOAD, Spec(lower=12 - N.isf(0.105)), goal=area(), fit_options=FIT)
    with warns("no_feasible_design"):
        assert study.run(margin, max_runs=40, batch=3).stop_reason == "no_feasible_design"


def test_the_rule_waits_for_a_feasible_design_that_runs_cannot_better():
    rule = GoalRule.of(None, has_a_cost=True)
    settled = [GoalStep(runs, 0.1, 0.1, 0.1, 5.0, True, 0.004) for runs in range(10, 14)]
    assert rule.holds(settled, [11, 12, 13])
    assert not rule.holds(settled, [12, 13])
    for change in ({"saving": 0.006}, {"feasible": False}):
        assert not rule.holds([settled[0]._replace(**change), *settled[1:]], [11, 12, 13])
    assert not rule.holds([x._replace(feasible=False, saving=1) for x in settled], [11, 12, 13])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"goal": area(), "along": "load", "grid": [1, 2]}, "for a goal or for a curve"),
        ({"goal": area(), "bounds": {"side": (2, 4)}}, "a design may have it from 1 to 4"),
        ({"goal": Goal({"side": (0, 4)}, lambda x: 1 / x["side"], max_risk=0.1)}, "ZeroDivision"),
        ({}, "no goal"),
    ],
)
def test_mistakes_are_refused_before_any_run(options, words):
    with pytest.raises(InputError, match=words):
        _ = Study(LOAD, Spec(lower=0), **options).optimum
