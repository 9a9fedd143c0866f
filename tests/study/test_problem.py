"""Constants, labels, arrays, corners, derived outputs and systems, in files and in tables."""

import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from gprisk import InputError
from gprisk.study.campaign.entries import Outcome
from gprisk.study.commands.export import all_runs, exported
from gprisk.study.config.joint_law import joint_law
from gprisk.study.simulator.naming import open_study
from tests.warned import warns

NORMAL = 'distribution = "normal", mean = 0, std = 1'
X, Y = f"x = {{ {NORMAL} }}", "y = { lower = 0 }"
GRADE = 'grade = { distribution = "choice", values = ["S235", "S355"] }'
CORNERS = """[corners]
typ = { process = "tt", temp = { value = 27, unit = "K" }, vdd = 1.8 }
max = { process = "ss", temp = 125, vdd = 1.8 }
"""


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def study(inputs=X, specs=Y, more="", table=None):
    if table is not None:
        Path("t.csv").write_text(table)
    first = "" if table is None else 'runs = "t.csv"'
    Path("s.toml").write_text(f"{first}\n[inputs]\n{inputs}\n[specs]\n{specs}\n{more}")
    return open_study(Path("s.toml"))


def rows(file, **options):
    return [[*file.columns.row(x.inputs), *x.outputs] for x in file.table_runs(**options)]


def record(file, point, **outputs):
    journal = file.journal()
    journal.add(["design"], [point], [Outcome(outputs)])
    journal.close()


@pytest.mark.parametrize(
    ("law", "mean", "variance"),
    [
        ('"poisson", mean = 2', 2, 2),
        ('"binomial", n = 10, p = 0.3', 3, 2.1),
        ('"integers", lower = 1, upper = 6', 3.5, 35 / 12),
        ('"choice", values = [0, 10], weights = [3, 1]', 2.5, 18.75),
        ('"choice", values = ["b", "a"], weights = [0.7, 0.3]', 0.3, 0.21),
    ],
)
def test_discrete_laws_have_their_textbook_moments(law, mean, variance):
    x = joint_law(study(f"x = {{ distribution = {law} }}")).sample(4096)[:, 0]
    assert (x.mean(), x.var()) == pytest.approx((mean, variance), rel=0.01)


def test_an_array_is_spelled_out_and_an_element_may_differ():
    entries = f'"ax[1]" = 5\nax = {{ {NORMAL}, unit = "V", count = 3 }}\nvdd = 1.8'
    file = study(entries, more="[bounds]\nax = [-2, 9]")
    assert file.input_names == ["ax[0]", "ax[1]", "ax[2]", "vdd"]
    assert joint_law(file).quantiles_at([1])[0].tolist() == pytest.approx([1, 5, 1, 1.8])
    assert [file.unit_of(name) for name in file.input_names] == ["V", "V", "V", ""]
    assert list(file.content.bounds) == file.input_names[:3]


def test_a_matrix_gives_an_arrays_elements():
    np.savez("t.npz", y=[5, 6], ax=[[1, 2], [3, 4]])
    file = study(f"ax = {{ {NORMAL}, count = 2 }}")
    assert rows(file, table=Path("t.npz")) == [[1, 2, 5], [3, 4, 6]]


def test_an_index_is_not_a_unit():
    table = "ax[1] [V],ax[0] [V],g[0],g[1],y [1]\n1,2,3,4,5\n"
    assert rows(study(f"ax = {{ {NORMAL}, count = 2 }}\ng = 9", table=table)) == [[2, 1, 9, 5]]


@pytest.mark.parametrize(
    "table",
    [
        "y,temp,process,x\n1.25,27,tt,0.11\n2.5,27,TT,0.12\n2.5,125,ss,0.12\n",
        "Corner,x,y\ntyp,0.11,1.25\nTYP,0.12,2.5\nmax,0.12,2.5\n",
        "x;y;corner\n0,11;1,25;typ\n0,12;2,5;typ\n0,12;2,5;max\n",
        "corner,x,process,temp,vdd,y\nold,.11,tt,27,1.8,1.25\n,.12,tt,27,1.8,2.5\n,.12,ss,125,1.8,2.5\n",
    ],
)
def test_a_table_gives_the_settings_or_the_corners_name(table):
    file = study(more=CORNERS, table=table)
    assert (file.column_names, file.unit_of("temp")) == (["x", "process", "temp", "vdd"], "K")
    assert rows(file) == [
        [0.11, "tt", 27, 1.8, "typ", 1.25],
        [0.12, "tt", 27, 1.8, "typ", 2.5],
        [0.12, "ss", 125, 1.8, "max", 2.5],
    ]
    assert [run.group for run in file.table_runs(by="corner")] == ["typ", "typ", "max"]


def test_a_listed_label_is_a_runs_although_it_reads_as_a_limit():
    table = "level,x,y\nlower limit,1,2\nupper limit,2,3\nlower limit,3,4\ntotal,4,1\n"
    level = 'level = { distribution = "choice", values = ["lower limit", "upper limit", "total"] }'
    assert len(rows(study(f"{X}\n{level}", table=table))) == 4


def test_a_label_is_known_after_a_spreadsheet_has_respelled_it():
    grade = 'g = { distribution = "choice", values = ["S 235", "Stähl", "01"] }'
    file = study(f"{X}\n{grade}", table="x,g,y\n1,1,2\n2,s\xa0235,3\n3,Sta\u0308hl,4\n")
    assert [run.inputs[1] for run in file.table_runs()] == [2, 0, 1]


def test_a_constants_column_is_kept_if_the_table_has_it():
    file = study(f'{X}\nvdd = 1.8\nprocess = "tt"', table="x,vdd,y\n1,1.62,2\n")
    assert rows(file) == [[1, 1.62, "tt", 2]]


def test_an_unknown_label_keeps_its_run_under_a_new_code():
    file = study(f"{X}\n{GRADE}", table="x,grade,y\n1,s355,2\n2,S460,3\n3,S235,4\n4,s460,5\n")
    with warns("unknown_label", match='line 3: "grade" is "S460".*2 runs'):
        assert [run.inputs[1] for run in file.table_runs()] == [1, 2, 0, 2]
    assert [caveat.code for caveat in file.caveats()] == ["unknown_label"]


def test_a_journal_is_matched_by_label_after_the_values_are_reordered():
    record(study(f"{X}\n{GRADE}"), [0.5, 1], y=2)
    file = study(f"{X}\n" + GRADE.replace('"S235", "S355"', '"S355", "S235"'))
    assert [run.inputs for run in all_runs(file)] == [(0.5, 0)]


def test_a_row_with_another_label_is_no_copy_among_however_many_labels():
    values = [f"L{at}" for at in range(3000)]
    table = "x,g,y\n0.5,L2998,2\n0.5,L0,2\n"
    file = study(f'{X}\ng = {{ distribution = "choice", values = {values} }}', table=table)
    record(file, [0.5, 2999], y=2)
    record(file, [0.5, 0], y=2)
    assert [run.inputs[1] for run in all_runs(file)] == [2998, 0, 2999]


def test_samples_may_be_text_two_valued_or_constant():
    parts = [f"{'S355' if at % 4 else 'S235'},{235 + 120 * (at % 5 > 0)},1.8" for at in range(40)]
    Path("p.csv").write_text("\n".join(["grade,fy,vdd", *parts]))
    more = '[from_samples]\ntable = "p.csv"\ninputs = ["grade", "fy", "vdd"]'
    file = study(more=more, table="x,grade,fy,y\n1,S355,355,2\n")
    inputs = joint_law(file)
    assert inputs.labels["grade"] == file.labels["grade"] == ("S235", "S355")
    assert inputs.sample(4096).mean(0)[1:].tolist() == pytest.approx([0.75, 331, 1.8], rel=0.01)
    assert str(rows(file)) == "[[1.0, 'S355', 355, 1.8, 2.0]]"


@pytest.mark.parametrize("values", [["thin", "thick"], ["thick", "thin"]])
def test_a_replaced_law_of_text_keeps_its_dependence_in_any_order(values):
    parts = [f"{'thick' if at > 19 else 'thin'},{at**1.5}" for at in range(40)]
    Path("p.csv").write_text("\n".join(["plate,mass", *parts]))
    more = '[from_samples]\ntable = "p.csv"\ninputs = ["plate", "mass"]'
    inputs = joint_law(
        study(f'plate = {{ distribution = "choice", values = {values} }}', more=more)
    )
    plate, mass = inputs.sample(256).T
    assert (
        mass[plate == values.index("thick")].mean() > 2 * mass[plate == values.index("thin")].mean()
    )


def test_derived_outputs_rest_on_outputs_inputs_settings_and_each_other():
    derived = """[derived]
    spread = "top - min(`v_*`)"
    top = "max(`v_*`)"
    v_sum = "sum(`v_*`) * pi"
    y = "log10(`i(out)` * temp) + sum(ax) - ax[1]"
    unused = "absent + 1"
    """
    table = "corner,ax[0],ax[1],v_a,v_b,i(out),y\nmax,1,2,3,7,0.8,99\ntyp,1,2,nan,7,-1,99\n"
    specs = f'{Y}\nspread = {{ upper = 9 }}\n"*_sum" = {{ upper = 9 }}'
    file = study(f"ax = {{ {NORMAL}, count = 2 }}", specs, CORNERS + derived, table)
    good, failed = file.table_runs()
    assert file.output_names == ["y", "spread", "v_sum"]
    assert file.measured_names == ["i(out)", "v_a", "v_b"]
    assert good.outputs == pytest.approx((3, 4, 10 * math.pi))
    assert all(map(math.isnan, failed.outputs))
    assert failed.message == 'derived output "y" has no value, since log10(-27) has none'


def test_editing_an_expression_finds_its_operands_in_the_journal():
    record(study(more='[derived]\ny = "a"'), [0.5], a=2, b=6)
    assert all_runs(study(more='[derived]\ny = "B / a + x"'))[0].outputs == (3.5,)
    with pytest.raises(InputError, match=r'derived.y: at character 5 .*Did you mean "b"'):
        all_runs(study(more='[derived]\ny = "a / bb"'))
    with pytest.raises(InputError, match=r"derived.y: no run gives it a value.*sqrt\(-4\)"):
        all_runs(study(more='[derived]\ny = "sqrt(a - b)"'))


def test_an_operand_that_an_early_run_never_measured_is_no_failure():
    file = study(specs=f"{Y}\na = {{ lower = 0 }}", more='[derived]\ny = "a * b"')
    record(file, [0.5], a=2)
    record(file, [0.7], a=2, b=3)
    early, late = all_runs(file)
    assert (early.failed, early.unmeasured, late.outputs) == (False, {0}, (6, 2))


def test_a_system_becomes_the_librarys_specs():
    from gprisk import AtLeast, Spec

    system = '[system]\ngood = """Y and at_least(2, `m*`)\n and (m1 and m2 or y)"""'
    file = study(X, f'"m*" = {{ upper = 1 }}\n{Y}', system, "x,m1,m2,m3,y\n")
    y, m1, m2, m3 = Spec(0, output="y"), *(Spec(upper=1, output=f"m{at}") for at in (1, 2, 3))
    assert file.specs() == [y, AtLeast(2, [m1, m2, m3]), AtLeast(1, [[m1, m2], y])]
    assert file.output_names == ["m1", "m2", "m3", "y"]


def test_samples_may_be_labels_alone():
    Path("p.csv").write_text("grade\n" + "low\nhigh\nhigh\nhigh\n" * 2 + "End of data")
    inputs = joint_law(study(more='[from_samples]\ntable = "p.csv"\ninputs = ["grade"]'))
    assert inputs.labels["grade"] == ("low", "high")
    assert inputs.sample(256)[:, 1].mean() == pytest.approx(0.75, abs=0.01)


def test_export_misses_the_samples_only_for_their_labels():
    Path("p.csv").write_text("r,grade\n1.5,S235\n")
    study(more='[from_samples]\ntable = "p.csv"\ninputs = ["r"]', table="x,r,y\n1,2,3\n")
    Path("p.csv").unlink()
    assert [run.inputs for run in exported(Path("s.toml"), None)[1]] == [(1, 2)]
    Path("t.csv").write_text("x,r,y\n1,S235,3\n")
    with pytest.raises(InputError, match=r"p\.csv"):
        exported(Path("s.toml"), None)


@pytest.mark.parametrize(("text", "specs"), [("po / `pi`", Y), ("po / pi", f"{Y}\npi.upper = 9")])
def test_an_output_may_be_called_pi(text, specs):
    file = study(specs=specs, more=f'[derived]\ny = "{text}"', table="x,po,pi\n0,1,4\n")
    assert file.table_runs()[0].outputs[0] == 0.25


def test_a_bare_pi_is_refused_if_the_simulator_prints_one():
    file = study(more='[derived]\ny = "po / pi"')
    record(file, [0.5], po=1, pi=4)
    with pytest.raises(InputError, match="`pi` in backticks"):
        all_runs(file)


def test_an_output_may_be_called_corner():
    file = study(specs="corner.lower = 0", more=CORNERS, table="x,process,temp,corner\n1,tt,27,5\n")
    assert rows(file) == [[1, "tt", 27, 1.8, 5]]


def choice(keys):
    return {"inputs": f'x = {{ distribution = "choice", {keys} }}'}


def corners(*lines):
    return {"more": "\n".join(["[corners]", *lines])}


def derived(*lines, **others):
    return {"more": "\n".join(["[derived]", *lines]), **others}


ARRAY = f"ax = {{ {NORMAL}, count = 3 }}"
MISTAKES = [
    ({"inputs": "x = true"}, "line 3, inputs.x: True is neither"),
    ({"inputs": 'x = "1.8"'}, "inputs.x: it is a number in quotes"),
    ({"inputs": "x = inf"}, "inputs.x: inf is neither"),
    ({"inputs": "x = [1, 2]"}, 'inputs.x: a list is no law.*"choice"'),
    ({"inputs": 'x = "normal(0, 1)"'}, "inputs.x: text is a constant"),
    ({"inputs": "x = { mean = 0, std = 1 }"}, "inputs.x: it has no distribution"),
    ({"inputs": f'{X}\nruns = "t.csv"'}, "line 4, inputs.runs: .*above the first section"),
    ({"inputs": 'x = { distribution = "poisson", mean = 2, upper = 5 }'}, "needs mean"),
    ({"inputs": 'x = { distribution = "integers", lower = 0, upper = 2.5 }'}, "whole numbers"),
    (choice('values = [1, "a"]'), "not all numbers, or all text"),
    (choice("values = [1, 1.0]"), "twice"),
    (choice('values = ["a", ""]'), "inputs.x.values: .*not empty"),
    (choice("values = [1, 2], weights = [1]"), "2 values and 1 weights"),
    ({"inputs": f"ax = {{ {NORMAL}, count = 1000000000 }}"}, "inputs.ax.count: .*1000"),
    ({"inputs": f'{ARRAY}\n"ax[3]" = 1'}, r"line 4, inputs.ax\[3\]: .*ax\[0\] to ax\[2\]"),
    (corners("a = { t = 1 }", "b = { t = 2, v = 1 }"), 'line 8, corners.b.v: "a" lacks'),
    (corners("a = { t = 1, v = 1 }", "b = { t = 2 }"), "line 8, corners.b: it lacks v"),
    (corners("a = { t = 1 }", 'b = { t = "hot" }'), "corners.b.t: .*number in every corner"),
    (corners("a = { t = 1 }", "b = { t = 1.0 }"), 'corners.b: it has the settings of "a"'),
    (corners("a = { x = 1 }"), "line 7, corners.a.x: it is an input as well"),
    (corners("temp = [-40, 125]"), "line 7, corners.temp: .*ss_hot = "),
    (derived('y = "a +"'), "line 7, derived.y: at character 4"),
    (derived("y = 3"), "derived.y: .*text in quotes"),
    (derived('x = "2 * a"'), "derived.x: an input or a setting has this name"),
    (derived('y = "2 * y"'), "derived.y: at character 5 .*defined by itself"),
    (derived('y = "a"', 'a = "b"', 'b = "1 + a"'), "line 9, derived.b: .*a needs b needs a"),
    (derived(*(f'd{at} = "d{at + 1}"' for at in range(2000))), "over 40 deep"),
    (derived('y = "grade"', inputs=GRADE), '"grade" is text'),
    (derived('y = "ax[3]"', inputs=ARRAY), r"ax\[0\] to ax\[2\]"),
    (derived('y = "max(2 * ax)"', inputs=ARRAY), "character 9 .*stands for 3 values"),
    (derived('y = "max(`q*`)"', table="x,v\n"), r'derived.y: .*"q\*" matches no output'),
    (derived('y = "max(`v*`)"'), "derived.y: there are no runs yet"),
    (derived('y = "1 / vuot"', table="x,vout\n"), 'derived.y: at character 5 .*mean "vout"'),
    (derived('Y = "2 * v"'), 'line 5, specs.y: "y" is not the derived output "Y"'),
    (derived('y = "po / pi"', table="x,po,Pi [W]\n"), "derived.y: at character 6 .*`Pi`"),
    ({"inputs": GRADE, "more": "[bounds]\ngrade = [0, 1]"}, "line 7, bounds.grade: .*no order"),
    ({"more": f"{CORNERS}[bounds]\ntemp = [0, 1]"}, "line 10, bounds.temp: it is a setting"),
    ({"more": f'{CORNERS}[model]\ntrend = ["process"]'}, 'line 10, model.trend: "process" is text'),
    ({"more": f'{CORNERS}[curve]\nalong = "temp"\nlower = 0\nupper = 1'}, "along: .*a setting"),
    ({"more": '[system]\ngood = "y or yy"'}, 'line 7, system.good: at character 6 .*mean "y"'),
    ({"more": 'z = { upper = 1 }\n[system]\ngood = "y"'}, "system.good: it leaves out z"),
    ({"more": CORNERS, "table": "x,temp,y\n"}, 'no column "process", nor one called "corner"'),
    ({"more": CORNERS, "table": "x,corner,y\n1,tpy,2\n"}, 'line 2, .*"tpy" .*mean "typ"'),
    ({"inputs": f"{X}\n{GRADE}", "table": "x,grade,y\n1,0,2\n"}, '"0" is a number.*"S235"'),
    ({"inputs": f"{X}\n{GRADE}", "table": "x,grade,y\n1,,2\n"}, 'column "grade": .*empty'),
]


@pytest.mark.parametrize(("parts", "message"), MISTAKES, ids=[x[-24:] for _, x in MISTAKES])
def test_a_mistake_names_its_place_and_a_way_out(parts, message):
    with pytest.raises(InputError, match=message):
        study(**parts).table_runs()


def test_all_of_it_is_read_without_torch_or_scipy():
    more = f'{CORNERS}[derived]\ny = "2 * v"\n[system]\ngood = "at_least(1, y)"'
    study(f"{X}\n{GRADE}", more=more, table="x,grade,corner,v\n1,S235,typ,2\n")
    script = (
        "import sys; from gprisk.cli import main\ntry: main(['export', 's.toml'])\n"
        "finally: print({'torch', 'scipy'} & set(sys.modules))"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout.splitlines()[1:] == ["1.0,S235,tt,27,1.8,typ,4.0,2.0", "set()"]
