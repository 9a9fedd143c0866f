"""Long work shows its progress to someone who watches, and to no one else."""

import io
import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

import gprisk
from benchmarks.harness import SINGLE_FIT
from gprisk.numerics import bars
from gprisk.numerics.progress import reported, stage


class Stream(io.StringIO):
    """Standard error, which notes when half the work has been drawn."""

    def __init__(self, is_a_terminal):
        super().__init__()
        self.isatty, self.drawn = lambda: is_a_terminal, threading.Event()

    def write(self, text):
        if "50%" in text:
            self.drawn.set()
        return super().write(text)


@pytest.fixture(autouse=True)
def terminal(monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(bars, "PERIOD", 0.01)


def work(wait, progress=None):
    with reported("Fitting", progress), stage("Solving") as report:
        report(1, 2)
        wait()


def test_a_stage_deep_in_long_work_is_drawn_on_a_terminal(monkeypatch):
    monkeypatch.setattr(bars, "DELAY", 0)
    monkeypatch.setattr(sys, "stderr", stream := Stream(True))
    work(lambda: stream.drawn.wait(30))
    assert all(word in stream.getvalue() for word in ("Fitting", "Solving", "50%"))


@pytest.mark.parametrize(
    ("is_a_terminal", "delay", "progress"), [(False, 0, None), (True, 600, None), (True, 0, False)]
)
def test_nothing_is_drawn_if_piped_quick_or_unwanted(monkeypatch, is_a_terminal, delay, progress):
    monkeypatch.setattr(bars, "DELAY", delay)
    monkeypatch.setattr(sys, "stderr", stream := Stream(is_a_terminal))
    work(lambda: stream.drawn.wait(0.2), progress)
    assert stream.getvalue() == ""


def test_a_notebook_gets_one_output_that_is_updated_and_then_emptied(monkeypatch):
    shown, drawn = [], threading.Event()

    def update(picture, raw=False):
        shown.append(picture if raw else picture._repr_mimebundle_([], []))
        if "50%" in shown[-1]["text/plain"]:
            drawn.set()

    ipython = SimpleNamespace(
        get_ipython=lambda: SimpleNamespace(kernel=None),
        display=SimpleNamespace(display=lambda *_, **__: SimpleNamespace(update=update)),
    )
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr(bars, "DELAY", 0)
    work(lambda: drawn.wait(30))
    assert drawn.is_set()
    assert shown[-1] == {"text/plain": ""}


@pytest.mark.parametrize(
    ("by", "calls"), [(None, [(1, 1)]), ([*"aaaaabbbbbb"], [(0, 2), (1, 2), (2, 2)])]
)
def test_a_fit_calls_a_function_in_place_of_drawing(by, calls):
    x, heard = np.linspace(0, 1, 11), []
    options = {"kernel": "rbf", "response": "smooth", "noise": 0} | SINGLE_FIT
    gprisk.fit(x, np.sin(x), by=by, progress=lambda *counts: heard.append(counts), **options)
    assert heard == calls


def test_what_is_no_choice_of_progress_is_refused():
    with pytest.raises(gprisk.InputError, match=r"progress is 'bar'\. Give False"):
        gprisk.fit([0, 1, 2], [0, 1, 4], progress="bar")
