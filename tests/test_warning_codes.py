"""Warnings and verdicts have codes, so that no program needs to read their prose."""

import copy
import json
import pickle
import re
import warnings
from pathlib import Path
from typing import get_args

import pytest
from scipy import stats

import gprisk
from gprisk.caveats import Caveat, Code, warn
from gprisk.study.commands.verdict import OPENINGS
from tests.warned import may_warn, warns

ROOT = Path(__file__).parents[1]
INPUTS = gprisk.Inputs({"a": stats.norm(), "b": stats.norm()})


def test_codes_follow_the_warnings_through_copies_and_json():
    X = INPUTS.design(4)
    with pytest.warns(gprisk.ReliabilityWarning) as caught:
        risk = gprisk.failure_risk(gprisk.fit(X, X.sum(1)), INPUTS, gprisk.Spec(upper=9))
    assert risk.warning_codes[:2] == ("too_few_runs", "no_run_fails")
    pairs = list(zip(risk.warning_codes, risk.warnings, strict=True))
    issued = [pickle.loads(pickle.dumps(each.message)) for each in caught]
    assert [(each.code, str(each)) for each in issued] == pairs
    for again in (pickle.loads(pickle.dumps(risk)), copy.deepcopy(risk)):
        assert again.warning_codes == risk.warning_codes
    record = risk.to_dict()
    assert list(zip(record["warning_codes"], record["warnings"], strict=True)) == pairs
    assert {type(text) for text in record["warnings"]} == {str}
    assert json.loads(json.dumps(record))["warning_codes"] == list(risk.warning_codes)


def test_a_filter_on_the_text_still_works():
    X = INPUTS.design(20)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", category=gprisk.ReliabilityWarning)
        warnings.filterwarnings("error", "No run fails")
        with pytest.raises(gprisk.ReliabilityWarning, match="No run fails"):
            gprisk.failure_risk(gprisk.fit(X, X[:, 0]), INPUTS, gprisk.Spec(upper=4))


@pytest.mark.may_warn("no_run_fails", "outside_the_runs")
def test_the_command_line_gives_both_kinds_of_code(cli_json, examples):
    result = cli_json("assess", examples / "sram/sram.toml")
    assert result["warning_codes"] == ["no_run_fails", "outside_the_runs"]
    assert len(result["warnings"]) == 2
    assert result["verdict_code"] == "extrapolation"


def test_the_manual_lists_exactly_the_codes_that_the_source_issues():
    source = "".join(path.read_text() for path in (ROOT / "gprisk").rglob("*.py"))
    assert set(re.findall(r'Caveat\(\s*"(\w+)"', source)) == set(get_args(Code))
    assert set(re.findall(r'Verdict\(\s*"(\w+)"', source)) == set(OPENINGS)
    listed = re.findall(r"^\| `(\w+)` \|", (ROOT / "docs/trust.md").read_text(), re.MULTILINE)
    assert sorted(listed) == sorted([*get_args(Code), *OPENINGS])


@pytest.mark.may_warn("max_runs")
def test_this_suite_tolerates_only_the_codes_that_a_test_names():
    warn([Caveat("max_runs", "named")])
    with pytest.raises(AssertionError, match="failed_runs"), warns("failed_runs"):
        warn([Caveat("max_runs", "not the one that is demanded")])


def test_any_other_code_is_an_error_in_this_suite():
    with pytest.raises(gprisk.ReliabilityWarning, match="not named"), may_warn("max_runs"):
        warn([Caveat("max_runs", "named"), Caveat("failed_runs", "not named")])
