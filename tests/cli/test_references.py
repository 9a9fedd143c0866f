"""The main job on real runs whose risks are known from long simulations."""

import pytest

TRUSS = """[inputs]
E = { distribution = "lognormal", mean = 205, std = 15 }
Ao = { distribution = "lognormal", mean = 250, std = 10 }
P = { distribution = "normal", mean = 25, std = 3 }
Au = { distribution = "normal", mean = 500, std = 25 }
[specs]
Node_2_Disp_2 = { upper = LIMIT }
"""
FLOOD = """[inputs]
Q = { distribution = "gumbel", mode = 1013, scale = 558, lower = 0 }
Ks = { distribution = "normal", mean = 30, std = 7.5, lower = 0 }
Zv = { distribution = "uniform", lower = 49, upper = 51 }
Zm = { distribution = "uniform", lower = 54, upper = 56 }
[specs]
S = { upper = LIMIT }
"""


@pytest.fixture
def opamp(cli_json, examples, tmp_path):
    def assess(runs):
        lines = (examples / "opamp/runs.csv").read_text().splitlines()
        (tmp_path / "runs.csv").write_text("\n".join(lines[: runs + 1]))
        return cli_json("assess", examples / "opamp/opamp.toml", "--runs", tmp_path / "runs.csv")

    return assess


def test_opamp_from_120_runs(opamp):
    record = opamp(120)
    assert record["risk"]["mean"] == pytest.approx(0.0494, abs=0.0015)
    risks = {name: spec["mean"] for name, spec in record["specs"].items()}
    assert risks == pytest.approx({"ugf": 0.0142, "pm": 0.0168, "vos": 0.0191}, abs=0.001)


@pytest.mark.may_warn("outside_the_runs")
def test_opamp_from_30_runs(opamp):
    assert opamp(30)["risk"]["mean"] == pytest.approx(0.0494, abs=0.004)


@pytest.mark.may_warn("no_run_fails", "outside_the_runs", "correlated_runs")
def test_opamp_from_15_runs(opamp):
    record = opamp(15)
    assert record["risk"]["interval"][0] < 0.0494 < record["risk"]["interval"][1]
    assert record["verdict_code"] != "enough_runs"


@pytest.mark.parametrize(
    ("study", "table", "limit", "risk"),
    [
        (TRUSS, "dakota_truss/qfem-0001_dakotaTab.out", 11, 6.74e-2),
        (TRUSS, "dakota_truss/qfem-0001_dakotaTab.out", 12, 1.516e-2),
        (TRUSS, "dakota_truss/qfem-0001_dakotaTab.out", 13, 2.56e-3),
        (FLOOD, "ot_flood/crue-4vars-sample-size-450.csv", -4, 5.62e-2),
        (FLOOD, "ot_flood/crue-4vars-sample-size-450.csv", -2, 4.35e-3),
    ],
    ids=["truss 11", "truss 12", "truss 13", "flood -4", "flood -2"],
)
@pytest.mark.may_warn("no_run_fails")
def test_other_tools_tables_as_they_are(cli_json, shared_data, tmp_path, study, table, limit, risk):
    (tmp_path / "study.toml").write_text(study.replace("LIMIT", str(limit)))
    record = cli_json("assess", tmp_path / "study.toml", "--runs", shared_data / table)
    assert record["risk"]["mean"] == pytest.approx(risk, rel=0.1)
