"""What commit 64e1e3e offered is still offered. Its snapshot is never edited."""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.released.jobs import run_all
from tests.released.surface import snapshot


def released(part):
    return json.loads((Path(__file__).parent / "64e1e3e" / f"{part}.json").read_text())


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return snapshot(*run_all(tmp_path_factory.mktemp("jobs")))


@pytest.mark.parametrize("part", ["names", "flags", "study_file", "json"])
def test_nothing_is_gone_and_no_default_has_changed(today, part):
    for label, items in released(part).items():
        assert label in today[part]
        assert [item for item in items if item not in today[part][label]] == [], label


def test_every_released_call_still_binds(today):
    for label, before in released("names").items():
        now = today["names"][label]
        by_place = [item for item in before if ": positional" in item]
        assert now[: len(by_place)] == by_place, label
        added = [item for item in now if item not in before]
        assert all(" = " in item or "variadic" in item for item in added), label


def test_seeded_jobs_stay_within_their_released_intervals(today):
    for label, (_, low, high) in released("results").items():
        mean = np.array(today["results"][label][0])
        slack = 1e-9 + 1e-6 * np.abs(mean)
        assert np.all((np.array(low) - slack <= mean) & (mean <= np.array(high) + slack)), label
