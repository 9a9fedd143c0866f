"""The local solver with small sizes, so that a test can afford a table that is large for it."""

from contextlib import contextmanager

import numpy as np
import pytest

from gprisk.models.large import noise, pilot
from gprisk.models.local import fitting, residuals, sites, sums
from gprisk.models.responses import classifying

QUICK = {"directions": "axes", "transform": "none", "hyperparameters": "mode", "kernel": "matern52"}
PLAIN = QUICK | {"response": "smooth", "noise": "constant"}
SMALL = [
    (pilot, "PILOT", 150),
    (pilot, "MOST_EXACT", 250),
    (sites, "MOST_SITES", 100),
    (sites, "POOL", 600),
    (sums, "EXACT_SITES", 12),
    (residuals, "PATCHES", 12),
    (residuals, "PATCH", 32),
    (residuals, "PROBES", 500),
    (fitting, "TRIED", 200),
    (fitting, "NEIGHBOURS", (16, 32)),
    (noise, "JUDGES", 1500),
    (noise, "FIRST_JUDGES", 200),
    (classifying, "MOST_RUNS", 100),
    (classifying, "MOST_LOOKED_AT", 2000),
]


@contextmanager
def small_solver():
    with pytest.MonkeyPatch.context() as patch:
        for setting in SMALL:
            patch.setattr(*setting)
        yield


def smooth(x):
    return x[:, 0] + 0.5 * np.sin(x[:, 1])


def wavy(x):
    return smooth(x) + 0.2 * np.sin(7 * x[:, 0]) * np.cos(6 * x[:, 1])
