"""The wheel holds all that the main job needs, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def test_the_example_runs_from_a_wheel(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    for name in ("gprisk", "examples"):
        shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, source)
    build = f"from setuptools import build_meta; build_meta.build_wheel({str(tmp_path)!r})"
    subprocess.run([sys.executable, "-c", build], cwd=source, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    files = [path.relative_to(source) for path in (source / "gprisk").rglob("*") if path.is_file()]
    assert [file for file in files if not (site / file).exists()] == []

    def gprisk(*arguments):
        environment = os.environ | {"PYTHONPATH": str(site)}
        command = [sys.executable, "-m", "gprisk", *arguments]
        return subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True)

    assert gprisk("example", "mine").returncode == 0
    assert gprisk("example", "mine").returncode == 2  # nothing is overwritten
    result = json.loads(gprisk("assess", "mine/opamp.toml", "--json", "--samples", "99999").stdout)
    assert result["risk"]["mean"] == pytest.approx(0.0494, abs=0.0015)
