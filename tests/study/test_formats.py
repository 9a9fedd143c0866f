"""Workbooks, Parquet, NumPy archives, separate files and other tools' exports; limits; fuzzing."""

import os
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gprisk import InputError
from gprisk.study.config.drafting.draft import draft_study
from gprisk.study.config.joint_law import joint_law
from gprisk.study.config.study_file import read_study
from gprisk.study.tables import TableOptions, read_table
from gprisk.study.tables.runs import read_runs
from tests.warned import warns

DATA = np.array([[1.234, 5e-12, 3.0], [2.5, 6e-12, np.nan], [-0.1 - 0.2, 7e-12, 1e300]])
FRAME = pd.DataFrame(DATA, columns=["a", "b", "y"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def read(*names, inputs=("a", "b"), **options):
    runs = read_runs([Path(name) for name in names], inputs, ["y"], TableOptions(**options))
    return np.array([run.inputs + run.outputs for run in runs])


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.active.append(["Notes", "made on the 3rd"])
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save("runs.xlsx")


def test_a_workbook_with_a_title_a_margin_and_other_sheets():
    rows = [
        ["Runs"],
        [],
        [None, "A [V]", "b", "y"],
        *([None, *(x if x == x else "#N/A" for x in row)] for row in DATA.tolist()),
    ]
    workbook(runs=rows)
    np.testing.assert_allclose(read("runs.xlsx"), DATA, rtol=1e-15)
    workbook(old=[["a", "b", "y"], [0, 0, 0]], new=rows)
    with pytest.raises(InputError, match=r'sheets "old", "new"\. Choose one'):
        read("runs.xlsx")
    for choice in ("new", 3):
        np.testing.assert_allclose(read("runs.xlsx", sheet=choice), DATA, rtol=1e-15)
    with pytest.raises(InputError, match='Did you mean "new"'):
        read("runs.xlsx", sheet="New ")


@pytest.mark.parametrize(
    "save",
    [
        lambda file: FRAME.to_parquet(file),
        lambda file: np.savez(file, y=DATA[:, 2], b=DATA[:, 1], a=DATA[:, 0], seed=3),
        lambda file: np.savez(
            file, Y=DATA[:, 2:], X=DATA[:, 1::-1], input_names=["b", "a"], output_names=["y"]
        ),
        lambda file: np.savez(file, runs=FRAME.to_records(index=False)),
    ],
)
def test_typed_tables_keep_every_digit(save):
    with open("runs.data", "wb") as file:
        save(file)
    np.testing.assert_array_equal(read("runs.data"), DATA)


def test_columns_without_names_follow_the_study_and_say_so():
    np.savez("runs.npz", y=DATA[:, 2], X=DATA[:, :2])
    np.savetxt("in.txt", DATA[:, :2])
    np.savetxt("out.txt", DATA[:, 2])
    for names in (["runs.npz"], ["in.txt", "out.txt"]):
        with warns("unnamed_columns", match="for a, b"):
            np.testing.assert_array_equal(read(*names), DATA)
    FRAME[["b", "a"]].to_csv("in.csv")
    np.testing.assert_array_equal(read("in.csv", "out.txt"), DATA)
    np.savetxt("out.txt", DATA[1:, 2])
    with pytest.raises(InputError, match=r"3 runs, and out\.txt has 2"):
        read("in.csv", "out.txt")


def test_ansys_design_points():
    rows = "".join(
        f"DP {at},{a!r},{b!r},{'' if y != y else y}\n" for at, (a, b, y) in enumerate(DATA.tolist())
    )
    Path("dp.csv").write_text(
        "# \n# 12/03/2026 10:15:00\n# The parameters defined in the project are:\n"
        "#,P1 - a [mm],P2 - b,P7 - y [MPa]\n# \n"
        "# The following header line defines the name of the columns by reference to "
        "the parameters.\n"
        "Name,P1,P2,P7\n" + rows
    )
    np.testing.assert_array_equal(read("dp.csv"), DATA)
    np.testing.assert_array_equal(read("dp.csv", inputs=["P1", "P2"]), DATA)


def test_a_missing_extra_is_named(monkeypatch):
    FRAME.to_parquet("runs.parquet")
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r'pip install "\.\[parquet\]"'):
        read("runs.parquet")


def bomb(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sheet.xml", bytes(2**28 + 1))


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda path: os.truncate(path, 2**33), "512 MB"),
        (lambda path: path.write_text("1\n" * 2**24), "1,100,000 rows"),
        (lambda path: path.write_text(("1," * 4999 + "1\n") * 5000), "cells"),
        (lambda path: path.write_text(("1 " * 5999 + "1\n") * 5), "5,000 columns"),
        (bomb, "when unpacked"),
    ],
)
def test_a_table_past_the_limits_is_refused_in_little_time_and_memory(write, message):
    Path("runs").touch()
    write(Path("runs"))
    Path("s.toml").write_text(
        'runs = "runs"\ninputs.a = { distribution = "exponential", mean = 1 }\nspecs.y.lower = 0'
    )
    capped = (
        "import resource as r; from gprisk.cli import main; "
        "r.setrlimit(r.RLIMIT_AS, (2**30,) * 2); r.setrlimit(r.RLIMIT_CPU, (20,) * 2); main()"
    )
    done = subprocess.run(
        [sys.executable, "-c", capped, "assess", "s.toml"], capture_output=True, text=True
    )
    assert (done.returncode, message in done.stderr) == (2, True), done.stderr


FUZZ = settings(
    max_examples=400,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
TOKENS = [
    "a",
    "b",
    "y",
    "1",
    "2.5",
    "1,234",
    "-",
    "e9",
    "D+400",
    "5p",
    "nan",
    "#",
    "%",
    "P1 - a",
    "−",
]
TOKENS += [",", ";", "\t", " ", '"', "'", "\n", "\n", "\r", "\0", "[", "]", "\ufeff", "²", "٣"]


@FUZZ
@given(
    st.sampled_from(["", "a,b,y\n", "a;b;y\n1;2;3\n", "a b y\n1 2 3\n4 5 7\n2 1 0\n"]),
    st.lists(st.sampled_from(TOKENS), max_size=40),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_any_text_gives_runs_or_an_input_error(head, tokens, encoding):
    Path("t").write_bytes((head + "".join(tokens)).encode(encoding, "replace"))
    try:
        assert np.isfinite(read("t").reshape(-1, 3)[:, :2]).all()
        assert draft_study([read_table(Path("t"))], ["t"]).startswith("runs")
    except InputError as error:
        assert re.match(r"t[:, ]", str(error))  # noqa: PT017


@settings(FUZZ, max_examples=60)
@given(
    st.sampled_from(["xlsx", "parquet", "npz"]), st.floats(0, 1), st.binary(min_size=1, max_size=8)
)
def test_any_damage_to_a_binary_table_gives_runs_or_an_input_error(kind, place, damage):
    path = Path(f"t.{kind}")
    {"xlsx": FRAME.to_excel, "parquet": FRAME.to_parquet, "npz": lambda p: np.savez(p, **FRAME)}[
        kind
    ](path)
    content = path.read_bytes()
    at = int(place * len(content))
    path.write_bytes(content[:at] + damage + content[at + len(damage) :])
    try:
        assert read(path).shape[-1] in (0, 3)
    except InputError as error:
        assert str(error).startswith(path.name)  # noqa: PT017


STUDY = {
    "runs": '"t"',
    "inputs.a": '{ distribution = "normal", mean = @, std = 1 }',
    "inputs.b": '{ distribution = "weibull", measurements = [1, 2, @] }',
    "inputs.c": '{ distribution = "triangular", lower = 0, mode = @, upper = 9 }',
    "inputs.d": '{ distribution = "lognormal", mean = 1, std = @, upper = 5 }',
    "specs.y": "{ outside = [0, @] }",
    "correlation.a.c": "0.5",
    "curve": '{ along = "a", lower = 1, upper = @ }',
    "model.noise": "@",
    "table.sheet": "@",
}
VALUES = [
    "-1",
    "0",
    "1e308",
    "1e-320",
    "nan",
    "true",
    '"x"',
    "[]",
    "[[1]]",
    "{}",
    "{ a = 1 }",
    "9" * 400,
    "1979-05-27",
    "",
    "=",
]


@settings(FUZZ, max_examples=250)
@given(st.sampled_from(list(STUDY)), st.sampled_from(VALUES), st.booleans())
def test_any_study_file_gives_laws_or_an_input_error(key, value, whole):
    changed = STUDY | {key: value if whole else STUDY[key].replace("@", value)}
    Path("s.toml").write_text("".join(f"{k} = {x.replace('@', '3')}\n" for k, x in changed.items()))
    try:
        file = read_study(Path("s.toml"))
        assert joint_law(file).names == list("abcd")
        assert len(file.specs()) == 1
    except InputError as error:
        assert str(error).startswith("s.toml")  # noqa: PT017


def test_files_that_were_pasted_from_a_page():
    Path("t").write_text("```csv\n" + FRAME.to_csv(index=False) + "```\n")
    np.testing.assert_array_equal(read("t"), DATA)
    law = '{ distribution = "exponential", mean = 1 }'
    text = f'```toml\nspecs.y.lower =\xa00\ninputs."a\xa0b" = {law}\n```'
    Path("s.toml").write_text(text, encoding="utf-8")
    assert read_study(Path("s.toml")).input_names == ["a\xa0b"]
