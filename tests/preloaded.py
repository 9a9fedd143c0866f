"""New processes that start at once, as forks of one server that has imported torch and gprisk."""

import multiprocessing
import os
import signal
from pathlib import Path

import dask
from distributed.utils import get_mp_context

from gprisk.cli import main

MODULES = ["distributed", "gprisk.cli", "gprisk.report.text", "gprisk.study.commands.run"]
DASK = {
    "distributed.worker.multiprocessing-method": "forkserver",
    "distributed.worker.profile.enabled": False,
}


def context():
    """Return the multiprocessing context. Dask's workers use it too, under the settings `DASK`."""
    with dask.config.set(DASK):
        get_mp_context()  # its first call sets a list of its own
    found = multiprocessing.get_context("forkserver")
    found.set_forkserver_preload(MODULES)
    return found


def started(*arguments):
    """Start a command line in this folder. It writes to the files "stdout" and "stderr"."""
    process = context().Process(target=_command, args=(list(arguments),))
    process.start()
    return process


def ended(process):
    """Wait for such a command, and return its status and both of its streams."""
    process.join(120)
    return process.exitcode, Path("stdout").read_text(), Path("stderr").read_text()


def _command(arguments):
    for number, name in ((1, "stdout"), (2, "stderr")):
        os.dup2(os.open(name, os.O_WRONLY | os.O_CREAT | os.O_TRUNC), number)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup would have handed on that it is ignored
    main(arguments)
