"""Noisy, censored and coupled outputs, and many of them: in the study file and in the reports."""

import json
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

import gprisk
from gprisk.errors import InputError
from gprisk.report.as_json import findings_record
from gprisk.report.blocks import discoveries
from gprisk.report.findings import Findings
from gprisk.report.page import page
from gprisk.report.text import findings_text
from gprisk.study.commands import fitted, sensitivity
from gprisk.study.commands.assess import assess_study
from gprisk.study.commands.export import all_runs
from gprisk.study.simulator.naming import open_study
from tests.warned import may_warn

FAULTS = Path(__file__).parent / "faults"
QUICK = "--samples", 2**12
INPUTS = '[inputs]\nx = { distribution = "normal", mean = 0, std = 1 }\n'
PLAIN = '[model]\nkernel = "rbf"\nhyperparameters = "mode"\ntransform = "none"\n'
SIMULATOR = f'[simulator]\ncommand = [{json.dumps(sys.executable)}, "-S", "sim.py", "{{{{x}}}}"]\n'


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(specs, header="x,v_1,v_2,y", columns=(), more=""):
    """Write a study of the input x and its table, and return the study's path."""
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    Path("runs.csv").write_text("\n".join([header, *rows]))
    Path("study.toml").write_text(f'runs = "runs.csv"\n{INPUTS}[specs]\n{specs}\n{more}')
    return Path("study.toml")


def normals(count):
    return stats.norm.ppf((np.arange(count) + 0.5) / count)


def study_of(path):
    file = open_study(path)
    return fitted.fit_study(file, all_runs(file), 0, None)


@pytest.mark.parametrize(
    ("line", "keyword"),
    [
        ('noise = "varying"', "varying"),
        ('noise = { "v_*" = "constant", v_2 = "varying" }', {"v_1": "constant", "v_2": "varying"}),
        ('noise = { y = 0, "v_*" = 0.5 }', [[0.5, 0.5, 0]]),
        ('censor = "none"', None),
        ("censor = [-inf, 2]", (None, 2)),
        ("censor = { floor = 0.5 }", (0.5, None)),
        (
            'censor = { "v*" = { ceiling = 2 }, y = "none" }',
            {"v_1": (None, 2), "v_2": (None, 2), "y": None},
        ),
        ('response = { "*_1" = "smooth" }', {"v_1": "smooth"}),
        ('coupling = "joint"', "joint"),
    ],
)
def test_model_keys_become_keywords_of_fit(line, keyword):
    path = write('"v_*" = { upper = 3 }\ny = { upper = 1 }', more=f"[model]\n{line}")
    assert open_study(path).fit_options() == {line.split()[0]: keyword}


def test_an_output_may_be_called_floor():
    path = write("floor = { upper = 1 }", "x,floor", more="[model]\ncensor = { floor = [0, 2] }")
    assert open_study(path).fit_options() == {"censor": {"floor": (0, 2)}}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('noise = "varies"', 'noise: .*Did you mean "varying"'),
        ('noise = { y = "0.1" }', "noise.y: .*without quotes"),
        ('noise = { y = 0.1, "v_*" = "varying" }', "noise: .*for all of them, or for none"),
        ("noise = { y = 0.1 }", "noise: it has no std for v_1 and v_2"),
        ('noise = { "w*" = "varying" }', r"noise.w\*: .*no output, among v_1, v_2 and y"),
        ("censor = [2, 1]", "censor: the floor is not below"),
        ("censor = [nan, 1]", "censor: it is not a floor and a ceiling"),
        ("censor = 0.5", r"censor: .*\[floor, ceiling\]"),
        ("censor = { y = 0.5 }", r'censor: "y" is not "floor" .*\{ y = \[0.5, 2\] \}'),
        ('censor = { y = "off" }', 'censor.y: "off" is not known'),
        ("censor = { yy = [0, 1] }", 'censor.yy: "yy" has no spec. Did you mean "y"'),
        ('coupling = "jiont"', 'coupling: .*Did you mean "joint"'),
    ],
)
def test_a_mistake_under_model_names_its_place(line, message):
    path = write('"v_*" = { upper = 3 }\ny = { upper = 1 }', more=f"[model]\n{line}")
    with pytest.raises(InputError, match=f"study.toml, line 8, model.{message}"):
        open_study(path)


def test_ends_that_leave_no_run_are_refused_before_torch_is_loaded():
    path = write(
        '"v_*" = { upper = 3 }', "x,v_1", [range(5), range(5)], "[model]\ncensor = [10, 20]"
    )
    script = (
        "import sys\nfrom gprisk.cli import main\n"
        "try: main(['assess', sys.argv[1]])\nfinally: print('torch' in sys.modules)"
    )
    command = [sys.executable, "-c", script, path.absolute()]
    done = subprocess.run(command, cwd=FAULTS.parents[2], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (2, "False\n")
    assert 'line 7, model.censor: fewer than two runs have "v_1" between 10 and 20' in done.stderr


@pytest.mark.parametrize(
    ("keys", "header", "uppers"),
    [
        (["*"], "X [m],a,b", {"a": 0, "b": 0}),
        (["v_*"], "x,v_1,V 2,v_3 [V],vdd", {"v_1": 0, "V 2": 0, "v_3": 0}),
        (["v_*", "V2"], "x,v_1,v_2 (V),v_3", {"v_1": 0, "v_3": 0, "V2": 1}),
        (["v_1*", "v_*"], "x,v_1,v_2,v_10", {"v_1": 0, "v_10": 0, "v_2": 1}),
        (["v*", "V*"], "x,v1,V2", {"v1": 0, "V2": 1}),
        (["a*b"], "x,a*b,axb", {"a*b": 0}),
        (["a[*]"], "x,a[0],a[1],a0", {"a[0]": 0, "a[1]": 0}),
        (["a?*"], "x,a?1,ab1", {"a?1": 0}),
        (["v*"], "x,v(out),y", {"v(out)": 0}),
    ],
)
def test_patterns_give_each_output_its_entry(keys, header, uppers):
    specs = "\n".join(f'"{key}" = {{ upper = {at} }}' for at, key in enumerate(keys))
    found = open_study(write(specs, header)).specs()
    assert [(spec.output, spec.upper) for spec in found] == list(uppers.items())


@pytest.mark.parametrize(
    ("keys", "header", "message"),
    [
        (["x*"], "x,y", r"line 5, specs.x\*: this pattern matches no output, among y"),
        (["*a"], "x,a[0]", "matches no output"),
        (["a*", "*b"], "x,ab,ac,cb", r'line 6, specs.\*b: it and "a\*" both match "ab"'),
    ],
)
def test_a_pattern_that_is_idle_or_in_doubt_is_refused(keys, header, message):
    with pytest.raises(InputError, match=message):
        open_study(write("\n".join(f'"{key}" = {{ upper = 1 }}' for key in keys), header))


def test_a_pattern_is_matched_in_a_table_of_outputs_alone(cli):
    Path("in.csv").write_text("x\n1\n2\n")
    Path("out.csv").write_text("3,4\n5,6\n")
    runs = 'runs = { inputs = "in.csv", outputs = "out.csv" }\n'
    Path("study.toml").write_text(runs + INPUTS + '[specs]\n"output*" = { upper = 1 }')
    assert cli("export", "study.toml")[1] == "x,output1,output2\n1.0,3.0,4.0\n2.0,5.0,6.0\n"


@pytest.fixture
def simulated():
    """A study without a table, whose simulator logs its calls, and prints its input too."""
    Path("sim.py").write_text(
        "import sys\nx = float(sys.argv[1])\n"
        f"open({str(Path('calls').absolute())!r}, 'a').write('.')\n"
        "print(f'X = {x}\\nv_1 = {x}\\nv_2 = {-x}\\nW = {x / 2}')"
    )
    specs = '[specs]\n"*" = { upper = 1 }\nw = { upper = 9 }\n'
    keys = 'coupling = "independent"\nnoise = { "v_*" = "constant" }\ncensor = { v_1 = "none" }\n'
    Path("study.toml").write_text(f"{INPUTS}{specs}{SIMULATOR}[stop]\nmax_runs = 6\n{PLAIN}{keys}")


@pytest.mark.may_warn("outside_the_runs", "no_run_fails", "needs_samples", "spec_unresolved")
def test_a_simulator_names_the_outputs_once_and_then_its_journal_does(
    cli, cli_json, simulated, monkeypatch
):
    assert list(cli_json("check", "study.toml")["nominal"]) == ["v_1", "v_2", "w"]
    Path("calls").unlink()
    record = cli_json("run", "study.toml", *QUICK)
    assert record["risk"]["mean"] == pytest.approx(2 * stats.norm.sf(1), rel=0.02)
    assert list(record["specs"]) == ["v_1", "v_2", "w"]
    assert cli("export", "study.toml")[1].startswith("x,v_1,v_2,w\n")
    seen = []

    def stop(*_, **options):
        seen.append((options["coupling"], options["noise"], options["censor"]))
        raise InputError("seen")

    monkeypatch.setattr("gprisk.study.active.steps.snapshot.refit", stop)
    cli("run", "study.toml")
    cli("suggest", "study.toml", "-n", 20)
    assert seen == [("independent", {"v_1": "constant", "v_2": "constant"}, {"v_1": None})] * 2
    assert len(Path("calls").read_text()) == 1 + 6


def test_before_any_run_there_is_a_first_design_but_no_answer(cli, simulated):
    status, out, _ = cli("suggest", "study.toml", "-n", 3)
    assert (status, len(out.splitlines())) == (0, 4)
    status, _, err = cli("assess", "study.toml")
    assert status == 2
    assert "line 4, specs.*: there are no runs yet" in err
    assert not Path("calls").exists()


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("raise SystemExit('no licence')", "name each output. It failed: it ended with status 1"),
        ("print('w = 1\\nv_1 = 1\\nv_2 = failed')", 'output "v_2" is "failed"'),
    ],
)
def test_no_output_is_lost_because_the_naming_run_fails(cli, simulated, script, message):
    Path("sim.py").write_text(script)
    status, out, err = cli("check", "study.toml")
    assert status == 2
    assert message in out + err


def test_check_is_short_for_many_noisy_outputs(cli, simulated):
    Path("sim.py").write_text(
        "import random\nprint('w = 0')\nfor k in range(300): print(f'v_{k} =', random.random())"
    )
    out = cli("check", "study.toml")[1]
    assert "the first of 301 outputs" in out
    assert "and in 299 other outputs too" in out
    assert len(out) < 700


@pytest.mark.may_warn("groups_not_fitted", "needs_samples")
def test_groups_get_the_keys_and_one_that_is_all_censored_spoils_no_other(cli_json):
    x = normals(12)
    columns = [["a"] * 12 + ["b"] * 12, [*x, *x], [*x, *[-10] * 12]]
    path = write('"*" = { upper = 1 }', "lot,x,y", columns, PLAIN + "censor = { y = [-9, inf] }")
    a, b = cli_json("assess", path, "--by", "lot", *QUICK)["groups"].values()
    assert a["specs"]["y"]["mean"] == pytest.approx(stats.norm.sf(1), rel=0.02)
    assert "fewer than two runs between those ends" in b["error"]


@pytest.mark.may_warn("needs_samples")
def test_a_censored_signal_is_told_and_its_band_holds_the_true_curve():
    study = study_of(FAULTS / "censored/study.toml")
    grid = [0.5, 1.0, 1.670, 3.0]
    curve = gprisk.risk_curve(study.model, study.inputs, study.specs, along="a", grid=grid)
    truth, (low, high) = torch.tensor(stats.norm.cdf(np.log(grid) / 0.4)), curve.band(0.99)
    assert ((low <= truth) & (truth <= high)).all()
    assert (high - low).max() < 0.45
    assert curve.classic.crossing(0.9, 0.005) < 1.670 < curve.classic.crossing(0.9, 0.95)
    text = findings_text(Findings(assess_study(study, 2**10, None)))
    assert "y: a censored signal, with 29 runs at a floor of 0.5 and 33 runs at a ceiling" in text
    assert ", taking censored values as they stand." in text


@pytest.mark.may_warn("needs_samples")
def test_outputs_that_share_their_noise_are_told_and_counted_once():
    result = assess_study(study_of(FAULTS / "mask/study.toml"), 2**12, None)
    low, high = result.risk.interval(0.99)
    assert low <= 0.0127 <= high < 0.025
    assert result.linear_risk == pytest.approx(0.0127, rel=0.15)
    assert discoveries.sentences(result) == [
        "g0, g1, g2, g3 and 4 others: their errors move together, and the risk allows for that."
    ]


@pytest.mark.may_warn("needs_samples")
def test_noise_that_grows_is_told_with_its_range():
    x = normals(120)
    y = x + 0.3 * np.exp(0.7 * x) * np.random.default_rng(1).normal(size=120)
    path = write("y = { upper = 2 }", "x,y", [x, y], PLAIN + 'response = "smooth"')
    result = assess_study(study_of(path), 2**10, None)
    scatter = result.outputs[0].model["scatter"]
    ends = scatter["least_std"], scatter["most_std"]
    assert ends == pytest.approx(0.3 * np.exp(0.7 * np.array([-1.645, 1.645])), rel=0.4)
    assert discoveries.sentences(result) == [
        "y: noise whose size varies with the inputs, from a std of {:.2g} to {:.2g}.".format(*ends)
    ]


@pytest.fixture(scope="module")
def many(tmp_path_factory):
    """The assessment of 30 outputs, of which the last, whose name is markup, is the riskiest."""
    folder, x = tmp_path_factory.mktemp("many"), normals(12)
    names = [*(f"v_{k}" for k in range(29)), "v_<b>"]
    table = np.column_stack([x, x[:, None] + np.arange(30) / 29])
    np.savetxt(folder / "runs.csv", table, delimiter=",", header=",".join(["x", *names]))
    specs = '[specs]\n"v_*" = { upper = 2 }\n'
    (folder / "study.toml").write_text(f'runs = "runs.csv"\n{INPUTS}{specs}{PLAIN}')
    with may_warn("needs_samples"):
        return assess_study(study_of(folder / "study.toml"), 2**12, None)


def test_the_text_has_the_riskiest_of_many_specs_and_the_json_has_all(many):
    lines = findings_text(Findings(many)).splitlines()
    shown = [line.split()[0] for line in lines if "≤ 2" in line]
    assert shown == ["v_<b>", "v_28", "v_27", "v_26", "v_25", "v_24"]
    assert "These 6 of the 30 specs fail most often. --json has the other 24 too." in lines
    specs = findings_record(Findings(many))["specs"]
    assert specs["v_0"]["mean"] == pytest.approx(stats.norm.sf(2), rel=0.1)
    assert (specs["v_0"]["cpk"], specs["v_<b>"]["cpk"]) == (None, pytest.approx(1 / 3, abs=0.01))
    assert len(specs) == 1 + len(specs["v_0"]["model"]["coupled_with"]) == 30


@pytest.mark.may_warn("needs_samples")
def test_the_page_of_many_outputs_takes_no_paths_of_each(many, monkeypatch):
    monkeypatch.setattr(sensitivity, "sobol_indices", None)
    monkeypatch.setattr("gprisk.report.figures.rendered", lambda *_: b"")
    html = page(Findings(many, drivers=sensitivity.drivers_of(many.study, None)), "gprisk")
    assert "mean -0.5 std" in html
    assert "their errors move together" in html
    assert ("v_&lt;b&gt;" in html, "<b>" in html) == (True, False)
    assert re.findall('alt="The distribution of (.*?) over', html)[1:] == [
        f"v_{k}" for k in range(28, 23, -1)
    ]


def with_findings(result, count, finding, **scatter):
    """Return the assessment of the first outputs alone, as if each had this finding."""
    model = {"findings": [finding], "scatter": scatter, "coupled_with": [], "transform": None}
    return replace(result, outputs=[replace(x, model=model) for x in result.outputs[:count]])


@pytest.mark.parametrize(
    ("probability", "skew", "tail", "told"),
    [
        (1, 1.14, 2.4, ["is skewed towards high values."]),
        (1, -1, 6, ["is skewed towards low values and has heavier tails than a normal law."]),
        (0.6, 0, -1.2, ["has lighter tails than a normal law (probability 60%)."]),
        (1, 1.2, 1.5, ["is skewed towards high values."]),
        (0.4, 1, 6, []),
    ],
)
def test_the_shape_of_noise_is_told_if_it_is_likely(many, probability, skew, tail, told):
    finding = {"kind": "noise_shape", "runs": [], "probability": probability}
    lines = discoveries.sentences(
        with_findings(many, 1, finding, skewness=skew, excess_kurtosis=tail)
    )
    assert lines == [f"v_0: noise that {text}" for text in told]


def test_each_group_of_coupled_outputs_is_told_once(many):
    links = [["v_3"], ["v_2", "v_5"], ["v_1", "v_5"], ["v_0"], [], ["v_1", "v_2"]]
    outputs = [
        replace(output, model={"findings": [], "coupled_with": others})
        for output, others in zip(many.outputs, links, strict=False)
    ]
    lines = discoveries.sentences(replace(many, outputs=outputs))
    assert [line.split(":")[0] for line in lines] == ["v_0 and v_3", "v_1, v_2 and v_5"]


def test_of_many_findings_those_of_the_riskiest_specs_are_told(many):
    finding = {"kind": "varying_noise", "runs": [], "probability": 1}
    *lines, rest = discoveries.sentences(with_findings(many, 20, finding, least_std=1, most_std=2))
    assert [line.split(":")[0] for line in lines] == [f"v_{k}" for k in range(19, 13, -1)]
    assert rest == "--json has 14 more findings, for v_13, v_12, v_11, v_10 and 10 others."


@pytest.mark.may_warn("needs_samples", "spec_unresolved")
def test_a_noisy_output_has_a_low_q2_by_right_and_excuses_no_other():
    x, random = normals(40), np.random.default_rng(0)
    columns = [x, x, random.normal(size=40), random.normal(size=40)]
    keys = 'response = "smooth"\noutliers = "keep"\nnoise = { y = 0.02, noisy = 1, rough = 0 }'
    specs = "y = { upper = 0 }\nnoisy = { upper = 99 }\nrough = { upper = 999 }"
    path = write(specs, "x,y,noisy,rough", columns, PLAIN.replace("rbf", "matern12") + keys)
    result = assess_study(study_of(path), 2**14, None)
    assert result.outputs[1].q2 < 0.5
    assert [x.is_judged_by_q2 for x in result.outputs] == [False, False, True]
    assert result.verdict.text == "too few runs to tell: the model predicts rough poorly."
