"""The wheel holds all that the main job needs, and installs beside what people have."""

import json
import os
import shutil
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

import pytest
import torch
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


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


def requirements():
    names = "ax", "dask", "excel", "parquet", "sklearn"
    extras = [PROJECT["optional-dependencies"][name] for name in names]
    listed = [Requirement(line) for lines in (PROJECT["dependencies"], *extras) for line in lines]
    return {requirement.name: requirement.specifier for requirement in listed}


def floors(pyproject, *options):
    command = [sys.executable, ROOT / "tools/floors.py", pyproject, *options]
    return subprocess.run(command, capture_output=True, text=True)


def test_a_stack_from_2025_would_not_be_replaced():
    stack = {"torch": "2.4.1+cu121", "numpy": "1.26.4", "scipy": "1.15.3", "pydantic": "2.7.4"}
    stack |= {"matplotlib": "3.10.3", "filelock": "3.13.1", "pyarrow": "17.0", "rich": "13.7.1"}
    assert [name for name in stack if stack[name] not in requirements()[name]] == []


def test_the_versions_under_test_are_the_oldest_allowed():
    oldest = {
        f"{name}=={bound.version}"
        for name, bounds in requirements().items()
        for bound in bounds
        if bound.operator == ">="
    }
    assert set(floors(ROOT / "pyproject.toml", "--with-torch").stdout.split()) == oldest
    left_out = oldest - set(floors(ROOT / "pyproject.toml").stdout.split())
    assert [pin.partition("==")[0] for pin in left_out] == ["torch"]


def test_a_requirement_without_an_oldest_version_is_refused(tmp_path):
    path = tmp_path / "pyproject.toml"
    path.write_text('[project]\ndependencies = []\noptional-dependencies.new = ["h5py<4"]\n')
    done = floors(path)
    assert (done.returncode, '"h5py<4" has no oldest version' in done.stderr) == (1, True)


@pytest.mark.skipif(shutil.which("make") is None, reason="make is not installed")
def test_make_uses_the_torch_that_is_there(tmp_path):
    shutil.copy(ROOT / "Makefile", tmp_path)
    shutil.copytree(ROOT / "tools", tmp_path / "tools")
    python = tmp_path / "python"  # this Python, but that it saves the seconds of installing pip
    python.write_text(
        f'#!/bin/sh\n[ "$2" = venv ] && set -- "$@" --without-pip\nexec "{sys.executable}" "$@"\n'
    )
    python.chmod(0o755)
    make = ["make", f"PYTHON={python}", "TORCH=", ".venv/bin/python"]
    subprocess.run(make, cwd=tmp_path, check=True, capture_output=True)
    ask = "from importlib.util import find_spec; print(find_spec('torch').origin)"
    found = subprocess.check_output([tmp_path / ".venv/bin/python", "-c", ask], text=True)
    assert found.strip() == torch.__file__


@pytest.mark.skipif(shutil.which("make") is None, reason="make is not installed")
@pytest.mark.parametrize("status", [0, 1])
def test_make_demo_shows_what_pip_says_only_if_it_fails(tmp_path, status):
    for name in ("Makefile", "pyproject.toml"):
        shutil.copy(ROOT / name, tmp_path)
    (programs := tmp_path / ".venv/bin").mkdir(parents=True)
    pip = f'[ "$1" = show ] && exit; echo chatter; echo complaint >&2; exit {status}'
    for name, script in {"python": "", "pip": pip, "gprisk": "echo Verdict"}.items():
        (programs / name).write_text(f"#!/bin/sh\n{script}\n")
        (programs / name).chmod(0o755)
    done = subprocess.run(["make", "TORCH=", "demo"], cwd=tmp_path, capture_output=True, text=True)
    shown = {"chatter", "complaint", "Verdict"} & set((done.stdout + done.stderr).split())
    assert shown == ({"chatter", "complaint"} if status else {"Verdict"})
    assert bool(done.returncode) == bool(status)
