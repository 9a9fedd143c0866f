"""Random tables in every accepted dress: each row is read as it was written, or is reported."""

import csv
import io
import math
import random
import statistics
from collections import Counter

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from gprisk.study.tables import TableOptions
from gprisk.study.tables.runs import read_runs

GROUPS = [
    "TT",
    "#3 SS",
    "#1",
    "*hot",
    "%load",
    "!new",
    "//ref",
    "max",
    "min",
    "Total cost",
    "a;b,c",
]
GROUPS += ["** x", "% wet", "nan lot", "é 'q'", "end cap", "3 FF"]
NO_VALUE = ["nan", "failed", "********", "########", "#NV", "#N/A", "#GETTING_DATA", "#DIV/0!"]
NO_VALUE += ["eval err", "sim err", "Err:502", "NA"]
MARKS = ["#", "# ", "%", "% ", "//", "// ", "!", "* "]
STATISTICS = {
    "Min": min,
    "MAX:": max,
    "Mean": statistics.mean,
    "Std Dev": statistics.stdev,
    "median": statistics.median,
    "Total": sum,
    "Count": len,
}
FOOTERS = ["End of Xyce(TM) Parameter Sweep", "12 rows selected.", "Total elapsed time: 3.5 s"]
VOID = "# A non parametric change occurred and invalidated design point results."


def random_values(rng, count):
    """Return the inputs a and b and the output y of some runs, of which a few have failed."""
    runs = [{name: round(rng.gauss(3, 2), 5) for name in "aby"} for _ in range(count)]
    for run in rng.sample(runs, rng.choice([0, 1, 3])):
        run["y"] = math.nan
    return runs


def random_rows(rng):
    """Return each row's kind, its cells or its prose, and its values and group if it is a run."""
    labelling = rng.choice([None, "counter", "ids", "hashes", "groups", "groups"])
    order = rng.sample("aby", 3)
    runs = random_values(rng, rng.randint(18, 30))
    groups = rng.sample(GROUPS, rng.randint(1, 3))
    labels = {
        "counter": [str(at) for at in range(len(runs))],
        "ids": [f"DP {at}" for at in range(len(runs))],
        "hashes": [f"#{at + 1}" for at in range(len(runs))],
        "groups": [groups[at * len(groups) // len(runs)] for at in range(len(runs))],
    }.get(labelling)
    front = [] if labels is None else [""]

    def cells(values):
        return [rng.choice(NO_VALUE) if math.isnan(x) else float(x) for x in map(values.get, order)]

    names = ["g"] * len(front) + order
    rows = [("title", "Sweep of the bracket", None)] * rng.randint(0, 1)
    rows += [("comment", "# made on 3 May, by hand", None)] * rng.randint(0, 1)
    rows += [("names", names, None)]
    rows += [("units", [*front, *rng.sample(["rpm", "furlong", "V", "1/s"], 3)], None)] * (
        rng.random() < 0.4
    )
    if labels and rng.random() < 0.3:
        rows += [("limit", [name, -9.0, -9.5, 9.0], None) for name in ("LSL", "Upper limit")]
    first, voided = len(rows), rng.choice([0, 0, 0, 4])
    for at, run in enumerate(runs):
        if at and at == voided:
            rows[first:] = [
                ("voided_run", *row[1:]) if row[0] == "run" else row for row in rows[first:]
            ]
            rows.append(("comment", VOID, None))
        label = [labels[at]] if labels else []
        rows.append(("run", label + cells(run), (run["a"], run["b"], run["y"], *label)))
        if at > 4 and rng.random() < 0.1:
            aside = cells(dict.fromkeys("aby", 1.25))
            extras = [("comment", "# licence renewed", None), ("header", names, None)]
            if labelling in (None, "counter"):
                extras.append(("commented_run", label + aside, None))
            rows.append(rng.choice(extras))
    kept = runs[voided:]
    for name in rng.sample(list(STATISTICS), rng.choice([0, 0, 1, 4])):
        if labels and name.lower().strip(":") not in labels:
            columns = ([x[key] for x in kept if not math.isnan(x[key])] for key in order)
            figures = [round(float(STATISTICS[name](column)), 5) for column in columns]
            rows.append(("summary", [name, *figures], None))
    return rows + [("footer", rng.choice(FOOTERS), None)] * rng.randint(0, 1)


def write_text(path, rows, rng):
    separator = rng.choice([",", ";", "\t", "|", " "])
    mark = rng.choice(".,") if separator in ";\t" else "."
    style = rng.choice(["{:.5f}", "{:.6e}"])
    lines = []
    for kind, cells, _ in rows:
        if not isinstance(cells, str):
            cells = [x if isinstance(x, str) else style.format(x).replace(".", mark) for x in cells]
            if separator == " ":
                cells = "  ".join(
                    f'"{x}"' if (" " in x and not x.endswith("err")) or not x else x for x in cells
                )
            else:
                text = io.StringIO()
                csv.writer(text, delimiter=separator, lineterminator="").writerow(cells)
                cells = text.getvalue()
        lines.append(rng.choice(MARKS) * (kind == "commented_run") + cells)
    ending, encoding = rng.choice(["\n", "\r\n", "\r"]), rng.choice(["utf-8", "utf-16", "cp1252"])
    path.write_bytes((ending.join(lines) + ending * rng.randint(0, 2)).encode(encoding))


def write_workbook(path, rows, rng):
    book, margin = openpyxl.Workbook(), [None] * rng.randint(0, 1)
    for kind, cells, _ in rows:
        cells = [cells] if isinstance(cells, str) else cells
        first = f"#{cells[0]}" if kind == "commented_run" else cells[0]
        book.active.append([*margin, first, *cells[1:]])
    with path.open("wb") as file:
        book.save(file)


def read(path, by=None):
    tables = []
    runs = read_runs(
        [path], ["a", "b"], ["y"], TableOptions(), by=by, record=lambda x, _: tables.append(x)
    )
    return runs, tables[0].skipped


def check_dressed_table(path, write, seed):
    rng = random.Random(seed)
    rows = random_rows(rng)
    write(path, rows, rng)
    written = [values for kind, _, values in rows if kind == "run"]
    runs, skipped = read(path, "g" if len(written[0]) > 3 else None)
    np.testing.assert_allclose([x.inputs + x.outputs for x in runs], [x[:3] for x in written])
    assert [run.group for run in runs] == ["".join(values[3:]) for values in written]
    others = [(at, row[0]) for at, row in enumerate(rows, 1) if row[0] not in ("run", "names")]
    assert [each[:2] for each in skipped] == others
    failed = sum(run.failed for run in runs)
    assert failed == sum(math.isnan(values[2]) for values in written)
    assert (len(runs) - failed) + failed + len(skipped) == len(rows) - 1
    return Counter(kind for _, kind in others)


@pytest.mark.parametrize(("write", "count"), [(write_text, 200), (write_workbook, 30)])
def test_rows_read_failed_and_skipped_add_up_to_the_rows_written(tmp_path, write, count):
    seen = Counter()
    for seed in range(count):
        seen += check_dressed_table(tmp_path / f"runs{seed}", write, seed)
    assert len(seen) == 9  # every kind of row was among them


def write_hspice(file, runs, rng):
    width = rng.randint(2, 6)
    records = [["index", "a", "b", "y", "temper", "alter#"]]
    for at, run in enumerate(runs, 1):
        values = ("failed" if math.isnan(x) else f"{1000 * x:.2f}m" for x in run.values())
        records.append([str(at), *values, "25.0000", "1"])
    lines = ["  ".join(x[at : at + width]) for x in records for at in range(0, 6, width)]
    file.write("\n ".join(["$DATA1 SOURCE='HSPICE'", ".TITLE 'own'", *lines]).encode())
    return 2


def write_ltspice(file, runs, rng):
    lines = ["Circuit: own.asc", *(f".step a={x['a']} b={x['b']}" for x in runs), ""]
    lines += ["Measurement: y", "  step\tMAX(v(y))\tFROM\tTO"]
    for at, run in enumerate(runs, 1):
        lost = [f"{at:6}\tfailed"] * rng.randint(0, 1)
        lines += lost if math.isnan(run["y"]) else [f"{at:6}\t{run['y']}\t0\t0.001"]
    text = "\r\n".join([*lines, "", "Total elapsed time: 0.3 seconds.", "tnom = 27"])
    file.write(text.encode(rng.choice(["utf-16-le", "utf-8"])))
    return 3


def write_xyce(file, runs, rng):
    lines = [f"{name.upper()} = {x}" for run in runs for name, x in run.items()]
    file.write("\n".join(lines).replace("nan", "FAILED").encode())


def arrays(runs):
    return {name: np.array([run[name] for run in runs]) for name in "aby"}


WRITERS = {
    "hspice": write_hspice,
    "ltspice": write_ltspice,
    "xyce": write_xyce,
    "mat": lambda file, runs, rng: savemat(file, arrays(runs), do_compression=rng.random() < 0.5),
    "npy": lambda file, runs, _: np.save(file, pd.DataFrame(runs).to_records(index=False)),
    "npz": lambda file, runs, _: np.savez(file, **arrays(runs)),
    "parquet": lambda file, runs, _: pd.DataFrame(runs).to_parquet(file),
}


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_each_tools_format_gives_the_runs_written(tmp_path, write):
    for seed in range(10):
        rng = random.Random(seed)
        written = random_values(rng, rng.randint(4, 30))
        with (tmp_path / "runs").open("wb") as file:
            others = write(file, written, rng) or 0
        runs, skipped = read(tmp_path / "runs")
        expected = [list(run.values()) for run in written]
        np.testing.assert_allclose([run.inputs + run.outputs for run in runs], expected)
        assert len(skipped) == others
