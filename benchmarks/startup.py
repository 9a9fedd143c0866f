"""Whole processes: help, a typo, and the op-amp, beside BoTorch's import and a BoTorch script."""

import json
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks.harness import header, interleaved, options, row

OPAMP = Path(__file__).parents[1] / "examples/opamp"
GPRISK = [sys.executable, "-m", "gprisk"]


def run(*command: object) -> str:
    return subprocess.run(list(map(str, command)), capture_output=True, text=True).stdout


def main() -> None:
    given = options(__doc__, repeats=3)
    assess = [*GPRISK, "assess", OPAMP / "opamp.toml", "--device", given.device]
    risk = json.loads(run(*assess, "--json"))["risk"]
    script = [sys.executable, Path(__file__).with_name("opamp_in_botorch.py"), risk["samples"]]
    print(f"{risk['samples']:,} points. Risk: gprisk {risk['mean']:.4f}, BoTorch {run(*script)}")
    with tempfile.TemporaryDirectory() as folder:
        typo = Path(folder, "typo.toml")
        typo.write_text((OPAMP / "opamp.toml").read_text().replace("std", "sdt", 1))
        commands = {
            "gprisk --help": [*GPRISK, "--help"],
            "a typo in a study file": [*GPRISK, "assess", typo],
            "import botorch": [sys.executable, "-c", "import botorch"],
            "gprisk assess, op-amp": assess,
            "a BoTorch script": script,
        }
        times = interleaved({k: partial(run, *x) for k, x in commands.items()}, given.repeats)
    header("work", "time", "against", "time", "ratio")
    for ours, theirs in ((0, 2), (1, 2), (3, 4)):
        one, other = (list(times.items())[at] for at in (ours, theirs))
        row(*one, *other, f"{other[1].median / one[1].median:.1f}×")


if __name__ == "__main__":
    main()
