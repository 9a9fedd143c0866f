import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from gprisk.study.commands import fitted
from tests.warned import warns

STUDY = """runs = "runs.csv"
[inputs]
r = { distribution = "normal", mean = 4, std = 1 }
s = { distribution = "normal", mean = 2, std = 1 }
[specs]
"[red]g" = { lower = 0 }
"""
RISK = stats.norm.sf(2**0.5)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    X = np.random.default_rng(0).normal([4, 2], 1, (30, 2))
    rows = np.column_stack([X, X[:, 0] - X[:, 1]])
    np.savetxt("runs.csv", rows, delimiter=",", header="r,s,[red]g", comments="")
    Path("study.toml").write_text(STUDY)


def test_the_text_fits_a_screen_and_gives_the_yield(cli):
    status, out, err = cli("assess", "study.toml")
    assert (status, err) == (0, "")
    assert float(re.search(r"Yield +([\d.]+)%", out)[1]) == pytest.approx(
        100 - 100 * RISK, abs=0.03
    )
    assert re.search(r"Sigma +1\.41", out)
    assert "[red]g" in out
    assert "Verdict: enough runs" in out
    assert len(out.splitlines()) <= 24
    assert max(map(len, out.splitlines())) <= 80


def test_a_failed_run_is_counted_and_reported(cli, cli_json):
    Path("other.csv").write_text(Path("runs.csv").read_text() + "4,2,nan\n3,1,\n")
    with warns("failed_runs"):
        record = cli_json("assess", "study.toml", "--runs", "other.csv")
    assert (record["format"], record["risk"]["level"]) == (1, 0.9)
    assert record["runs"] == {"used": 30, "failed": 2}
    low, high = record["specs"]["[red]g"]["interval"]
    assert low < RISK < high
    assert record["checks"]["linear"] == pytest.approx(RISK, rel=0.003)
    count, failing = record["checks"]["count"], record["checks"]["failing_runs"]
    assert (count["runs"], count["share"]) == (30, failing / 30)
    assert stats.binom.cdf(failing, 30, count["exact_interval"][1]) == pytest.approx(0.05)
    err = cli("assess", "study.toml", "--runs", "other.csv")[2]
    assert err.splitlines() == [f"warning: {text}" for text in record["warnings"]]
    assert "other.csv, line 32" in err


def test_the_seed_decides_the_result_and_few_samples_are_called_out(cli_json):
    with warns("needs_samples"):
        first, again, other = (
            cli_json("assess", "study.toml", "--samples", 999, "--seed", seed) for seed in (1, 1, 2)
        )
    assert first == again
    assert first["risk"]["mean"] != other["risk"]["mean"]
    assert first["verdict_code"] == "more_samples"


@pytest.mark.parametrize(("limit", "expected"), [(0.085, 3), (0.15, 0)])
def test_max_risk_is_held_against_the_upper_end(cli, limit, expected):
    status, out, _ = cli("assess", "study.toml", "--samples", 1000, "--max-risk", limit)
    assert status == expected
    assert "Yield" in out


def test_model_keys_reach_the_fit(cli_json, monkeypatch):
    models, fit = [], fitted.fit_runs
    monkeypatch.setattr(
        fitted, "fit_runs", lambda *a, **k: models.append(fit(*a, **k)) or models[-1]
    )
    keys = 'kernel = "matern32"\ntrend = ["r"]\nnoise = { "[red]g" = 0.01 }'
    Path("study.toml").write_text(f"{STUDY}[model]\n{keys}")
    model = cli_json("assess", "study.toml")["specs"]["[red]g"]["model"]
    assert (model["kernel"], model["noise_std"]) == ("matern32", pytest.approx(0.01))
    assert models[0][0].trend.size == 2  # a constant, and r


def test_a_draft_needs_its_limits_and_is_then_assessed_with_a_warning(cli):
    assert cli("init", "runs.csv", "--to", "draft.toml")[0] == 0
    assert "Give an output its limits" in cli("assess", "draft.toml")[2]
    draft = Path("draft.toml")
    draft.write_text(draft.read_text() + '"[red]g" = { lower = 0 }')
    status, _, err = cli("assess", "draft.toml")
    assert status == 0
    assert "The laws of r, s were guessed" in err


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("assess stud.toml", "no such file"),
        ("assess runs.csv", "runs.csv, line 1"),
        ("assess .", "cannot be read"),
        ("assess study.toml --max-risk 5", "--max-risk"),
        ("assess study.toml --samples 0", "--samples"),
        ("assess study.toml --device abacus", "error: device"),
        ("init runs.csv --output q", 'no column "q"'),
        ("init runs.csv --to study.toml", "exists"),
    ],
)
def test_bad_input_exits_with_2(cli, line, message):
    status, out, err = cli(*line.split())
    assert (status, out) == (2, "")
    assert message in err


@pytest.mark.parametrize(
    ("line", "status"),
    [("--help", 0), ("assess typo.toml", 2), ("assess study.toml --runs typo.csv", 2)],
)
def test_help_and_typos_need_neither_torch_nor_scipy(line, status):
    Path("typo.toml").write_text(STUDY + '[model]\nkernel = "rfb"')
    Path("typo.csv").write_text("r,s,[red]g\n1,2,3p\n")
    command = [sys.executable, "-X", "importtime", "-m", "gprisk", *line.split()]
    done = subprocess.run(command, capture_output=True, text=True)
    imported = set(re.findall(r"(?m)^import time:.*\| +(\w+)", done.stderr))
    assert done.returncode == status
    assert "typer" in imported
    assert not imported & {"torch", "scipy"}
