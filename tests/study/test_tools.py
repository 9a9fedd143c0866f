"""The files and the printed results of HSPICE, Xyce, LTspice, Cadence, MATLAB and NumPy."""

import io
import math
import random
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from gprisk import InputError
from gprisk.study.config.study_file import read_study
from gprisk.study.simulator.outputs import extra_outputs, read_output
from gprisk.study.tables import TableOptions, read_table
from gprisk.study.tables.runs import read_runs
from tests.warned import may_warn, warns

DATA = np.array([[1.5, 5e-12, 3e6], [2.5, 6e-12, np.nan], [-0.25, 7e-12, 2.5e-3]])
HSPICE = """$DATA1 SOURCE='HSPICE' VERSION='made up' PARAM_COUNT=2
.TITLE '* a test of 3 runs'
 index            a                b
                  y                temper           alter#
 1                 1.5000           5.0000p
                   3.0000x          25.0000        1
 2                 2.5000           6.000e-12
                  failed            25.0000        1
 3               -250.0000m         7.0000p
                   2.5000m          25.0000        1
"""
LTSPICE = """Circuit: * own.asc

.step a=1.5 b=5e-012 temp=-40°C
Heightened Def Con from 1e-006 to 2e-006
.step a=2.5 b=6e-012 temp=27°C
.step a=-0.25 b=7e-012 temp=85°C

Measurement: y
  step\tMAX(v(out))\tFROM\tTO
     1\t3e+006\t0\t0.001
     2\tfailed
     3\t0.0025\t0\t0.001

Measurement "never" FAIL'ed

Measurement: rise
  step\tv(out)=0.5
     1\t1e-005
     2\t0
     3\t3e-005

Measurement: gain
  step\tv(out)\tat
     1\t(20dB,180°)\t1000
     3\t(-20dB,60°)\t1000

Date: Mon Jan 05 10:00:00 2026
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def written(text, name="runs", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return Path(name)


def read(*paths, outputs=("y",), **options):
    runs = read_runs([Path(x) for x in paths], ["a", "b"], outputs, TableOptions(**options))
    return np.array([run.inputs + run.outputs for run in runs])


def test_hspice_wraps_its_names_and_its_runs():
    table = read_table(written(HSPICE))
    assert [row.line for row in table.rows] == [5, 7, 9]
    np.testing.assert_array_equal(read("runs"), DATA)
    np.testing.assert_array_equal(read("runs", decimal=","), DATA)
    np.testing.assert_array_equal(read(written(HSPICE * 2)), [*DATA, *DATA])
    np.testing.assert_array_equal(read(written(HSPICE.split("\n", 2)[2])), DATA)


def test_a_measure_may_have_any_name():
    for name in ("error", "pass", "v(p,n)"):
        text = HSPICE.replace("  y  ", f"  {name}  ")
        np.testing.assert_array_equal(read(written(text), outputs=[name]), DATA)
    assert read_table(written("$DATA,y\n1,2\n3,4\n")).names == ["$DATA", "y"]


def test_hspices_other_forms_of_measure_file():
    title = HSPICE[: HSPICE.index(" index")]
    as_csv = "index,a,b,y,alter#\n1,1.5,5p,3x,1\n2,2.5,6p,failed,1\n"
    listed = "a = 1.5\nb = 5p\ny = 3x\nalter# = 1\na = 2.5\nb = 6p\ny = failed\nalter# = 1\n"
    for text in (as_csv, listed):
        np.testing.assert_array_equal(read(written(title + text)), DATA[:2])


def test_a_wrapped_run_that_is_not_whole_never_shifts_the_others():
    lines = HSPICE.splitlines(keepends=True)
    table = read_table(written("".join(lines[:-1])))
    assert (len(table.rows), table.skipped[-1][:2]) == (2, (9, "incomplete_run"))
    for lost in (4, 5):
        with pytest.raises(InputError, match="runs, line 5: the run that starts here"):
            read(written("".join(lines[:lost] + lines[lost + 1 :])))
    with pytest.raises(InputError, match=r"line 13: .*Keep one table"):
        read(written(HSPICE + HSPICE.replace("a                b", "b                a")))


def test_xyce_has_a_table_of_steps_and_a_measure_file_for_each():
    rows = "".join(f"{at}  {a:.8e}  {b:.8e}\n" for at, (a, b, _) in enumerate(DATA))
    written(f"STEP   A   B\n{rows}End of Xyce(TM) Parameter Sweep\n", "x.cir.res")
    for at, y in enumerate(["3.000000e+06", "FAILED", "2.500000e-03"]):
        written(f"OTHER: FAILED\nY = {y}\n", f"x.cir.mt{at}")
    np.testing.assert_array_equal(read("x.cir.res", "x.cir.mt0"), DATA)
    Path("x.cir.mt1").unlink()
    with pytest.raises(InputError, match=r"3 runs, and x\.cir\.mt0 has 1"):
        read("x.cir.res", "x.cir.mt0")


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16-le", "utf-16"])
def test_ltspice_logs_a_block_for_each_measure(encoding):
    path = written(LTSPICE.replace("\n", "\r\n"), encoding=encoding)
    np.testing.assert_array_equal(read(path), DATA)
    others = read(path, outputs=["temp", "never", "rise", "gain_db", "gain_re"])[:, 2:]
    nan = math.nan
    expected = [[-40, nan, 1e-5, 20, -10], [27, nan, nan, nan, nan], [85, nan, 3e-5, -20, 0.05]]
    np.testing.assert_allclose(others, expected)
    assert [each[:2] for each in read_table(path).skipped] == [(1, "log"), (4, "log"), (27, "log")]


def test_what_an_ltspice_log_leaves_in_doubt_is_refused():
    with pytest.raises(InputError, match=r'column "gain": .*complex number\. Add _db'):
        read(written(LTSPICE), outputs=["gain"])
    with pytest.raises(InputError, match=r"2 \.step lines, and measures for 3 steps"):
        read(written(LTSPICE.replace(".step a=2.5", "a=2.5")))
    with pytest.raises(InputError, match="no measure for each step"):
        read(written(LOG + "tnom = 27"))
    with pytest.raises(InputError, match='"y" is logged twice'):
        read(written(LTSPICE * 2))


def column(cell, **options):
    table = read_table(written(f"a,y\n1,{cell}\n"), options=TableOptions(**options))
    return table.numbers(1, may_fail=True)[0]


@pytest.mark.parametrize(
    ("cell", "cadence", "spice"),
    [
        ("1.2M", 1.2e6, 1.2e-3),
        ("1.2MHz", 1.2e6, 1.2e-3),
        ("1.2m", 1.2e-3, 1.2e-3),
        ("3 mV", 3e-3, 3e-3),
        ("950K", 950e3, 950e3),
        ("4a", 4e-18, 4e-18),
        ("2P", 2e15, 2e-12),
        ("1meg", None, 1e6),
        ("2x", None, 2e6),
        ("5N", None, 5e-9),
        ("5A", None, None),
    ],
)
def test_each_convention_has_its_own_suffixes(cell, cadence, spice):
    for options, value in (
        ({"cadence_suffixes": True}, cadence),
        ({"spice_suffixes": True}, spice),
    ):
        if value is None:
            with pytest.raises(InputError, match="is not a number"):
                column(cell, **options)
        else:
            assert column(cell, **options) == value


def test_the_advice_on_a_suffix_gives_both_readings_of_m():
    with pytest.raises(InputError, match=r"is 1\.2e6 to Cadence, and 1\.2e-3 to SPICE"):
        column("1.2M")
    with pytest.raises(InputError, match=r"cadence_suffixes .*mega.* spice_suffixes .*milli"):
        column("950k")


def test_the_study_file_takes_one_convention_and_a_capital_milli_is_called_out():
    def study(*keys):
        law = '{ distribution = "normal", mean = 0, std = 1 }'
        table = "".join(f"table.{key}_suffixes = true\n" for key in keys)
        return read_study(written(f'runs = "t"\ninputs.a = {law}\nspecs.y.lower = 0\n{table}', "s"))

    written("a,y\n1m,950k\n2m,1.1M\n", "t")
    assert study("cadence").table_runs()[1].outputs == (1.1e6,)
    with warns("suffix_read_as_milli", match='line 3: the M in "1.1M"'):
        assert study("spice").table_runs()[1].outputs == (1.1e-3,)
    with pytest.raises(InputError, match="table: M is milli under spice_suffixes"):
        study("spice", "cadence")


def cells(*texts):
    return np.array(texts, dtype=object)


VECTORS = dict(zip("aby", DATA.T, strict=True))
RECORDS = np.rec.fromarrays(DATA.T, names=list("aby"))


@pytest.mark.parametrize(
    ("variables", "keywords"),
    [
        (VECTORS | {"seed": 3, "note": "text", "time": np.arange(7.0)}, {}),
        (VECTORS, {"oned_as": "column", "do_compression": True}),
        (VECTORS, {"format": "4"}),
        ({"results": VECTORS}, {}),
        ({"results": RECORDS}, {}),
        (
            {
                "X": DATA[:, 1::-1],
                "y": DATA[:, 2],
                "input_names": cells("b", "a"),
                "output_names": "y",
            },
            {},
        ),
        ({"X": DATA[:, 1::-1], "y": DATA[:, 2], "input_names": ["b", "a"]}, {}),
        ({"data": DATA[:, ::-1], "names": ["y", "b", "a  "]}, {}),
    ],
)
def test_matlab_files_in_their_usual_layouts(variables, keywords):
    savemat("runs.mat", variables, **keywords)
    np.testing.assert_array_equal(read("runs.mat"), DATA)


def test_two_structs_with_the_same_fields_are_told_apart():
    savemat("runs.mat", {"old": VECTORS, "new": dict(zip("aby", DATA.T + 1, strict=True))})
    with pytest.raises(InputError, match=r'no column "a".*"old\.a"'):
        read("runs.mat")
    table = read_table(Path("runs.mat"))
    assert table.numbers(table.column("old.a"), may_fail=False) == DATA[:, 0].tolist()


def test_matrices_without_names_follow_the_study_and_say_so():
    savemat("runs.mat", {"data": DATA})
    for name, array in {"runs": DATA, "x": DATA[:, :2], "y": DATA[:, 2], "named": RECORDS}.items():
        np.save(name, array)
    for names in (["runs.mat"], ["runs.npy"], ["x.npy", "y.npy"]):
        with warns("unnamed_columns", match="for a, b"):
            np.testing.assert_array_equal(read(*names), DATA)
    np.testing.assert_array_equal(read("named.npy"), DATA)


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


@pytest.mark.parametrize("save", [np.save, np.savez])
def test_objects_in_an_array_are_never_unpickled(save):
    with open("runs", "wb") as file:
        save(file, np.array([Marker()] * 3))
    with pytest.raises(InputError, match="holds Python objects"):
        read("runs")
    assert not Path("unpickled").exists()


def saved(save, *arguments):
    file = io.BytesIO()
    save(file, *arguments)
    return file.getvalue()


def mat_of_zeros():
    packer = zlib.compressobj(1)
    packed = b"".join(packer.compress(bytes(2**24)) for _ in range(17)) + packer.flush()
    return saved(savemat, {}) + struct.pack("=II", 15, len(packed)) + packed


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (lambda: b"MATLAB 7.3 MAT-file".ljust(512) + b"\x89HDF", r"-v7\.3.*'-v7'"),
        (lambda: b"# Created by Octave 9\n# name: a\n", "Octave's own format"),
        (lambda: saved(savemat, {"note": "text"}), "no vector or matrix"),
        (lambda: saved(savemat, VECTORS | {"y": [1.0, 2.0]}), '"y" has 2'),
        (lambda: saved(savemat, VECTORS)[:-9], "damaged"),
        (lambda: saved(savemat, VECTORS).replace(b"\x09\0\0\0", b"\x0e\0\0\0"), "damaged"),
        (mat_of_zeros, "when unpacked"),
        (lambda: saved(np.save, np.zeros((2, 2, 2))), "3 dimensions"),
        (lambda: saved(np.save, DATA).replace(b"3), }" + b" " * 9, b"3000000000), }"), "unpacked"),
    ],
)
def test_arrays_that_are_no_table_are_refused_with_the_way_out(content, message):
    Path("runs").write_bytes(content())
    with pytest.raises(InputError, match=f"runs: .*{message}"):
        read("runs")


@pytest.mark.parametrize("text", [HSPICE, LTSPICE], ids=["hspice", "ltspice"])
def test_any_damage_to_a_measure_file_gives_runs_or_an_input_error(text):
    rng = random.Random(0)
    for _ in range(300):
        start = rng.randrange(len(text))
        damage = rng.choice(["", "\n", "\t", "=", "#", "*** ", ",", "$", "9", "\n.step \n"])
        try:
            with may_warn("unnamed_columns"):
                found = read(
                    written(text[:start] + damage + text[start + rng.choice([0, 1, 40]) :])
                )
        except InputError as error:
            assert str(error).startswith("runs")  # noqa: PT017
        else:
            assert len(found) <= 4


LOG = """Circuit: * own.asc
peak: MAX(v(out))=1.25 FROM 0 TO 0.001
late: v(out)=-0.5 at 0.0005
half: v(out)=0.5 AT 7.1e-005
rise=0.00022 FROM 1e-005 TO 0.00023
ratio: peak/late=-2.5
gain: v(out)=(-3dB,-45°) at 1000
Measurement "never" FAIL'ed
Total elapsed time: 0.1 seconds.
"""


@pytest.mark.parametrize(
    ("text", "name", "value"),
    [
        (" tpd=  23.45p  targ=   1.0323n   trig=   1.0025n", "tpd", 23.45e-12),
        (" idd=  -5.07m  from=   0.     to=  10.0000n", "idd", -5.07e-3),
        (" ugf= 12.5x", "ugf", 12.5e6),
        ("PEAK = 1.5e+00 at time = 2.5e-04", "peak", 1.5),
        ("y = 4\ny: retries=3\nTotal elapsed time: 3 s", "y", 4),
        ("Result: gain=3", "Result: gain", 3),
        ("ratio: peak/late=-2.5", "ratio", -2.5),
        ("".join(HSPICE.splitlines(keepends=True)[:6]), "y", 3e6),
        (LOG, "peak", 1.25),
        (LOG, "late", -0.5),
        (LOG, "half", 7.1e-5),
        (LOG, "rise", 0.00022),
        (LOG, "gain_db", -3),
        (LOG.encode("utf-16").decode(errors="replace"), "gain_deg", -45),
    ],
)
def test_printed_results_are_read_by_name(text, name, value):
    assert read_output(name, text, None, own_file=False) == value


@pytest.mark.parametrize(
    ("text", "name", "message"),
    [
        (" tpd= failed  targ= not found  trig= 1.0025n", "tpd", 'is "failed"'),
        (LOG, "never", 'is "failed"'),
        (LOG, "gain", "complex; add _db"),
        ("y = 1.2M", "y", "could mean two things"),
        ("y = 2.5m", "y", "could mean two things"),
        ("y = 40g", "y", "could mean two things"),
        ("y = 3.0x", "y", "could mean two things"),
        ("y: retries=3", "y", "was not printed"),
        ("y = 300K", "y", "could mean two things"),
        (HSPICE.replace("failed", "1"), "y", "was printed as"),
    ],
)
def test_a_printed_result_that_is_in_doubt_gives_no_number(text, name, message):
    with pytest.raises(ValueError, match=message):
        read_output(name, text, None, own_file=True)


def test_a_convention_settles_a_printed_m():
    found = (
        read_output("y", "y=2M", None, own_file=False, suffixes=x) for x in ("spice", "cadence")
    )
    assert list(found) == [2e-3, 2e6]


def test_every_measure_of_a_log_is_kept_under_its_own_name():
    parts = [f"gain_{part}" for part in ("db", "mag", "deg", "re")]
    assert list(extra_outputs(LOG)) == ["peak", "late", "half", "rise", "ratio", *parts]
