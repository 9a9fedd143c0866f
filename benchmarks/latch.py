"""`gprisk run` on a latch that may resolve the wrong way, in ngspice. It needs ngspice.

The latch then has no delay `td`, and its flag `ok` is 0. That happens when dv1 − dv2 exceeds the
overdrive of 10 mV, so the true risk of the flag is Φ(−10/(3·√2)). Slow parts add 0.004%.
"""

import json
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import options, workers
from benchmarks.scores import Outcome, outcome_from, table_of

SPECS = {"ok = { lower = 1 }": 0.00921, 'td = { upper = 600e-12, missing = "fail" }': 0.00925}
STUDY = """
[inputs]
dv1 = {{ distribution = "normal", mean = 0, std = 3e-3 }}
dv2 = {{ distribution = "normal", mean = 0, std = 3e-3 }}
gm = {{ distribution = "normal", mean = 1e-3, std = 8e-5 }}
c = {{ distribution = "normal", mean = 50e-15, std = 3e-15 }}
[specs]
{spec}
[simulator]
command = ["ngspice", "-b", "latch.cir"]
templates = ["latch.cir.in"]
[stop]
max_runs = 150
relative_width = 0.2
"""


def outcome(spec: str, device: str, seed: int) -> Outcome:
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(Path(__file__).with_name("latch.cir.in"), folder)
        study = Path(folder, "latch.toml")
        study.write_text(STUDY.format(spec=spec))
        command = "-m", "gprisk", "run", study, "--json", f"--seed={seed}", f"--device={device}"
        done = subprocess.run([sys.executable, *command], capture_output=True, check=True)
    risk, runs = (json.loads(done.stdout)[key] for key in ("risk", "runs"))
    return outcome_from(risk["mean"], risk["interval"], SPECS[spec], sum(runs.values()))


def main() -> None:
    given = options(__doc__, first=1000, seeds=10, jobs=2)
    seeds = range(given.first, given.first + given.seeds)
    with workers(given.jobs) as pool:
        each = (pool.map(partial(outcome, spec, given.device), seeds) for spec in SPECS)
        table_of((f"`{spec}`", list(found)) for spec, found in zip(SPECS, each, strict=True))


if __name__ == "__main__":
    main()
