"""Studies of hundreds of inputs."""

import numpy as np
import pytest
from scipy import stats

import gprisk


def test_the_first_design_stops_growing_with_the_inputs():
    inputs = gprisk.Inputs({f"x{at}": stats.norm() for at in range(300)})
    study = gprisk.Study(inputs, gprisk.Spec(upper=3), fit_options={"kernel": "rbf"})
    X = study.ask(60)
    study.tell(X, 0.6 * X[:, 3] + 0.8 * X[:, 200])
    chosen = study.ask(1)[0]
    assert 0.6 * chosen[3] + 0.8 * chosen[200] == pytest.approx(3, abs=0.5)


@pytest.mark.may_warn("needs_samples")
def test_a_table_of_2000_inputs_is_assessed_and_the_few_are_listed(cli, tmp_path):
    X = np.random.default_rng(0).normal(size=(60, 2000))
    header = ",".join([*(f"v[{at}]" for at in range(2000)), "y"])
    table = np.column_stack([X, 0.6 * X[:, 3] + 0.8 * X[:, 1999]])
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header=header, comments="")
    (study := tmp_path / "study.toml").write_text(
        '[inputs]\nv = { distribution = "normal", mean = 0, std = 1, count = 2000 }\n'
        "[specs]\ny = { upper = 1 }\n"
    )
    status, out, err = cli("assess", study, "--runs", tmp_path / "runs.csv", "--samples", 2**14)
    assert status == 0, err
    assert "an effect of 2 of 2,000 inputs: v[3] and v[1999]" in out
    risk = next(line for line in out.splitlines() if line.startswith("Risk")).split()[1]
    assert float(risk.rstrip("%")) == pytest.approx(100 * stats.norm.sf(1), rel=0.01)


@pytest.mark.may_warn("needs_samples", "too_few_runs", "poor_design")
def test_a_batch_repeats_no_point_if_the_input_that_matters_has_few_values():
    laws = {f"x{at}": stats.norm() for at in range(44)} | {"count": stats.randint(0, 5)}
    options = {"kernel": "rbf", "response": "smooth", "hyperparameters": "mode"}
    study = gprisk.Study(gprisk.Inputs(laws), gprisk.Spec(upper=3.5), fit_options=options)
    X = study.ask(60)
    study.tell(X, X[:, -1])
    assert len(np.unique(study.ask(3), axis=0)) == 3


@pytest.mark.may_warn("needs_samples", "too_few_runs")
def test_inputs_that_act_through_the_trend_are_not_said_to_have_no_effect(cli, tmp_path):
    X = np.random.default_rng(0).normal(size=(60, 45))
    header = ",".join([*(f"v[{at}]" for at in range(45)), "y"])
    table = np.column_stack([X, X.sum(1)])
    np.savetxt(tmp_path / "runs.csv", table, delimiter=",", header=header, comments="")
    (study := tmp_path / "study.toml").write_text(
        '[inputs]\nv = { distribution = "normal", mean = 0, std = 1, count = 45 }\n'
        '[specs]\ny = { upper = 1 }\n[model]\ntrend = "linear"\nkernel = "rbf"\n'
    )
    status, out, err = cli("assess", study, "--runs", tmp_path / "runs.csv", "--samples", 2**10)
    assert status == 0, err
    assert "y: beyond the trend, the runs show" in out
