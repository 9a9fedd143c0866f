"""Long work shows its progress to someone who watches, and to no one else."""

import io
import sys
import threading

import numpy as np
import pytest
from nbclient import NotebookClient
from nbformat import v4
from scipy import stats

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


CELL = """
import time
from pathlib import Path
from gprisk.numerics import bars
from gprisk.numerics.progress import reported

bars.DELAY, bars.PERIOD = 0, 0.01
with reported("Fitting") as report:
    report(1, 2)
    while not Path("drawn").exists():
        time.sleep(0.01)
"""


def test_a_notebook_gets_one_output_that_is_updated_and_then_emptied(tmp_path):
    class Watcher(NotebookClient):
        def process_message(self, message, *place):
            text = message["content"].get("data", {}).get("text/plain", "")
            if "Fitting" in text and "50%" in text:
                (tmp_path / "drawn").touch()
            return super().process_message(message, *place)

    book = v4.new_notebook(cells=[v4.new_code_cell(CELL)])
    Watcher(book, timeout=120, resources={"metadata": {"path": str(tmp_path)}}).execute()
    assert [output.data for output in book.cells[0].outputs] == [{"text/plain": ""}]


@pytest.mark.may_warn("needs_samples")
def test_a_map_counts_its_designs():
    laws, spec, heard = {"a": stats.norm()}, gprisk.Spec(upper=0), []
    options = {"samples": 2**12, "progress": lambda *counts: heard.append(counts)}
    gprisk.yield_map(lambda x: x[:, 0], laws, spec, {"a": [0, 1]}, **options)
    assert heard == [(1, 2), (2, 2)]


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
