"""Time and peak memory of reading a study's large table, each in a process of its own."""

import argparse
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

from gprisk.study.commands.export import all_runs
from gprisk.study.config.study_file import read_study

SIZES = [(10**5, 9, "csv"), (10**5, 9, "parquet"), (10**6, 9, "csv"), (1500, 2000, "csv")]


def write(folder: Path, runs: int, inputs: int, kind: str) -> None:
    import numpy as np
    import pandas as pd

    values = np.random.default_rng(1000).normal(size=(runs, inputs + 1))
    frame = pd.DataFrame(values, columns=[*(f"x[{at}]" for at in range(inputs)), "y"])
    getattr(frame, f"to_{kind}")(folder / f"runs.{kind}", index=False)
    law = f'{{ distribution = "normal", mean = 0, std = 1, count = {inputs} }}'
    (folder / "study.toml").write_text(f'runs = "runs.{kind}"\ninputs.x = {law}\nspecs.y.upper = 0')


def read(folder: Path) -> tuple[int, float, float]:
    """Return the number of runs, the seconds of CPU time, and the peak memory in MB."""
    start = time.process_time()
    runs = len(all_runs(read_study(folder / "study.toml")))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return runs, time.process_time() - start, peak


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    print("| runs | columns | format | seconds | peak memory, MB |\n" + "| --- " * 5 + "|")
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for runs, inputs, kind in SIZES:
            with tempfile.TemporaryDirectory() as folder:
                pool.submit(write, Path(folder), runs, inputs, kind).result()
                found, seconds, peak = pool.submit(read, Path(folder)).result()
            print(f"| {found:,} | {inputs + 1:,} | {kind} | {seconds:.1f} | {peak:,.0f} |")


if __name__ == "__main__":
    main()
