"""Studies with constants, counts, categories and corners."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import ndtr

import gprisk
from gprisk import Choice, InputError, Spec, Study

GRADES = {"S235": 0.7, "S355": 0.3}
LAWS = {"load": stats.norm(10, 2), "vdd": 2.5, "cracks": stats.poisson(2), "grade": Choice(GRADES)}
QUICK = {"kernel": "rbf", "hyperparameters": "mode", "transform": "none", "response": "smooth"}


def stress(x):
    return x[:, 0] * x[:, 1] / 2.5 + 1.5 * x[:, 2] - 4 * x[:, 3]


def test_a_count_and_a_grade_give_an_interval_that_holds_and_no_false_alarm(tmp_path):
    with Study(LAWS, Spec(upper=18), path=tmp_path / "a.db") as study:
        risk = study.run(stress, max_runs=16)
    counts = np.arange(40)
    tails = stats.norm.sf(18 - 1.5 * counts[:, None] + [0, 4], 10, 2)
    low, high = risk.interval()
    assert low < stats.poisson.pmf(counts, 2) @ tails @ [0.7, 0.3] < high < 1.1 * low
    assert risk.warnings == ()
    assert (study.X[:, 1] == 2.5).all()
    assert (study.X[:, 2:] % 1 == 0).all()
    with sqlite3.connect(tmp_path / "a.db") as journal:
        assert '"grade": "S' in journal.execute("SELECT inputs FROM runs").fetchone()[0]
    # The same journal, with the grades in another order; and then with one of them alone.
    turned = Study(
        LAWS | {"grade": Choice({"S355": 0.3, "S235": 0.7})}, Spec(upper=18), path=tmp_path / "a.db"
    )
    assert (turned.X[:, 3] == 1 - study.X[:, 3]).all()
    assert turned.risk().mean == pytest.approx(risk.mean, rel=0.03)
    alone = Study(LAWS | {"grade": "S355"}, Spec(upper=18), path=tmp_path / "a.db")
    assert alone.risk().mean == pytest.approx(stats.poisson.pmf(counts, 2) @ tails[:, 1], rel=0.05)


def test_runs_are_told_by_label_and_without_the_constants():
    study = Study(LAWS, Spec(upper=18))
    study.tell(pd.DataFrame({"grade": ["S355"], "cracks": [1], "load": [9.0]}), [3.0])
    study.tell([[8.0, 2.5, 0, "S235"]], [4.0])
    assert study.X.tolist() == [[9, 2.5, 1, 1], [8, 2.5, 0, 0]]
    for wrong, words in (("S356", 'Did you mean "S355"'), (0.5, "none of its labels")):
        with pytest.raises(InputError, match=words):
            study.tell([[8.0, 2.5, 0, wrong]], [4.0])
    assert len(study.X) == 2


def test_points_that_wait_at_a_dropped_corner_are_not_run(tmp_path):
    corners, laws = {x: {"process": x} for x in ("tt", "ss", "ff")}, {"x": stats.norm()}
    with Study(laws, Spec(upper=2), corners=corners, path=tmp_path / "a.db") as study:
        assert set(study.ask(10)[:, 1].tolist()) == {0, 1, 2}
    study = Study(laws, Spec(upper=2), corners={"ss": corners["ss"]}, path=tmp_path / "a.db")
    assert set(study.ask(10)[:, 1].tolist()) == {0}


def test_a_curve_along_a_count_keeps_it_whole():
    points = Study(LAWS, Spec(upper=18), along="cracks", grid=[2, 5]).ask(12)
    assert set(points[:, 2].tolist()) == {2, 3, 4, 5}
    with pytest.raises(InputError, match="category"):
        Study(LAWS, Spec(upper=18), along="grade", grid=[0, 1])


def test_bounds_keep_a_count_whole():
    points = Study(LAWS, Spec(upper=18), bounds={"cracks": (0.5, 3.7)}).ask(10)
    assert set(points[:, 2].tolist()) == {1, 2, 3}


@pytest.mark.may_warn("poor_design")
def test_a_study_with_fewer_points_than_runs_ends():
    laws = {"a": Choice(["x", "y", "z"]), "b": stats.bernoulli(0.1)}
    study = Study(laws, Spec(upper=2.6), fit_options=QUICK)
    risk = study.run(lambda x: x[:, 0] ** 1.2 + x[:, 1], max_runs=12)
    assert risk.mean == pytest.approx(0.1 / 3, rel=0.05)


def test_a_study_spends_its_runs_on_the_corners_that_fail():
    corners = {
        "typical": {"process": "tt", "temp": 27},
        "hot": {"process": "ff", "temp": 125},
        "cold": {"process": "ss", "temp": -40},
        "mild": {"process": "tt", "temp": 50},
    }

    def delay(x):
        return (
            np.sinh(0.5 * (x[:, 0] + 0.5 * x[:, 1])) * 2 + np.array([0, 4, -4])[x[:, 2].astype(int)]
        )

    laws = {"a": stats.norm(), "b": stats.norm()}
    study = Study(laws, Spec(-6.5, 6.5), corners=corners, fit_options=QUICK)
    risk = study.run(delay, max_runs=24, batch=2)
    exact = ndtr(-2 * np.arcsinh(1.25) / 1.25**0.5)
    assert risk.mean == pytest.approx(2 * exact, rel=0.05)
    assert [risk.per_corner[x].mean for x in ("hot", "cold")] == pytest.approx([exact] * 2, rel=0.1)
    assert {tuple(row) for row in study.X[:10, 2:].tolist()} == {
        (0, 27),
        (1, 125),
        (2, -40),
        (0, 50),
    }
    assert (study.X[10:, 2] > 0).sum() >= 10


def test_only_runs_that_no_study_chose_are_warned_of_as_correlated():
    laws = dict.fromkeys("ab", stats.norm())
    X = stats.multivariate_normal(cov=[[1, 0.9], [0.9, 1]]).rvs(40, random_state=0)
    study = Study(laws, Spec(upper=2), fit_options=QUICK)
    study.tell(X, X.sum(1))
    with pytest.warns(gprisk.ReliabilityWarning, match="are correlated"):
        study.risk()
    # The same points, as the answers to the study's own questions.
    study = Study(laws, Spec(upper=2), fit_options=QUICK)
    study._store.add(["learn"] * 40, study.X.new_tensor(X))
    study.tell(X, X.sum(1))
    assert study.risk().warnings == ()


def test_a_table_of_runs_that_gather_on_the_limit_is_not_warned_of():
    laws = dict.fromkeys("ab", stats.norm())
    first = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]]).rvs(10, random_state=1)
    assert 0.3 < stats.spearmanr(first).statistic < 0.7
    along = np.linspace(-2, 2, 30)
    X = np.vstack([first, np.column_stack([along + 1, along - 1])])
    model = gprisk.fit(X, X[:, 0] - X[:, 1] + 1e-3 * X[:, 0], **QUICK)
    assert gprisk.failure_risk(model, laws, Spec(upper=2), samples=2**15).warnings == ()


@pytest.mark.parametrize("law", [2.5, stats.norm(2.5, 1e-9)])
def test_a_constant_is_warned_of_only_if_no_run_is_near_it(law):
    X = gprisk.Inputs({"a": stats.norm(), "d": stats.uniform(2, 1)}).design(12).numpy()
    laws, spec = {"a": stats.norm(), "d": law}, Spec(upper=4)
    for column in (X[:, 1], 0 * X[:, 1] + 2.5):
        model = gprisk.fit(np.column_stack([X[:, 0], column]), X[:, 0] + column, **QUICK)
        assert gprisk.failure_risk(model, laws, spec).warnings == ()
    model = gprisk.fit(np.column_stack([X[:, 0], 0 * X[:, 1] + 3]), X[:, 0] + 3, **QUICK)
    with pytest.warns(gprisk.ReliabilityWarning, match=r'"d" at 2\.5, but the runs all have 3\.'):
        gprisk.failure_risk(model, laws, spec)
