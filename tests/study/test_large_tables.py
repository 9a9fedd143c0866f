"""Tables of many rows or columns keep every run, and account for every other line."""

import math

import numpy as np
import pandas as pd
import pytest

from gprisk import InputError
from gprisk.study.commands.export import all_runs
from gprisk.study.config.study_file import read_study
from gprisk.study.tables import TableOptions, read_table, runs

ROWS = 21_000
VALUES = np.random.default_rng(0).gamma(2, size=(ROWS, 3)).round(7)
FRAME = pd.DataFrame(VALUES, columns=["a", "b", "y"])


def read(path, **options):
    found = runs.read_runs([path], ["a", "b"], ["y"], TableOptions(**options))
    return np.array([run.inputs + run.outputs for run in found])


def test_a_comment_and_statistics_without_labels_are_no_runs_among_many(tmp_path):
    lines = FRAME.to_csv(index=False).splitlines()
    lines[15_000] = f"#{lines[15_000]}"
    lines += [",".join(f"{x:.7f}" for x in row) for row in (VALUES.min(0), VALUES.max(0))]
    (path := tmp_path / "runs.csv").write_text("\n".join(lines))
    table = read_table(path)
    assert [each[:2] for each in table.skipped] == [
        (15_001, "commented_run"),
        (ROWS + 2, "summary"),
        (ROWS + 3, "summary"),
    ]
    assert len(table.rows) == ROWS - 1


def test_subtotals_are_found_among_many_runs(tmp_path):
    lines = ["lot,a,b,y"]
    for lot, part in enumerate(np.split(VALUES, 70)):
        lines += [f"L{lot},{a},{b},{y}" for a, b, y in part]
        lines.append(f"L{lot} Average," + ",".join(f"{x:.7f}" for x in part.mean(0)))
    (path := tmp_path / "runs.csv").write_text("\n".join(lines))
    np.testing.assert_array_equal(read(path), VALUES)


@pytest.mark.parametrize("kind", ["parquet", "npy", "csv"])
def test_a_long_table_keeps_its_order_its_digits_and_its_failed_runs(tmp_path, kind):
    frame, path = FRAME[:9000].copy(), tmp_path / f"runs.{kind}"
    frame.loc[[5, 8191], "y"] = math.nan
    if kind == "npy":
        np.save(path, frame.to_records(index=False))
    elif kind == "csv":
        frame.to_csv(path, sep=";", decimal=",", index=False)
    else:
        frame.to_parquet(path, row_group_size=5000)
    np.testing.assert_array_equal(read(path), frame)


def test_a_study_takes_two_thousand_inputs_in_any_order_and_case(tmp_path):
    values = np.random.default_rng(0).normal(size=(5, 2001))
    frame = pd.DataFrame(values, columns=[*(f"X[{at}]" for at in range(2000)), "y"])
    frame.iloc[:, ::-1].to_csv(tmp_path / "runs.csv", index=False)
    law = '{ distribution = "normal", mean = 0, std = 1, count = 2000 }'
    (path := tmp_path / "s.toml").write_text(
        f'runs = "runs.csv"\ninputs.x = {law}\nspecs.y.upper = 0'
    )
    found = all_runs(read_study(path))
    np.testing.assert_array_equal([run.inputs + run.outputs for run in found], values)


def test_more_runs_than_a_fit_takes_are_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(runs, "MOST_RUNS", 99)
    FRAME[:100].to_csv(path := tmp_path / "runs.csv", index=False)
    with pytest.raises(InputError, match=r"100 runs, and a fit takes at most 99\. .*--by"):
        read(path)
