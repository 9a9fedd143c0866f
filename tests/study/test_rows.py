"""Which rows of a table are runs, and what the others are reported to be."""

import math
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from gprisk import InputError
from gprisk.study.config.study_file import read_study
from gprisk.study.tables import TableOptions, read_table
from gprisk.study.tables.runs import read_runs, read_tables
from tests.warned import warns

A, B = np.random.default_rng(0).normal(size=(2, 12)).round(6)
FRAME = pd.DataFrame({"a": A, "b": B, "y": (A + B**2).round(6)})
BARE = FRAME.to_csv(index=False)
COUNTED = FRAME.to_csv(index_label="id")
LABELLED = FRAME.rename(index="r{}".format).to_csv(index_label="id")
LAW = '{ distribution = "normal", mean = 0, std = 1 }'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="runs.csv"):
    Path(name).write_text(text, encoding="utf-8")
    return Path(name)


def values(path, **keywords):
    runs = read_runs([path], ["a", "b"], ["y"], TableOptions(), **keywords)
    return np.array([run.inputs + run.outputs for run in runs])


def skipped(path):
    return [each[:2] for each in read_table(path, ["a", "b", "y"]).skipped]


def inserted(text, line, row):
    lines = text.splitlines()
    return "\n".join([*lines[: line - 1], row, *lines[line - 1 :]]) + "\n"


def figures(frame, label=None):
    return ",".join([*([] if label is None else [label]), *(f"{x:.6f}" for x in frame)])


@pytest.mark.parametrize("separator", [",", " ", "\t"])
@pytest.mark.parametrize("mark", ["#", "# ", "%", "// ", "!", "*", "## "])
def test_a_mark_before_numbers_sets_the_run_aside(mark, separator):
    for table, row in ((BARE, "0.5,1,2"), (COUNTED, "12,0.5,1,2")):
        path = written(inserted(table, 4, mark + row).replace(",", separator))
        np.testing.assert_array_equal(values(path), FRAME)
        assert skipped(path) == [(4, "commented_run")]


@pytest.mark.parametrize("label", ["#3 SS", "#3", "%wet", "*", "!a", "//b", "# of ribs", '"# r3"'])
@pytest.mark.parametrize("line", [2, 6, 14])
def test_a_mark_that_starts_a_label_is_data(label, line):
    path = written(inserted(LABELLED, line, f"{label},0.5,1,2"))
    runs = read_runs([path], ["a", "b"], ["y"], TableOptions(), by="id")
    assert (len(runs), runs[line - 2].group, skipped(path)) == (13, label.strip('"'), [])


def study(more=""):
    text = f'runs = "runs.csv"\ninputs.a = {LAW}\ninputs.b = {LAW}\nspecs.y.upper = 1\n{more}'
    return read_study(written(text, "study.toml"))


def test_a_mark_before_a_label_like_the_others_is_never_passed_over():
    written(inserted(LABELLED, 4, "# r12,0.5,1,2"))
    with warns("skipped_rows", match=r"1 commented-out run \(line 4\)"):
        assert len(study().table_runs()) == 12
    written(inserted(LABELLED, 4, "#r12,0.5,1,2"))
    with warns("doubtful_labels", match='line 4: "#r12"'):
        assert len(study().table_runs()) == 13


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "cell", ["********", "########", "#NV", "#GETTING_DATA", "eval err", "sim err", "Err:502"]
)
def test_a_cell_without_a_value_is_a_failed_run_in_any_place(cell, separator):
    for order in ("yab", "aby"):
        row = separator.join({"a": "1", "b": "2", "y": cell}[name] for name in order)
        for line in (2, 7, 14):
            text = FRAME[list(order)].to_csv(index=False, sep=separator)
            found = values(written(inserted(text, line, row)))
            np.testing.assert_array_equal(found, np.insert(FRAME, line - 2, [1, 2, math.nan], 0))


def test_an_input_that_overflowed_is_an_error_and_a_banner_is_a_comment():
    with pytest.raises(InputError, match=r'line 3, column "a": "\*{7}"'):
        values(written(inserted(BARE, 3, "*******,1,2")))
    assert skipped(written(inserted(BARE, 3, "*******"))) == [(3, "comment")]
    column = read_table(written("*****\n* results\n*****\ny\n1.5\n*****\n2.5\n"))
    np.testing.assert_equal(column.numbers(0, may_fail=True), [1.5, math.nan, 2.5])


@pytest.mark.parametrize(
    "label",
    [
        "Average",
        "Totals",
        "Std. Dev.",
        "STDEV.S",
        "Grand Total",
        "Mean (n=12)",
        "mean+3sigma",
        "Cpk",
    ],
)
def test_a_summary_is_known_by_its_label(label):
    for table in (LABELLED, COUNTED):
        assert skipped(written(f"{table}\n{label},1,2,3\n")) == [(15, "summary")]
    assert skipped(written(f"{BARE}{label},,3\n")) == [(14, "summary")]


@pytest.mark.parametrize("statistic", ["mean", "std", "max", "sum"])
@pytest.mark.parametrize(
    ("table", "label"), [(BARE, None), (LABELLED, ""), (LABELLED, "Keskiarvo")]
)
def test_a_summary_without_a_known_label_is_known_by_its_numbers(table, label, statistic):
    row = figures(FRAME.agg(statistic), label)
    assert skipped(written(f"{table}{row}\n")) == [(14, "summary")]


def test_a_block_of_statistics_is_a_summary_as_a_whole():
    block = FRAME.describe().to_csv(header=False) + "Hurst,1,2,3\n"
    assert skipped(written(COUNTED + block)) == [(line, "summary") for line in range(14, 23)]
    spaced = (LABELLED + "Std Dev,1,1,1\n").replace(",", " ")
    assert skipped(written(spaced)) == [(14, "summary")]


@pytest.mark.parametrize("form", ["{} Average,", "{},Mean", "Mean,{}"])
@pytest.mark.parametrize("at_the_end", [False, True])
def test_each_groups_subtotal_is_a_summary(form, at_the_end):
    lines, last = ["lot,id,a,b,y"], []
    for lot, own in FRAME.groupby(np.repeat(["A", "B", "C"], 4)):
        lines += [figures(row, f"{lot},r{at}") for at, row in own.iterrows()]
        (last if at_the_end else lines).append(figures(own.mean(), form.format(lot)))
    np.testing.assert_array_equal(values(written("\n".join(lines + last))), FRAME)


@pytest.mark.parametrize(
    "labels",
    [
        ["min", "typ", "max"] * 4,
        ["target"] * 6 + ["max"] * 6,
        [*"abcde", "max", *"fghijk"],
        [*"CDEFGHIJKLMN"],
        [*(f"r{at}" for at in range(9)), "min", "typ", "max"],
        [*(f"r{at}" for at in range(11)), "nominal"],
    ],
)
def test_runs_whose_labels_sound_like_statistics_are_runs(labels):
    path = written(FRAME.set_axis(labels).to_csv(index_label="corner"))
    np.testing.assert_array_equal(values(path), FRAME)


@pytest.mark.parametrize("label", ["max", "min", "mean", "high", "target", "+3sigma", "yield"])
@pytest.mark.parametrize("at", [0, 11])
def test_a_first_or_last_run_with_a_corners_label_is_used_with_a_warning(label, at):
    frame = FRAME.assign(id=[label if k == at else f"r{k}" for k in range(12)])
    for order in (["id", *"aby"], [*"aby", "id"]):
        path = written(frame[order].to_csv(index=False))
        np.testing.assert_array_equal(values(path), FRAME)
        assert [f'"{label}"' in str(x) for x in read_table(path).caveats] == [True]


@pytest.mark.parametrize("statistic", ["max", "min", "mean"])
@pytest.mark.parametrize("line", [2, 14])
def test_a_summary_that_is_a_little_out_of_date_is_still_one(statistic, line):
    row = figures(FRAME.agg(statistic) + 0.01, statistic)
    assert skipped(written(inserted(LABELLED, line, row))) == [(line, "summary")]


@pytest.mark.parametrize("joint", ["_", " ", ","])
def test_the_corners_of_a_grid_are_runs(joint):
    levels = {"min": 0.9, "nom": 1.0, "max": 1.1}
    rows = [
        f"{p}{joint}{q},{a},{b},{1.37 * (a + b):.3f}"
        for p, a in levels.items()
        for q, b in levels.items()
    ]
    assert len(values(written("\n".join([f"p{joint}q,a,b,y", *rows])))) == 9


@pytest.mark.parametrize("line", [2, 7, 14])
def test_a_failed_run_is_never_taken_for_units_or_prose(line):
    table = FRAME.assign(z=A).rename(index="r{}".format).to_csv(index_label="id")
    with pytest.raises(InputError, match=f'line {line}, column "b": "timeout"'):
        values(written(inserted(table, line, "retest,0.5,timeout,timeout,timeout")))
    for row in ("nominal,0,,,", "retest,0.123,,,"):
        assert len(read_table(written(inserted(table, line, row))).rows) == 13


def test_a_runs_label_or_note_sets_nothing_aside():
    for frame in (
        FRAME.assign(id="unit")[["id", *"aby"]],
        FRAME.assign(note=["ok"] * 11 + ["invalidated previous results"]),
    ):
        np.testing.assert_array_equal(values(written(frame.to_csv(index=False))), FRAME)


def test_a_comment_that_happens_to_fit_the_columns_is_no_run():
    for row in ("#units,1,1,1", "#mean,1,2,3"):
        np.testing.assert_array_equal(values(written(inserted(LABELLED, 2, row))), FRAME)
    spaced = FRAME.y.rename("r{}".format).to_csv(index_label="id", sep=" ")
    assert len(read_table(written(spaced + "#seed 42\n")).rows) == 12
    (caveat,) = read_table(written(LABELLED + "#seed,1,2,3\n")).caveats
    assert caveat.code == "doubtful_labels"


def test_the_empty_cell_that_pandas_writes_in_a_single_column_is_a_failed_run():
    table = read_table(written(pd.DataFrame({"y": [1.5, None, 2.5]}).to_csv(index=False)))
    np.testing.assert_equal(table.numbers(0, may_fail=True), [1.5, math.nan, 2.5])


def test_a_label_may_stand_in_the_last_column():
    text = FRAME.assign(note="").to_csv(index=False) + "1.5,2,3,Mean\n"
    assert skipped(written(text)) == [(14, "summary")]


def test_a_row_that_stands_out_among_numbered_runs_is_used_with_a_warning():
    written(LABELLED + "nominal,0,0,0\nWorst case,1,2,3\n")
    with warns("doubtful_labels", match='line 15: "Worst case"'):
        assert len(study().table_runs()) == 14


def test_figures_above_the_names_and_files_that_were_joined():
    part = "Temperature,27,1.8\n" + inserted(BARE, 2, "V,V,V")
    assert read_table(written(part)).names == list("aby")
    path = written(inserted(BARE, 2, "V,V,V") * 2)
    assert skipped(path) == [(2, "units"), (15, "header"), (16, "units")]


def test_the_centre_or_the_corner_of_a_design_is_a_run():
    grid = [(a, b, 2.123457 * a + b) for a in (-1.5, 0.25, 2) for b in (1.123456, 2.123456)]
    half = FRAME.assign(y=A + B).to_numpy().tolist()
    mirrored = [*half, *(-np.array(half)).tolist(), [0, 0, 0]]
    for rows in ([*grid, np.mean(grid, 0)], [*grid, grid[-1]], mirrored):
        text = "\n".join(["a,b,y", *map(figures, rows)])
        assert len(values(written(text))) == len(rows)


@pytest.mark.parametrize("line", [1, 2, 14])
@pytest.mark.parametrize(
    "row", ["USL,3,3,1", "Lower spec limit,,,-1", "Target,0,0,0.5", "High,3,3,1"]
)
def test_a_row_of_limits_is_no_run(row, line):
    path = written(inserted(LABELLED, line, row))
    np.testing.assert_array_equal(values(path), FRAME)
    assert skipped(path) == [(line, "limit")]


@pytest.mark.parametrize("units", ["furlong,kip,smoot", "1,1/s,-", "-,-,-", "[V],[V],[dB]", ",,K"])
def test_a_row_of_units_is_known_by_its_place(units):
    table = read_table(written(inserted(BARE, 2, units)))
    assert (table.names, len(table.rows), table.skipped[0][:2]) == (list("aby"), 12, (2, "units"))


@pytest.mark.parametrize(
    "title", ["Inputs,Inputs,Output", "Inputs,,Output", "Bracket study,rev B,May 2026"]
)
def test_a_title_as_wide_as_the_table_is_not_its_names(title):
    assert read_table(written(inserted(BARE, 1, title))).names == list("aby")
    assert read_table(written("Monte Carlo results\n" + BARE.replace(",", " "))).names == list(
        "aby"
    )


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize(
    "footer",
    ["End of Xyce(TM) Simulation", "(12 rows)", "12 runs completed", "Seed:,42", "Checked by Ann"],
)
def test_a_footer_is_no_run(footer, separator):
    for table in (BARE, COUNTED, LABELLED):
        path = written((table + footer).replace(",", separator))
        assert skipped(path) == [(14, "footer")]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LABELLED + "r12,,,\n", 'line 14, column "a"'),
        (BARE + "0.5,diverged,diverged\n", 'line 14, column "b"'),
        (inserted(BARE, 2, "nan,nan,nan"), 'line 2, column "a"'),
        (BARE + "b,a,y\n1,2,3\n", "line 14: it names other columns"),
        (BARE + "u,v,w\n1,2,3\n", "line 14: it names other columns"),
        ("# " + BARE + "# b,a,y\n1,2,3\n", "line 14: it names other columns"),
    ],
)
def test_a_damaged_run_or_a_second_table_is_refused_and_not_skipped(text, message):
    with pytest.raises(InputError, match=message):
        values(written(text))


def test_a_footer_that_is_wider_than_a_short_table_leaves_its_names():
    assert read_table(written("a y\n0 1\n1 3\nEnd of Xyce(TM) Parameter Sweep")).names == ["a", "y"]


def test_prose_among_the_runs_is_reported_with_a_warning():
    written(inserted(BARE, 5, "Error: no convergence"))
    with warns("skipped_rows", match=r"1 stray line \(line 5\)"):
        assert len(study().table_runs()) == 12


@pytest.mark.parametrize(
    ("remark", "count"),
    [
        ("# A non parametric change occurred and invalidated design point results.", 3),
        ("All runs above are invalid: wrong mesh", 3),
        ("# The runs above are not invalid", 0),
        ("# ignore results above 5", 0),
    ],
)
def test_a_remark_may_void_the_runs_above_it(remark, count):
    path = written(inserted(LABELLED, 5, remark))
    np.testing.assert_array_equal(values(path), FRAME[count:])
    assert [line for line, kind in skipped(path) if kind == "voided_run"] == [2, 3, 4][:count]


def test_the_names_after_a_voiding_remark_are_those_that_count():
    old = "#,P1 - a,P2 - y\nName,P1,P2\nDP 0,1,2\nDP 1,3,4\n"
    remark = "# A non parametric change occurred and invalidated design point results.\n"
    new = "#,P1 - a,P3 - b,P2 - y\n" + LABELLED.replace("id,a,b,y", "Name,P1,P3,P2")
    np.testing.assert_array_equal(values(written(old + remark + new)), FRAME)


def test_a_run_that_one_of_two_files_sets_aside_is_set_aside_in_both():
    x = written("a\n1\n#2\n3\n4\n", "x.txt")
    y = written("y\n10\n20\n# 30\n40\n", "y.txt")
    runs = read_runs([x, y], ["a"], ["y"], TableOptions())
    assert [run.inputs + run.outputs for run in runs] == [(1, 10), (4, 40)]
    first, _ = read_tables([x, y], [["a"], ["y"]], TableOptions())
    assert [each[:2] for each in first.skipped] == [(3, "commented_run"), (4, "unpaired_run")]


def workbook(change):
    FRAME.to_excel("runs.xlsx", index=False)
    book = openpyxl.load_workbook("runs.xlsx")
    change(book.active)
    book.save("runs.xlsx")
    return Path("runs.xlsx")


def with_formulas(saved, column="C", kind=""):
    """Return a workbook with a column of formulas, which have this `saved` value."""

    def fill(sheet):
        for line in range(2, 14):
            sheet[f"{column}{line}"] = "=A2+B2"
        sheet["D1"] = "other"

    with zipfile.ZipFile(workbook(fill)) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile("runs.xlsx", "w") as archive:
        for name, part in parts.items():
            for empty in (b"<v></v>", b"<v/>", b"<v />"):
                part = part.replace(
                    b"><f>A2+B2</f>" + empty, f"{kind}><f>1</f><v>{saved}</v>".encode()
                )
            archive.writestr(name, part)
    return Path("runs.xlsx")


@pytest.mark.parametrize("saved", ["", "0"])
def test_formulas_without_saved_values_are_refused_and_not_taken_for_failed_runs(saved):
    with pytest.raises(InputError, match=r'row 2, column "y": "=.*without a saved value'):
        values(with_formulas(saved))
    np.testing.assert_array_equal(values(with_formulas(saved, column="D")), FRAME)


def test_formulas_give_their_saved_values():
    assert values(with_formulas("2.5"))[:, 2].tolist() == [2.5] * 12
    assert np.isnan(values(with_formulas("", kind=' t="str"'))[:, 2]).all()


def test_a_row_that_is_struck_out_is_a_voided_run():
    def strike(sheet):
        for cell in [*sheet[3], sheet["A5"]]:
            cell.font = openpyxl.styles.Font(strike=True)

    path = workbook(strike)
    np.testing.assert_array_equal(values(path), FRAME.drop(1))
    assert skipped(path) == [(3, "voided_run")]


def test_the_tables_of_measured_inputs_are_accounted_for_too():
    from gprisk.study.config.joint_law import joint_law

    written("part,q\n" + "".join(f"p{at},{x}\n" for at, x in enumerate(A)) + "Max,9\n", "q.csv")
    file = study('inputs.q = { distribution = "normal", measurements = "q.csv" }')
    with warns("skipped_rows", match="q.csv"):
        joint_law(file)
    assert file.ledger.records() == [
        {"file": "q.csv", "line": 14, "kind": "summary", "text": "Max,9"}
    ]
