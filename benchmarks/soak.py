"""Studies of a mock simulator, driven through random kills, hang-ups, outages, edits and timeouts.

The simulator keeps a ledger of its own, against which each study's journal is then audited. The
seed decides the mishaps and their delays; where they strike also depends on the machine's load.
"""

import csv
import multiprocessing
import os
import random
import signal
import sys
import tempfile
import threading
import time
import traceback
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import psutil

from benchmarks.harness import header, options, row
from gprisk import cli
from gprisk.study.campaign.journal import Journal

RUNS, MISHAPS = 14, 4
KINDS = "kill", "power cut", "hang-up", "outage", "timeout", "edit", "edit in use", "comment"
FAULTS = "lost", "doubled", "mixed", "false failures", "children left", "wrong ends"

LAST_MOMENT = 0.25
"""A run that logs its end this few seconds before the power is cut may not have exited yet."""

STUDY = """[inputs]
r = {{ distribution = "normal", mean = 4, std = 1 }}
s = {{ distribution = "normal", mean = 2, std = 1 }}
[specs]
g = {{ lower = 0 }}
[model]
kernel = "rbf"
hyperparameters = "mode"
response = "smooth"
directions = "axes"
transform = "none"
[stop]
max_runs = {runs}
[simulator]
command = ["sh", "sim.sh", "{{{{r}}}}", "{{{{s}}}}"]
timeout = 2
jobs = {jobs}
"""
SCRIPT = """# {comment}
cd {home}
echo "began $$" >> ledger
[ -e down ] && echo "no licence" >&2 && exit 1
mv hang hung 2> /dev/null && {{ setsid sleep 600 & sleep 600; }}
sleep 0.15
echo "call = $$"
awk "BEGIN {{ OFMT = \\"%.17g\\"; r = $1; s = $2; print \\"g =\\", r - s - {version} / 8 }}"
echo "ended $$ $(date +%s.%N) {version} $1 $2" >> ledger
"""

FORKS = multiprocessing.get_context("forkserver")
FORKS.set_forkserver_preload(["gprisk.report.text", "gprisk.study.commands.run"])

POLLING = threading.Lock()
"""Starting a process polls all the others. One that two threads poll at once has status 255."""


def is_alive(process: Any) -> bool:
    with POLLING:
        return bool(process.is_alive())


def exit_status(process: Any) -> int:
    while is_alive(process):
        time.sleep(0.005)
    return int(process.exitcode)


def gprisk_in(home: Path, arguments: list[str]) -> None:
    os.chdir(home)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    with open("out", "w") as sys.stdout, open("err", "a") as sys.stderr:
        try:
            cli.main(arguments)
        except Exception:
            traceback.print_exc()  # while its file is open
            raise


@dataclass
class Night:
    """One study, with all that is done to it."""

    home: Path
    luck: random.Random
    version: int = 0
    flags: list[str] = field(default_factory=list)  # what the user must say at the next start
    power_cuts: list[float] = field(default_factory=list)
    counts: Counter[str] = field(default_factory=Counter)

    def write_simulator(self) -> None:
        text = SCRIPT.format(comment=self.luck.random(), home=self.home, version=self.version)
        (self.home / "draft").write_text(text)
        (self.home / "draft").replace(self.home / "sim.sh")

    def ledger(self, word: str) -> list[list[str]]:
        lines = map(str.split, (self.home / "ledger").read_text().splitlines())
        return [rest for first, *rest in lines if first == word]

    def journal(self) -> Journal:
        return Journal(self.home / "study.db", ["r", "s"])

    def start(self, *arguments: str) -> Any:
        process = FORKS.Process(target=gprisk_in, args=(self.home, list(arguments)))
        with POLLING:
            process.start()
        return process

    def status(self, *arguments: str) -> int:
        return exit_status(self.start(*arguments))

    def suffer(self, kind: str) -> None:
        """Start `gprisk run`, and let this mishap strike a few runs later."""
        calls = len(self.ledger("began")) + self.luck.randint(1, 3)
        known = len(self.journal().simulators)
        delay, process = self.luck.uniform(0, 0.25), self.start("run", "study.toml", *self.flags)
        # A run that was left going may log its start before this gprisk has acted on the flags.
        while self.flags and len(self.journal().simulators) == known and is_alive(process):
            time.sleep(0.02)
        while len(self.ledger("began")) < calls and is_alive(process):
            time.sleep(0.005)
        time.sleep(delay)
        self.flags = []
        self.counts[kind] += is_alive(process)
        if kind == "outage":
            (self.home / "down").touch()
        elif kind == "edit in use":
            self.edit()
        elif kind == "timeout":
            (self.home / "hang").touch()
            while (self.home / "hang").exists() and is_alive(process):
                time.sleep(0.005)
            time.sleep(self.luck.uniform(0, 3))
        if kind not in ("outage", "edit in use") and is_alive(process):
            with suppress(ProcessLookupError):
                os.kill(process.pid, signal.SIGHUP if kind == "hang-up" else signal.SIGKILL)
        exit_status(process)
        if kind == "power cut":
            while left := self.processes():  # one may start another before it is killed
                for other in left:
                    with suppress(psutil.Error):
                        other.kill()
            self.power_cuts.append(time.time())
        elif kind == "edit":
            self.edit()
        elif kind == "comment":
            self.write_simulator()
            self.flags = ["--keep-runs"]
        (self.home / "down").unlink(missing_ok=True)

    def edit(self) -> None:
        self.version += 1
        self.write_simulator()
        self.flags = ["--start-over"]
        if not self.processes(of_gprisk=True):
            self.counts["wrong ends"] += self.status("run", "study.toml") != 2

    def processes(self, of_gprisk: bool = False) -> list[psutil.Process]:
        """Return what is running in the study's folder: its runs' processes, or else gprisk."""
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                is_here = Path(process.cwd()).is_relative_to(self.home)
                if is_here and (process.ppid() != os.getpid()):
                    is_gprisk = "forkserver" in " ".join(process.cmdline())
                    found += [process] * (is_gprisk == of_gprisk)
        return found

    def audit(self) -> None:
        """Finish the study, and count what is wrong with its records."""
        counts, status = self.counts, self.status("run", "study.toml", *self.flags)
        counts["children left"] += len(self.processes())
        self.status("export", "study.toml")
        with (self.home / "out").open() as table:
            runs = [{name: float(x) for name, x in run.items()} for run in csv.DictReader(table)]
        good = [run for run in runs if run["g"] == run["g"]]
        if status != 0 or len(runs) != RUNS:
            counts["wrong ends"] += 1
            print(f"A study ended with the status {status}, and {len(runs)} runs.", flush=True)
        counts["mixed"] += sum(
            abs(run["r"] - run["s"] - self.version / 8 - run["g"]) > 1e-9 for run in good
        )
        entries = [x for x in self.journal().entries if x.outcome]
        failed = [x.outcome.message for x in entries if x.counts and x.outcome.message]
        false = [message for message in failed if "timeout" not in message]
        counts["false failures"] += len(false)
        for message in false:
            print(f"A run failed for no fault of its part: {message}", flush=True)
        purposes = {int(x.outcome.outputs.get("call", 0)): x.purpose for x in entries}
        paid: Counter[tuple[str, ...]] = Counter()
        for call, moment, *point in self.ledger("ended"):
            counts["finished runs"] += 1
            if int(call) in purposes:
                paid[tuple(point)] += purposes[int(call)] != "control"
            elif any(0 < cut - float(moment) < LAST_MOMENT for cut in self.power_cuts):
                counts["cut while exiting"] += 1
            else:
                counts["lost"] += 1
                gaps = [round(float(moment) - cut, 3) for cut in self.power_cuts]
                print(f"A run is lost. Its end came so many seconds after each power cut: {gaps}")
        counts["doubled"] += sum(count > 1 for count in paid.values())
        counts["doubled"] += len(good) - len({run["call"] for run in good})


def one_night(seed: int) -> Counter[str]:
    luck = random.Random(seed)
    with tempfile.TemporaryDirectory() as folder:
        night = Night(Path(folder).resolve(), luck)
        (night.home / "study.toml").write_text(STUDY.format(runs=RUNS, jobs=luck.randint(1, 3)))
        (night.home / "ledger").touch()
        night.write_simulator()
        for kind in luck.choices(KINDS, k=MISHAPS):
            night.suffer(kind)
        night.audit()
        if faults := {name: night.counts[name] for name in FAULTS if night.counts[name]}:
            print(f"seed {seed}: {faults}\n{(night.home / 'err').read_text()}", flush=True)
    return night.counts


def main() -> None:
    given = options(__doc__, first=3000, studies=200, jobs=2)
    os.environ["OMP_NUM_THREADS"] = "1"
    with ThreadPoolExecutor(given.jobs) as pool:
        seeds = range(given.first, given.first + given.studies)
        counts = sum(pool.map(one_night, seeds), Counter())
    for names in (KINDS, ("finished runs", "cut while exiting", *FAULTS)):
        header(*names)
        row(*(f"{counts[name]:,}" for name in names))
    sys.exit(any(counts[name] for name in FAULTS))


if __name__ == "__main__":
    main()
