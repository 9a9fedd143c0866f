"""`StudentRegressor` inside scikit-learn, which stays optional."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import gprisk
from gprisk.sklearn import StudentRegressor

QUICK = {"kernel": "rbf", "hyperparameters": "mode", "directions": "axes", "censor": None}
QUICK |= {"output_transform": "none", "response": "smooth", "outliers": "keep", "noise": "constant"}
INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
RUNS = pd.DataFrame(INPUTS.design(24).numpy(), columns=["a", "b"])
VALUES = RUNS["a"] + np.sin(RUNS["b"])


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_it_passes_scikit_learns_own_checks():
    """`python -m benchmarks.foreign` makes them with the default arguments, which take longer."""
    statuses = [each["status"] for each in check_estimator(StudentRegressor(**QUICK))]
    assert set(statuses) <= {"passed", "skipped"}
    assert statuses.count("passed") > 40


def test_it_is_cross_validated_in_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), StudentRegressor(**QUICK))
    assert cross_val_score(pipeline, RUNS, VALUES, cv=3).min() > 0.95


@pytest.mark.may_warn("needs_samples")
def test_it_is_its_model_with_the_frames_names_and_text():
    runs = RUNS.assign(grade=["soft", "hard"] * 12)
    values = (VALUES + (runs["grade"] == "soft")).rename("y")
    estimator = StudentRegressor(**QUICK).fit(runs, values)
    model, new = estimator.model_, runs[:3].assign(a=0.5)
    median, std = estimator.predict(new, return_std=True)
    assert median == pytest.approx(0.5 + np.sin(new["b"]) + [1, 0, 1], abs=0.05)
    assert std**2 == pytest.approx(model.predict(new).variance.numpy())
    assert model.describe()[0]["output"] == "y"
    assert list(model.describe()[0]["length_scale_of"]) == ["a", "b", "grade"]
    assert 'inputs=("a", "b", "grade")' in repr(model)
    laws, spec = {"grade": "soft", **INPUTS.laws}, gprisk.Spec(upper=2, output="y")
    ours, its = (gprisk.failure_risk(x, laws, spec, samples=512) for x in (estimator, model))
    assert ours.interval() == its.interval()


@pytest.mark.may_warn("needs_samples")
def test_a_risk_keeps_its_noise_behind_a_pipeline():
    values = VALUES + 0.5 * np.random.default_rng(0).normal(size=len(VALUES))
    pipeline = make_pipeline(StandardScaler(), StudentRegressor(**QUICK))
    pipeline.fit(RUNS[["b", "a"]], values)
    risk = gprisk.failure_risk(pipeline, INPUTS, gprisk.Spec(upper=2), samples=4096)
    scaled = pipeline[0].transform(pd.DataFrame(INPUTS.sample(4096).flip(1), columns=["b", "a"]))
    below = pipeline[1].model_.predict(scaled, noise=True).cdf(2.0)
    assert (risk.mean, risk.noise) == (pytest.approx(1 - below.mean().item(), rel=0.01), "counted")


def test_no_other_module_needs_scikit_learn_or_ax():
    imports = re.compile(r"^\s*(from|import) (sklearn|ax)\b", re.MULTILINE)
    files = Path(gprisk.__file__).parent.rglob("*.py")
    assert [file.name for file in files if imports.search(file.read_text())] == ["sklearn.py"]
