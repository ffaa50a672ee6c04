"""Runs with a checkpoint, and real processes in which to kill them."""

import multiprocessing
import os
import signal
from contextlib import contextmanager, suppress

import numpy as np
import psutil
import xarray as xr
from events import wait_until
from pymc_cases import LOOSE, NEVER

from chainstop.checkpoint.format import read_head
from chainstop.checkpoint.writer import Checkpoint
from chainstop.draws.convert import group_names, group_of

#: Passes at 120 draws, whatever they are.
RULE = {**LOOSE, "every": 40}
STOP = 120
#: Never passes, but might at any check. So however unevenly the workers run, none is sent past a
#: multiple of 40 draws until the callback has seen every chain reach it.
ABREAST = {**NEVER, "every": 40, "consecutive": 1}


def line(case, path, **options):
    """The one line that a job runs, and runs again."""
    options = {"discard_tuned_samples": False} | RULE | options
    return case.until_converged(checkpoint=path, **options)


def contents(path):
    return read_head(path).contents


def rows(path):
    """The rows that every chain has stored, tuning included."""
    return contents(path).shortest


def files(path):
    return {file.name: file.read_bytes() for file in path.iterdir()}


@contextmanager
def job(work):
    """`work`, running in a process group of its own, none of which outlives the block."""

    def main():
        os.setsid()
        work()

    process = multiprocessing.get_context("fork").Process(target=main)
    process.start()
    try:
        wait_until(lambda: os.getpgid(process.pid) == process.pid)
        yield process
    finally:
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()


def ending(process):
    """Its exit code. `join` would wait for its workers too, which hold its pipe."""
    wait_until(lambda: process.exitcode is not None)
    return process.exitcode


def signalled_at(length, number, work):
    """The exit code of a job that gets a signal at the write that stores `length` rows."""

    def main():
        write, unsent = Checkpoint.write, [number]

        def write_and_signal(checkpoint):
            write(checkpoint)
            if unsent and checkpoint.stored.contents.shortest >= length:
                os.killpg(os.getpid(), unsent.pop())

        Checkpoint.due = True
        Checkpoint.write = write_and_signal
        work()

    with job(main) as process:
        return ending(process)


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def groups_of(idata):
    return {name: group_of(idata, name) for name in group_names(idata)}


def assert_same_run(found, expected):
    """The same groups, labels and values to the bit, but for the clock."""
    assert list(groups_of(found)) == list(groups_of(expected))
    for name, group in groups_of(expected).items():
        timed = [v for v in group.data_vars if "perf_counter" in v or "process_time" in v]
        timed += [v for v in ("began", "ended") if v in group]
        xr.testing.assert_equal(groups_of(found)[name].drop_vars(timed), group.drop_vars(timed))


def assert_begins_with(idata, draws):
    for name, values in draws.posterior.items():
        np.testing.assert_array_equal(idata["posterior"][name][:, : draws.length], values)
