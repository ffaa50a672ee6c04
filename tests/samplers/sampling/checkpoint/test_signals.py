"""SIGTERM, Ctrl-C and a killed parent, sent to real processes."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
from contextlib import contextmanager

import psutil
import pytest
from checkpoint_cases import ABREAST, contents, ending, is_running, job, line, rows
from events import HOUR, wait_for_a_signal, wait_until
from pymc_cases import TUNE, convergence_warnings, exact_case

from chainstop.checkpoint import signals

#: A run with these neither ends nor writes by itself.
ENDLESS = {**ABREAST, "draws": 10**9, "checkpoint_every": 24 * HOUR}


@pytest.fixture(autouse=True)
def _signals_wait_for_the_draws_in_progress(monkeypatch):
    monkeypatch.setattr(signals, "_GRACE", HOUR)


@pytest.fixture(scope="module")
def slow():
    return exact_case(seconds=0.002)


@contextmanager
def under_way(case, path, cores, prepare=lambda: None, stuck_at=math.inf, **options):
    """A job whose chains all have draws after tuning, its workers, and its chains' lengths."""
    lengths = multiprocessing.RawArray("q", 4)

    def mark(trace, draw):
        lengths[draw.chain] = draw.draw_idx + 1
        if draw.draw_idx >= stuck_at:
            wait_for_a_signal()

    def work():
        prepare()
        with convergence_warnings():
            line(case, path, cores=cores, callback=mark, **ENDLESS | options)

    with job(work) as process:
        wait_until(lambda: min(lengths) > TUNE + 5)
        yield process, psutil.Process(process.pid).children(), lengths


@pytest.mark.parametrize(
    ("send", "number"),
    [
        (os.kill, signal.SIGTERM),
        *(
            (os.killpg, each)
            for each in (signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2)
        ),
    ],
)
def test_a_signal_writes_and_then_kills(slow, path, cores, send, number):
    with under_way(slow, path, cores) as (process, workers, _):
        assert (rows(path), len(workers)) == (0, 4 * (cores > 1))
        send(process.pid, number)
        assert ending(process) == -number
        assert not any(map(is_running, workers))
    assert rows(path) > TUNE + 5


def test_the_programs_own_handler_follows_the_write(slow, path, cores):
    def prepare():
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(3 if rows(path) > TUNE + 5 else 4))

    with under_way(slow, path, cores, prepare) as (process, workers, _):
        os.killpg(process.pid, signal.SIGTERM)
        assert ending(process) == 3
        assert not any(map(is_running, workers))


SCRIPT = """
import sys
from chainstop.checkpoint import signals
from events import HOUR
from pymc_cases import NEVER, TUNE, exact_case

signals._GRACE = HOUR

def mark(trace, draw):
    print(draw.chain, draw.draw_idx, flush=True)

exact_case(seconds=0.002).until_converged(
    draws=10**9, chains=2, cores=2, callback=mark, mp_ctx=sys.argv[1], checkpoint=sys.argv[2],
    **NEVER
)
"""


@pytest.mark.parametrize("method", ["forkserver", "spawn"])
def test_a_signal_to_the_whole_job_loses_no_draw_however_workers_start(path, method):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command, seen = [sys.executable, "-c", SCRIPT, method, path], [0, 0]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, env=environment, start_new_session=True, text=True
    ) as process:
        sent = False
        for text in process.stdout:  # which ends only when every process of the job has
            chain, draw = map(int, text.split())
            seen[chain] = draw + 1
            if min(seen) > TUNE + 30 and not sent:
                sent = os.killpg(process.pid, signal.SIGTERM) is None
    assert process.returncode == -signal.SIGTERM
    assert contents(path).lengths == seen


def test_the_programs_own_handler_of_a_warning_is_left_alone(slow, path):
    called = path.with_name("called")

    def prepare():
        signal.signal(signal.SIGUSR1, lambda *_: called.touch())

    with under_way(slow, path, 2, prepare) as (process, _, _):
        os.killpg(process.pid, signal.SIGUSR1)
        wait_until(called.exists)
        assert rows(path) == 0
        os.killpg(process.pid, signal.SIGINT)
        assert ending(process) == 0
    assert rows(path) > TUNE + 5


def test_an_error_in_warm_up_is_preceded_by_a_write(slow, path):
    def fail(trace, draw):
        if draw.draw_idx == TUNE - 1:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        line(slow, path, callback=fail, tune=10 * TUNE)
    assert 0 < rows(path) <= TUNE


def test_a_handler_that_returns_lets_the_run_go_on(slow, path):
    def prepare():
        signal.signal(signal.SIGTERM, lambda *_: None)

    with under_way(slow, path, 2, prepare) as (process, _, lengths):
        os.killpg(process.pid, signal.SIGTERM)
        wait_until(lambda: rows(path))
        first = rows(path)
        wait_until(lambda: min(lengths) > first)
        os.killpg(process.pid, signal.SIGINT)
        assert ending(process) == 0
    assert rows(path) > first
    assert contents(path).kept is None


def test_a_draw_that_never_ends_does_not_hold_sigterm_up(exact, path, monkeypatch):
    monkeypatch.setattr(signals, "_GRACE", 0.1)

    def hang(trace, draw):
        if draw.draw_idx == 5:
            signal.raise_signal(signal.SIGTERM)
            wait_for_a_signal()

    with job(lambda: line(exact, path, callback=hang)) as process:
        assert ending(process) == -signal.SIGTERM


def test_workers_of_a_killed_run_neither_block_the_next_nor_stay(slow, path):
    options = {"stuck_at": TUNE + 100, "checkpoint_every": 0.05}
    with under_way(slow, path, 2, **options) as (process, workers, _):
        for worker in workers:
            worker.suspend()
        wait_until(lambda: all(worker.status() == psutil.STATUS_STOPPED for worker in workers))
        process.kill()
        ending(process)
        assert all(map(is_running, workers))
        assert line(slow, path)["posterior"].sizes["draw"] == 120
        for worker in workers:
            worker.resume()
        wait_until(lambda: not any(map(is_running, workers)))


def test_the_handlers_are_put_back(exact, path, cores):
    before = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    line(exact, path, cores=cores)
    assert [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)] == before
