import math

import pytest

from gprisk import InputError
from gprisk.study.tables import TableOptions
from gprisk.study.tables.runs import read_runs

CLEAN = "cl,gain\n1.5,1234.5\n-2e-3,7\n0.25,8\n"
VALUES = [(1.5, 1234.5), (-2e-3, 7), (0.25, 8)]


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "runs.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        runs = read_runs([path], ["cl"], ["gain"], TableOptions(**options))
        return [run.inputs + run.outputs for run in runs]

    return read


FORMS = {
    "clean": CLEAN,
    "semicolons": CLEAN.replace(",", ";"),
    "tabs with one trailing": CLEAN.replace(",", "\t").replace("\n", "\t\r\n"),
    "spaces": CLEAN.replace(",", "    "),
    "comma and space": CLEAN.replace(",", ", "),
    "old mac": CLEAN.replace("\n", "\r"),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": ("Résultats\n" + CLEAN).encode("cp1252"),
    "quoted": '"cl","gain"\n"1.5","1,234.5"\n"-2e-3","7"\n"0.25","8"',
    "decimal commas": "cl;gain\n1,5;1.234,5\n-2e-3;7\n0,25;8",
    "fortran": "cl gain\n1.5D+00 1.2345d3\n−2.0D-03 7.\n.25 0.8+001",
    "title and comments": "Run of 3 May 2026\n\n# cl in F\n" + CLEAN.replace("7\n", "7\n# x\n,\n"),
    "units row": CLEAN.replace("gain\n", "gain\nF,dB\n"),
    "units in names": CLEAN.replace("cl,gain", " CL [F] ,Gain (dB)"),
    "other columns": ',note,cl,gain\n0,a b,1.5,1234.5\n1,,-2e-3,7\n2,"c,d",0.25,8',
    "row labels of R": 'cl gain\n"1" 1.5 1234.5\n"2" -2e-3 7\n"3" 0.25 8',
    "numpy": "# cl gain\n" + CLEAN.replace(",", " ").split("\n", 1)[1],
    "dakota": "%eval_id interface cl gain \n1 NO_ID 1.5 1234.5\n2 NO_ID -2e-3 7\n3 NO_ID 0.25 8",
    "comsol": "% Model: a.mph\n% Table: 1\n% cl (F)      gain (dB)\n1.5  1234.5\n-2e-3  7\n0.25  8",
    "joined files": CLEAN.replace("7\n", "7\ncl,gain\n"),
}


@pytest.mark.parametrize("content", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_runs(read, content):
    assert read(content) == VALUES


@pytest.mark.parametrize("mark", ["", "nan", "-nan", "NaN", "inf", "failed", "#N/A", "#DIV/0!"])
def test_a_marked_output_is_a_failed_run_even_in_the_first_row(read, mark):
    (cl, gain), *others = read(CLEAN.replace("1234.5", mark))
    assert (cl, others) == (1.5, VALUES[1:])
    assert math.isnan(gain)


def test_spice_suffixes_are_read_when_asked_for(read):
    assert read("cl,gain\n5p,1meg\n2.2uF,1M", spice_suffixes=True) == [(5e-12, 1e6), (2.2e-6, 1e-3)]


def test_the_decimal_mark_can_be_stated(read):
    assert read("cl;gain\n1,234;5", decimal=",") == [(1.234, 5)]
    assert read("cl;gain\n1,234;5", decimal=".") == [(1234, 5)]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("0.25", "5p"), 'line 4, column "cl": "5p" is not a number. Write 5e-12'),
        (CLEAN.replace("7", "seven"), 'line 3, column "gain": "seven" is not a number'),
        (CLEAN.replace("1.5,1234.5", "x,3"), "line 2"),
        (CLEAN.replace("0.25", ""), 'line 4, column "cl": the cell is empty'),
        (CLEAN.replace("0.25", "nan"), 'line 4, column "cl"'),
        (CLEAN.replace("0.25", "0,25"), "line 4: it has 3 cells"),
        (CLEAN.replace("0.25", '"0.25'), "line 4"),
        (CLEAN.replace("gain", "gian"), 'no column "gain". Did you mean "gian"'),
        ("cl;gain\n1,234;5", "decimal mark or a thousands separator"),
        ("cl,gain,cl\n1,2,3", 'columns 1 and 3 are both "cl"'),
        (CLEAN + "gain,cl\n1,2\n", "line 5: it names other columns"),
        ("cl gain other\n1 2 3\n4 5\n6 7 8", "line 3: it has 2 cells"),
        ("", "empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not a text file"),
    ],
)
def test_mistakes_name_their_place(read, content, message):
    with pytest.raises(InputError, match=f"runs.csv.*{message}"):
        read(content)
