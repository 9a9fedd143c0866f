import gc
import json
import os
import shutil
from contextlib import nullcontext
from pathlib import Path

import pytest

from gprisk.caveats import Caveat, warn
from tests.warned import may_warn

TESTS = Path(__file__).resolve().parent
SHARED = TESTS.parents[1] / "shared"


def pytest_configure():
    # Python's usual threshold has it scan torch's million lasting objects again and again.
    gc.set_threshold(100_000)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Keep a file's tests on one worker, where they share its models.

    Those of the top folder share little. They come last, and even out the workers.
    """
    for item in items:
        if item.path.parent != TESTS and not item.get_closest_marker("xdist_group"):
            item.add_marker(pytest.mark.xdist_group(f"{item.path.parent.name}.{item.path.stem}"))


@pytest.fixture
def shared_fits(monkeypatch):
    """Let commands and studies reuse a fit. `gprisk.fit` itself always does its work."""
    from tests.remembered import remembered_refit

    monkeypatch.setattr("gprisk.study.active.steps.snapshot.refit", remembered_refit)


@pytest.fixture(autouse=True)
def _fits_shared_by_folder(request):
    if request.path.parent.name in ("cli", "report", "study"):
        request.getfixturevalue("shared_fits")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item):
    codes = [code for marker in item.iter_markers("may_warn") for code in marker.args]
    with may_warn(*codes) if codes else nullcontext():
        return (yield)


@pytest.fixture(scope="session")
def shared_data():
    """Other people's tables, which are read in place and never committed."""
    folder = SHARED / "data"
    if not folder.is_dir():
        if os.environ.get("CI"):
            pytest.fail("../shared/data is absent, and CI must test against it")
        pytest.skip("../shared/data is absent")
    return folder


@pytest.fixture(scope="session")
def examples():
    return Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def cli(capsys):
    """Run a command line in this process, and return its status and both of its streams."""
    from gprisk.cli import main

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def cli_json(cli):
    """Return the JSON of a command line, and issue its warnings as the library would."""

    def run(*arguments):
        status, out, err = cli(*arguments, "--json")
        assert status == 0, err
        record = json.loads(out, parse_constant=pytest.fail)
        warn(map(Caveat, record["warning_codes"], record["warnings"]))
        return record

    return run


@pytest.fixture
def ngspice():
    if shutil.which("ngspice") is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("ngspice is not installed")
