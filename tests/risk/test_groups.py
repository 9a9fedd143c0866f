"""Groups of any sizes are fitted at once, and a batch's result can be taken apart."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk import InputError, Inputs, Spec
from tests.warned import may_warn, warns

INPUTS = Inputs({"a": stats.norm(), "b": stats.norm()})
QUICK = {"kernel": "rbf", "response": "smooth", "outliers": "keep", "noise": 0} | SINGLE_FIT
SHIFTS = {"slow": 0.0, "tiny": 0.0, "fast": 1.0, "twin": -0.5}
SIZES = {"slow": 16, "tiny": 2, "fast": 21, "twin": 16}


def runs_of(name, seed):
    a, b = INPUTS.design(SIZES[name], seed=seed).numpy().T
    return pd.DataFrame({"design": name, "a": a, "b": b, "y": a + b + SHIFTS[name], "z": a - b})


TABLE = pd.concat(runs_of(name, seed) for seed, name in enumerate(SIZES))
TABLE = pd.concat([TABLE.loc[[0]], TABLE.drop(0).sample(frac=1, random_state=0)])
X, Y = TABLE[["design", "a", "b"]], TABLE[["y", "z"]]


def truth(name, limit):
    return stats.norm(SHIFTS[name], 2**0.5).sf(limit)


@pytest.fixture(scope="module")
def model():
    return gprisk.fit(X, Y, by="design", **QUICK)


@pytest.fixture(scope="module")
def risk(model):
    specs = [Spec(upper=[1, 1, 2.5, 1], output="y"), Spec(upper=1.5, output="z")]
    with may_warn("needs_samples", "studies_not_fitted"):
        return gprisk.failure_risk(model, INPUTS, specs, samples=2**13)


def test_each_group_has_its_own_risk_under_its_label_and_at_its_position(risk):
    assert risk.labels == tuple(SIZES)
    for at, name, limit in ((0, "slow", 1), (2, "fast", 2.5), (3, "twin", 1)):
        good = (1 - truth(name, limit)) * stats.norm(0, 2**0.5).cdf(1.5)
        assert risk[name].mean == pytest.approx(1 - good, rel=0.02)
        assert risk.per_spec[0][name].mean == pytest.approx(truth(name, limit), rel=0.02)
        assert risk[at] is risk[name]
        ends = [float(end[at]) for end in risk.interval(0.8)]
        assert ends == pytest.approx(risk[name].interval(0.8), rel=1e-6)


def test_a_group_that_is_too_small_spoils_no_other_and_is_named(model, risk):
    assert model.failed.tolist() == risk.mean.isnan().tolist() == [False, True, False, False]
    assert '("tiny"): their risk is NaN. In "tiny": Too few runs: 2' in risk.warnings[0]
    assert risk["tiny"].warning_codes == ("studies_not_fitted",)
    with pytest.raises(InputError, match=r'"tiny" has no model\. Too few runs'):
        model["tiny"]


def test_workers_fit_the_same_groups(model):
    with ThreadPoolExecutor(2) as pool:
        shared = gprisk.fit(X, Y, by="design", executor=pool, **QUICK)
    assert (shared.labels, shared.faults) == (model.labels, model.faults)
    assert shared.describe() == model.describe()


def test_the_frame_has_a_row_for_each_group(risk):
    frame = pickle.loads(pickle.dumps(risk)).to_frame(0.5)
    assert list(frame.index) == list(SIZES)
    expected = [risk["fast"].mean, *risk["fast"].interval(0.5)]
    assert list(frame.loc["fast", ["mean", "lower", "upper"]]) == pytest.approx(expected, rel=1e-6)


def test_a_tiny_risk_and_a_tiny_yield_keep_their_digits_beside_each_other(model):
    with may_warn("studies_not_fitted", "outside_the_runs", "no_run_fails", "every_run_fails"):
        risk = gprisk.failure_risk(model, INPUTS, Spec(upper=[6, 0, -5, 0], output="y"))
    assert [risk.mean[0], 1 - risk.mean[2]] == pytest.approx([truth("slow", 6)] * 2, rel=0.1)
    assert 1 - risk.quantile(0.05)[2] == pytest.approx(1 - risk[2].quantile(0.05), rel=1e-4)
    named = {text.code: text.partition(":")[0] for text in risk.warnings}
    assert (named["no_run_fails"], named["every_run_fails"]) == ('Group "slow"', 'Group "fast"')


def test_groups_are_saved_and_predict_as_a_batch(model, tmp_path):
    model.save(tmp_path / "model")
    loaded = gprisk.load(tmp_path / "model")
    mean = loaded.predict({"b": [0.5], "a": [0.25]}).mean[:, 0, 0]
    np.testing.assert_allclose(mean, [0.75, np.nan, 1.75, 0.25], atol=1e-3)
    assert (loaded.labels, loaded.faults) == (model.labels, model.faults)


def test_a_missing_value_and_known_noise_stay_with_their_runs():
    table = TABLE[TABLE.design != "tiny"]
    y, noise = table.y.to_numpy().copy(), np.where(table.design == "fast", 0.01, 0.03)
    y[0] = np.nan
    labels = table.design.map({"slow": 2, "fast": 0, "twin": 7})
    model = gprisk.fit(table[["a", "b"]].to_numpy(), y, by=labels, **QUICK | {"noise": noise})
    assert (model.labels, model.failed.any()) == ((2, 0, 7), False)
    assert [len(model[label].train_X) for label in (2, 0, 7)] == [15, 21, 16]
    assert model[0].train_Yvar.unique().tolist() == pytest.approx([1e-4])
    with pytest.raises(InputError, match=r"no study 1 in this batch\. Give one of 2, 0, 7"):
        model[1]


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ("desing", 'no column "desing". Did you mean "design"'),
        (["design", "c"], 'no column "c"'),
        (["a", "b"] * 3, "6 labels, and X has the shape"),  # they repeat, so they name no columns
        ([1.0, np.nan] * 3, "row 2 has no label"),
        (pd.array(["x", "x", None], "string"), "row 3 has no label"),
        (range(len(X)), "no group can be fitted. In 0: Too few runs"),
        (3, "not a column of labels"),
    ],
)
def test_bad_labels_are_refused(by, message):
    with pytest.raises(InputError, match=message):
        gprisk.fit(X, Y, by=by, **QUICK)


def test_dates_are_labels_and_a_fault_names_its_row_in_the_whole_table():
    x, days = np.linspace(0, 1, 12), np.repeat(np.array(["2024-05-01", "2024-05-02"], "M8[ns]"), 6)
    model = gprisk.fit(np.where(x == x[8], np.nan, x), np.sin(x), by=days[:, None], **QUICK)
    assert model.labels == (datetime(2024, 5, 1), datetime(2024, 5, 2))
    assert model.faults[datetime(2024, 5, 2)].startswith("X[8, 0] is nan")


def test_what_takes_one_study_asks_for_one_group(model):
    for call in (
        lambda: gprisk.sobol_indices(model, INPUTS),
        lambda: gprisk.sample_paths(model, 2),
        lambda: gprisk.report.plot_validation(model),
    ):
        with pytest.raises(InputError, match=r"model\[label\]"):
            call()


def test_a_result_knows_its_labels_and_refuses_other_keys(risk):
    assert (len(risk), "fast" in risk, "Fast" in risk, [0] in risk) == (4, True, False, False)
    assert risk[torch.tensor(-1)] is risk["twin"]
    for key in (4, slice(2), torch.arange(2)):
        with pytest.raises(InputError, match='Give one of "slow", "tiny"'):
            risk[key]


def test_runs_that_do_not_suit_a_law_are_laid_to_their_own_study():
    runs = INPUTS.design(14).repeat(3, 1, 1)
    runs[1, :, 0], runs[2, :, 1] = 0.5, 1000 * runs[2, :, 1]
    model = gprisk.fit(runs, runs.sum(-1), **QUICK)
    with may_warn("constant_input", "runs_far_from_law", "needs_samples"):
        risk = gprisk.failure_risk(model, INPUTS, Spec(upper=1), samples=256, sampler="plain")
    codes = [set(own.warning_codes) - {"needs_samples"} for own in risk]
    assert codes == [set(), {"constant_input"}, {"runs_far_from_law"}]
    assert risk[1].warnings[0].startswith('Study 1: Input "a" is the same in every run')


def test_a_stalled_search_is_laid_to_its_own_study():
    def steps(x):
        return np.floor(x[:, 0].clip(-1, 1))

    with warns("search_stalled", match="^Study 1: "), may_warn("needs_samples"):
        risk = gprisk.failure_risk(steps, INPUTS, Spec(upper=[0.5, 1.5]), samples=2**12)
    assert ["search_stalled" in own.warning_codes for own in risk] == [False, True]


def test_a_warning_about_a_whole_map_is_in_the_row_of_each_design(model):
    spec = Spec(upper=9, output="y")
    with may_warn("no_run_fails", "needs_samples"):
        found = gprisk.yield_map(model["slow"], INPUTS, spec, {"a": [0, 1]}, samples=256)
    assert all("no_run_fails" in codes for codes in found.risk.to_frame().warning_codes)


def test_a_study_of_any_batch_can_be_taken_out_with_its_own_warnings(model):
    specs = Spec(upper=torch.tensor([[0.0, 1], [-9, 2]]), output="y")
    with warns("every_run_fails", match=r"^Study \(1, 0\): Every run"), may_warn("needs_samples"):
        risk = gprisk.failure_risk(model["slow"], INPUTS, specs, samples=2**12, sampler="plain")
    assert risk[0, 1].mean == pytest.approx(truth("slow", 1), rel=0.01)
    assert risk[1, 1].interval() == pytest.approx([float(end[1, 1]) for end in risk.interval()])
    codes = risk.to_frame().warning_codes
    assert [at for at, own in codes.items() if "every_run_fails" in own] == [(1, 0)]


def test_descriptions_and_reprs_use_names(model):
    own = model["fast"]
    described = own.describe()[1]
    assert described["output"] == "z"
    assert described["length_scale_of"] == dict(zip("ab", described["length_scales"], strict=True))
    assert 'runs=21, inputs=("a", "b"), outputs=("y", "z")' in repr(own)
    assert "y 1.0000, z 1.0000" in repr(own.validate())
    assert 'not fitted: "tiny"; inputs=("a", "b")' in repr(model)
