"""The text, the JSON and the page of studies whose outputs are planes, so that all is known."""

import base64
import re
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.figure import Figure
from scipy import stats
from scipy.special import ndtr, ndtri

import gprisk
from gprisk import report
from gprisk.report import figures
from gprisk.report.as_json import findings_record
from gprisk.report.blocks import drivers, regions
from gprisk.report.drawing import charts
from gprisk.report.findings import Findings
from gprisk.report.page import page
from gprisk.report.text import findings_text
from gprisk.study.commands.appraisal.capability import Capability
from gprisk.study.commands.appraisal.counting import drawn_from_laws
from gprisk.study.commands.assess import Questions, assess_study
from gprisk.study.commands.export import all_runs
from gprisk.study.commands.fitted import fit_study
from gprisk.study.commands.sensitivity import Drivers, Perturbation, sensitivity_of
from gprisk.study.simulator.naming import open_study
from tests.warned import may_warn

PLAIN = """[model]
kernel = "rbf"
hyperparameters = "mode"
transform = "none"
response = "smooth"
"""
NORMAL = '{ distribution = "normal", mean = 0, std = 1 }'
PASSING = "needs_samples", "no_run_fails", "outside_the_runs", "spec_unresolved", "every_run_fails"
SHIFTS = {"tt": 0.0, "ss_hot": 1.5, "ff_cold": -1.0}
OFFSETS, WEIGHTS = {"S235": 1.0, "S355": -1.0}, [0.3, 0.7]


def scores(count, columns):
    laws = {f"x{at}": stats.norm() for at in range(columns)}
    return gprisk.Inputs(laws).design(count).numpy().T


def assessed(factory, table, text, samples=2**14):
    folder = factory.mktemp("study")
    pd.DataFrame(table).to_csv(folder / "runs.csv", index=False)
    (folder / "s.toml").write_text(f'runs = "runs.csv"\n{text}\n{PLAIN}')
    file = open_study(folder / "s.toml")
    with may_warn(*PASSING):
        return assess_study(fit_study(file, all_runs(file), 0, None), samples, None)


@pytest.fixture(scope="module")
def cornered(tmp_path_factory):
    """The current is (22 + u + shift) µA, and the delay (400 + 10·(v + shift)) ps."""
    (u, v), corner = scores(27, 2), np.resize(list(SHIFTS), 27)
    shift = np.vectorize(SHIFTS.get)(corner)
    table = {"u": 0.02 * u, "v": v, "corner": corner}
    table |= {"idd": 1e-6 * (22 + u + shift), "td": 1e-12 * (400 + 10 * (v + shift))}
    text = f"""
    [inputs]
    u = {{ distribution = "normal", mean = 0, std = 0.02, unit = "V" }}
    v = {NORMAL}
    [corners]
    tt = {{ process = "tt" }}
    ss_hot = {{ process = "ss" }}
    ff_cold = {{ process = "ff" }}
    [specs]
    idd = {{ lower = 19e-6, upper = 26e-6, unit = "A" }}
    td = {{ upper = 430e-12, unit = "s" }}
    """
    return assessed(tmp_path_factory, table, text)


def corner_risks(shift):
    return {"idd": ndtr(-3 - shift) + ndtr(shift - 4), "td": ndtr(shift - 3)}


OVER_ALL_CORNERS = 1 - (ndtr(2.5) - ndtr(-2)) * ndtr(1.5)


def test_the_json_has_each_corner_by_each_spec(cornered):
    record = findings_record(Findings(cornered))
    assert (list(record["corners"]), record["worst_corner"]) == (list(SHIFTS), "ss_hot")
    assert record["risk"]["mean"] == pytest.approx(OVER_ALL_CORNERS, rel=0.03)
    for name, shift in SHIFTS.items():
        own, exact = record["corners"][name], corner_risks(shift)
        assert {x: own["specs"][x]["mean"] for x in exact} == pytest.approx(exact, 0.05, 2e-4)
        joint = 1 - (1 - exact["idd"]) * (1 - exact["td"])
        assert own["risk"]["mean"] == pytest.approx(joint, rel=0.05, abs=2e-4)


def test_cpk_is_that_of_the_normal_law_at_each_corner_and_a_specs_is_the_lowest(cornered):
    record = findings_record(Findings(cornered))
    for name, shift in SHIFTS.items():
        own = record["corners"][name]["specs"]
        assert own["idd"]["cpk"] == pytest.approx(min(3 + shift, 4 - shift) / 3, abs=0.01)
        assert own["td"]["cpk"] == pytest.approx((3 - shift) / 3, abs=0.01)
    idd = record["specs"]["idd"]
    assert (idd["distribution"]["corner"], idd["unit"]) == ("ff_cold", "A")
    assert idd["distribution"]["mean"] == pytest.approx(21e-6, rel=1e-3)
    assert idd["cpk_interval"][0] <= idd["cpk"] == pytest.approx(2 / 3, abs=0.01)
    assert idd["cpk_misleads"] is False


def test_the_text_has_units_the_corners_and_the_yield_over_all(cornered):
    text = findings_text(Findings(cornered))
    assert re.search(r"\nidd +19 µA to 26 µA +2\.\d\d% .* 0\.67 ", text)
    assert re.search(r"\nCorner +risk +90% interval +idd +td\n", text)
    assert re.search(r"\nss_hot +7\.\d\d% .* 0\.6\d\d% +6\.[67]\d%\n", text)
    headline = re.search(r"Yield +(\S+)", text)[1]
    assert "The worst corner is ss_hot" in text
    assert f"The yield over all 3 corners at once is {headline}." in text


def test_corners_have_neither_a_linear_model_nor_a_count(cornered):
    assert cornered.linear_risk is cornered.count is None
    assert "linear" not in findings_text(Findings(cornered))


def test_limits_for_a_yield_hold_at_every_corner(cornered, monkeypatch):
    monkeypatch.setattr("gprisk.risk.analyses.quantiles.USUAL_PATHS", 4)
    with may_warn(*PASSING):
        result = assess_study(cornered.study, 2**10, None, Questions(wanted_yield=0.9))
    found = {side: 1e6 * limit.mean for side, limit in result.limits["idd"].items()}
    exact = {"lower": 21 - ndtri(0.95), "upper": 23.5 + ndtri(0.95)}
    assert found == pytest.approx(exact, abs=0.03)
    with pytest.raises(gprisk.InputError, match=r"a yield above 0\.5"):
        assess_study(cornered.study, 99, None, Questions(wanted_yield=0.3))


@pytest.fixture(scope="module")
def graded(tmp_path_factory):
    """The stress is the load's score, plus a half for each crack, plus the grade's offset."""
    rng = np.random.default_rng(0)
    load, cracks = stats.norm.ppf((rng.permutation(40) + 0.5) / 40), rng.poisson(2, 40)
    grade = rng.choice(list(OFFSETS), 40, p=WEIGHTS)
    stress = load + cracks / 2 + np.vectorize(OFFSETS.get)(grade)
    table = {"荷重": 5e4 + 8e3 * load, "cracks": cracks, "grade": grade, "σ <b>$_$": stress}
    text = f"""
    [inputs]
    "荷重" = {{ distribution = "normal", mean = 5e4, std = 8e3, unit = "N" }}
    span = 2.5
    cracks = {{ distribution = "poisson", mean = 2 }}
    grade = {{ distribution = "choice", values = ["S235", "S355"], weights = {WEIGHTS} }}
    [specs]
    "σ <b>$_$" = {{ upper = 3.5, unit = "MPa" }}
    """
    result = assessed(tmp_path_factory, table, text)
    with may_warn(*PASSING):
        found = sensitivity_of(result.study, Perturbation(deltas=[-0.5, 0.5]), 2**13, None)
    return Findings(result, drivers=replace(found, is_asked_for=False))


def graded_risk(offsets=OFFSETS, weights=WEIGHTS, cracks=2.0, load=0.0):
    counts = np.arange(40)
    given = [ndtr(load + counts / 2 + offset - 3.5) for offset in offsets.values()]
    return np.dot(weights, given) @ stats.poisson.pmf(counts, cracks)


def figures_of(line):
    return [float(x) / 100 for x in re.findall(r"([\d.]+)%", line)]


def test_each_role_has_its_own_kind_of_driver(graded):
    lines = findings_text(graded).splitlines()
    load, cracks, level = (
        next(x for x in lines if re.match(start, x)) for start in ("荷重", "cracks", "grade +S235")
    )
    assert "8 kN" in load
    assert figures_of(load) == pytest.approx([graded_risk(load=x) for x in (-0.5, 0.5)], rel=0.05)
    tilted = [graded_risk(cracks=2 + x * 2**0.5) for x in (-0.5, 0.5)]
    assert figures_of(cracks) == pytest.approx(tilted, rel=0.05)
    assert figures_of(level) == pytest.approx([graded_risk(weights=[1, 0])], rel=0.05)
    assert [x for x in lines if "span" in x] == ["Constants drive nothing, and are left out: span."]


def test_a_risk_that_its_sample_cannot_resolve_has_no_digits(graded):
    pli = replace(graded.drivers.pli, given_level={"grade": {"S235": 0.5, "S355": 1e-33}})
    text = findings_text(Findings(graded.assessment, drivers=Drivers(pli)))
    assert re.search(r"S355 +< 0\.0+1%", text)
    text = findings_text(Findings(replace(graded.assessment, linear_risk=2**-17)))
    assert "A linear model gives: less than 0.01%." in text


def test_drivers_start_from_the_headline_whatever_their_own_sample_gave(graded):
    result, pli = graded.assessment, graded.drivers.pli
    levels = {"grade": {x: 0.8 * risk for x, risk in pli.given_level["grade"].items()}}
    low = {"baseline": 0.8 * pli.baseline, "probability": 0.8 * pli.probability}
    pli = replace(pli, given_level=levels, **low)
    text = findings_text(Findings(result, drivers=Drivers(pli)))
    headline = re.search(r"Risk +(\S+)", findings_text(Findings(result)))[1]
    assert f"the risk of {headline} " in text
    exact = [graded_risk(load=x) for x in (-0.5, 0.5)]
    assert drivers.moves(result, pli).risks["荷重"] == pytest.approx(exact, rel=0.05)
    each = drivers.levels(result, pli)["grade"]
    assert np.dot(WEIGHTS, [each[x] for x in OFFSETS]) == pytest.approx(result.risk.mean, rel=0.03)


def test_the_cross_checks_allow_for_every_role(graded):
    result = graded.assessment
    assert result.linear_risk == pytest.approx(graded_risk(), rel=0.02)
    assert result.count is not None


@pytest.mark.parametrize(
    ("mean", "share", "span", "is_a_sample"),
    [(2, 0.3, 2.5, True), (3, 0.3, 2.5, False), (2, 0.6, 2.5, False), (2, 0.3, 2.6, False)],
)
def test_runs_are_a_sample_only_of_their_own_laws(mean, share, span, is_a_sample):
    rng, grade = np.random.default_rng(1), gprisk.Choice({"a": 0.7, "b": 0.3})
    inputs = gprisk.Inputs({"count": stats.poisson(2), "grade": grade, "span": 2.5})
    X = np.column_stack([rng.poisson(mean, 300), rng.random(300) < share, np.full(300, span)])
    assert drawn_from_laws(torch.tensor(X), inputs) is is_a_sample


def test_residuals_against_a_category_show_its_labels(graded):
    ax = report.plot_residuals(graded.assessment.study.model, 0, "grade", Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == list(OFFSETS)
    labels = [run.inputs[-1] for run in graded.assessment.study.runs]
    assert ax.lines[0].get_xdata().tolist() == labels


TEXT_BOXES = """() => [...document.querySelectorAll("svg text")].map(text => {
    const box = text.getBoundingClientRect(), whole = text.closest("svg").getBoundingClientRect();
    return [text.textContent, box.left - whole.left, box.top - whole.top, box.right - whole.left,
            box.bottom - whole.top, whole.width];
})"""


def faults_of_lettering(phone, svg):
    """Return the texts that overlap or run off a picture as the browser sets it, and all texts."""
    phone.set_content(svg[svg.index("<svg") :])
    boxes = phone.evaluate(TEXT_BOXES)
    faults = [text for text, left, _, right, _, width in boxes if left < -1 or right > width + 1]
    for a, b in combinations(boxes, 2):
        if min(a[3], b[3]) > max(a[1], b[1]) and min(a[4], b[4]) > max(a[2], b[2]) + 3:
            faults.append((a[0], b[0]))
    return faults, [box[0] for box in boxes]


def test_the_page_has_real_text_that_never_overlaps(graded, phone, tmp_path):
    html = page(graded, "gprisk")
    (tmp_path / "r.html").write_text(html)
    phone.goto((tmp_path / "r.html").as_uri())
    assert phone.evaluate("document.documentElement.scrollWidth") <= 360
    assert phone.locator("b").count() == 0
    headings = phone.locator("h2").all_inner_texts()
    assert not {"Corners", "The system", "The study's history"} & set(headings)
    texts = []
    for image in re.findall(r'base64,([^"]+)', html):
        faults, own = faults_of_lettering(phone, base64.b64decode(image).decode())
        assert faults == []
        texts += own
    assert {"荷重", "S235", "σ <b>$_$ (MPa)", "3.5 MPa"} <= set(texts)


def test_long_tick_labels_are_thinned_until_they_stand_apart(phone):
    def draw(ax):
        charts.chart_moves({1: "up"}, {"a rather long name": [1.23461e-4]}, 1.23412e-4, ax)

    svg = figures.rendered([figures.Plot("", draw)], "svg").decode()
    faults, texts = faults_of_lettering(phone, svg)
    assert faults == []
    assert len([text for text in texts if re.fullmatch(r"0\.0123\d+%", text)]) >= 2


def test_a_picture_with_boxes_for_letters_is_owned_up_to():
    told, plot = [], figures.Plot("", lambda ax: ax.set_title("Ж \U000e0041"))
    for kind in ("svg", "png"):
        figures.rendered([plot], kind, told.append)
    assert len(told) == 1
    assert "with \U000e0041," in told[0]


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    """Each member is one score, and the system lists them in another order, and one twice."""
    u, v, w = scores(20, 3)
    table = {"u": u, "v": v, "w": w, "left": u, "middle": v, "right": w}
    text = f"""
    [inputs]
    u = {NORMAL}
    v = {NORMAL}
    w = {NORMAL}
    [specs]
    left = {{ upper = 0.5 }}
    middle = {{ upper = 1 }}
    right = {{ outside = [1, 5] }}
    [system]
    good = "(right and middle) or (right and left)"
    """
    return assessed(tmp_path_factory, table, text)


def test_a_systems_specs_are_matched_to_their_outputs(system):
    record, text = findings_record(Findings(system)), findings_text(Findings(system))
    exact = {"left": ndtr(-0.5), "middle": ndtr(-1), "right": ndtr(-1)}
    assert {x: own["mean"] for x, own in record["specs"].items()} == pytest.approx(exact, rel=0.02)
    whole = 1 - ndtr(1) * (1 - ndtr(-0.5) * ndtr(-1))
    assert [record["risk"]["mean"], record["checks"]["linear"]] == pytest.approx([whole] * 2, 0.02)
    assert [own["cpk"] for own in record["specs"].values()][1:] == [
        pytest.approx(1 / 3, 0.01),
        None,
    ]
    assert "(right and middle) or (right and left)" in text
    assert "do not add up" in text


def test_the_likeliest_failure_has_the_few_inputs_that_are_furthest_out(tmp_path_factory):
    slopes, x = np.array([0.01, 0.6, 0.02, -0.8, 0.03, 0.0]), scores(24, 6)
    table = {f"dv[{at}]": 0.01 * own for at, own in enumerate(x)} | {"y": slopes @ x}
    text = """
    [inputs]
    dv = { distribution = "normal", mean = 0, std = 0.01, unit = "V", count = 6 }
    [specs]
    y = { upper = 4 }
    """
    (table,) = regions.tables(assessed(tmp_path_factory, table, text, 2**12))
    names, values, sigmas = zip(*table.rows[1:], strict=True)
    assert names == ("dv[3]", "dv[1]")
    assert [float(x.removesuffix(" mV")) for x in values] == pytest.approx([-32, 24], abs=0.3)
    assert [float(x) for x in sigmas] == pytest.approx([-3.2, 2.4], abs=0.03)
    assert table.notes == ["No other input is more than 0.12 sigmas out."]


def test_noise_that_counts_is_in_the_distribution(tmp_path_factory):
    noise = np.random.default_rng(0).normal(size=150)
    (u,) = scores(150, 1)
    text = f"[inputs]\nu = {NORMAL}\n[specs]\ny = {{ upper = 3 }}"
    result = assessed(tmp_path_factory, {"u": u, "y": u + noise / noise.std()}, text, 2**10)
    low, high = result.outputs[0].capability.cpk_interval
    assert 0.55 < low < 1 / 2**0.5 < high < 0.9


def test_cpk_misleads_for_a_skewed_output_and_a_flag_has_none():
    law, spec = stats.lognorm(0.5), gprisk.Spec(upper=3)
    values = law.ppf((np.arange(2**14) + 0.5) / 2**14)[None]
    risk = gprisk.RiskDistribution.from_count(14, 1000)
    found = Capability.of(values, spec, risk)
    assert found.cpk == pytest.approx((3 - law.mean()) / (3 * law.std()), rel=0.01)
    assert found.misleads
    assert found.shares == pytest.approx(np.diff(law.cdf(found.edges)), abs=2e-4)
    assert Capability.of(1.0 * (values > 1), spec, risk, is_flag=True).cpk is None
    assert Capability.of(0 * values + 2, spec, risk).cpk is None


@pytest.mark.parametrize(("failing", "misleads"), [(135, False), (500, True), (30, True)])
def test_cpk_misleads_if_the_tail_is_not_a_normal_laws(failing, misleads):
    values = np.random.default_rng(0).permutation(ndtri((np.arange(4096) + 0.5) / 4096))[None]
    risk = gprisk.RiskDistribution.from_count(failing, 100_000)
    assert Capability.of(values, gprisk.Spec(upper=3), risk).misleads == misleads


def test_a_risk_that_is_certain_has_a_page(tmp_path_factory):
    (u,) = scores(12, 1)
    text = f"[inputs]\nu = {NORMAL}\n[specs]\ny = {{ upper = -100 }}"
    result = assessed(tmp_path_factory, {"u": u, "y": u}, text, 2**10)
    assert result.outputs[0].capability.cpk == pytest.approx(-100 / 3, rel=0.01)
    html = page(Findings(result), "gprisk")
    assert "Risk 100%." in html
    assert "← limit -100" in base64.b64decode(re.search(r'base64,([^"]+)', html)[1]).decode()
    assert np.isfinite(report.plot_density(result.risk, Figure().subplots()).get_ylim()).all()


def test_a_flag_on_its_limit_is_drawn_as_good():
    spec, flags = gprisk.Spec(upper=0, output="y"), 1.0 * (np.arange(800)[None] % 8 == 0)
    own = Capability.of(flags, spec, gprisk.RiskDistribution.from_count(1, 8), is_flag=True)
    ax = Figure().subplots()
    charts.chart_distribution(spec, [(own, "")], "", "", ax)
    good, bad = ((x.baseline - x.values).sum() for x in (y.get_data() for y in ax.patches))
    assert bad / (good + bad) == pytest.approx(1 / 8)
