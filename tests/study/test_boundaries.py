"""A study learns where a response jumps, or where it has no value, and tables hold flags."""

import math

import numpy as np
import pytest
from scipy import stats

import gprisk
from gprisk import InputError, Spec
from gprisk.study.simulator.outputs import read_output
from gprisk.study.tables import TableOptions, read_table

INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})
QUICK = {"kernel": "matern52", "hyperparameters": "mode", "directions": "axes", "transform": "none"}


@pytest.mark.parametrize(
    ("beyond", "spec"),
    [(np.nan, Spec(upper=5, missing="fail")), (3.0, Spec(upper=2))],
    ids=["dies", "jumps"],
)
def test_a_study_stops_on_the_right_boundary(beyond, spec):
    def simulator(x):
        return 0.2 * x[:, 1] + np.where(0.8 * x[:, 0] + 0.6 * x[:, 1] > 2, beyond, 0)

    study = gprisk.Study(INPUTS, spec, fit_options=QUICK)
    risk = study.run(simulator, max_runs=90, relative_width=0.4, batch=8)
    assert risk.stop_reason == "relative_width"
    assert risk.interval(0.99)[0] < stats.norm.sf(2) < risk.interval(0.99)[1]
    assert risk.crash_bounds is None


def column(tmp_path, text, at=-1):
    (tmp_path / "runs.csv").write_text(text)
    table = read_table(tmp_path / "runs.csv", ["ok"], TableOptions())
    return table.numbers(range(len(table.names))[at], may_fail=True)


@pytest.mark.parametrize("words", ["True False", "YES no", "pass FAIL", "Pass failed"])
def test_words_are_read_as_flags(tmp_path, words):
    one, zero = words.split()
    values = column(tmp_path, f"a,ok\n0.1,{zero}\n0.2,{one}\n0.3,\n0.4,{one}\n")
    np.testing.assert_equal(values, [0, 1, math.nan, 1])
    assert column(tmp_path, f"ok\n{zero}\n{one}\n") == [0, 1]


def test_fail_among_numbers_is_a_failed_run_and_mixed_words_are_refused(tmp_path):
    np.testing.assert_equal(column(tmp_path, "a,ok\n0.1,2.5\n0.2,fail\n"), [2.5, math.nan])
    with pytest.raises(InputError, match=r'line 3, column "ok": "ys" .* Write no or yes'):
        column(tmp_path, "a,ok\n0.1,yes\n0.2,ys\n0.3,no\n")


def test_a_simulator_may_print_a_flag():
    assert [read_output("ok", f"ok = {x}", None, own_file=False) for x in ("True", "no")] == [1, 0]
    with pytest.raises(ValueError, match="not a finite real number"):
        read_output("td", "td = fail", None, own_file=False)
