"""Nothing is lost to Ctrl-C, max_time or an error."""

import os
import signal
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from emcee.backends import Backend, HDFBackend
from ensemble_targets import (
    NEVER,
    AtCall,
    ball,
    ctrl_c,
    divide_by_zero,
    length,
    plain_run,
    seeded,
    whole_chain,
)
from events import HOUR, HUNG, wait_until

import chainstop
from chainstop import ConvergenceWarning, run_emcee

STARTS = [ball(0), ball(1)]


@pytest.fixture(autouse=True)
def _the_handler_is_put_back():
    yield
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def during_step(step, action):
    """Two ensembles, of which the second does `action` halfway through a step."""
    return [seeded(0), seeded(1, AtCall(1 + 2 * step, action))]


def assert_intact(run, samplers, steps):
    """The result and the backends hold `steps` steps, and emcee goes on as if nothing happened."""
    expected = [plain_run(seed, steps + 2).get_chain() for seed in range(len(samplers))]
    np.testing.assert_array_equal(whole_chain(run), np.concatenate(expected, axis=1)[:steps])
    for sampler, chain in zip(samplers, expected, strict=True):
        sampler.run_mcmc(None, 2)
        np.testing.assert_array_equal(sampler.get_chain(), chain)


def warns_once(*args, **keywords):
    with pytest.warns(ConvergenceWarning) as caught:
        run = run_emcee(*args, **keywords)
    assert len(caught) == 1
    return run


def test_ctrl_c_inside_a_block(capsys):
    samplers = during_step(74, ctrl_c)
    run = warns_once(samplers, STARTS)
    assert run.report.stopped_by == "interrupt"
    assert capsys.readouterr() == ("", "")
    assert_intact(run, samplers, 73)


def test_ctrl_c_before_the_first_step():
    samplers = during_step(0, ctrl_c)
    run = warns_once(samplers, STARTS)
    assert (run.report.status, run.report.stopped_by) == ("undetermined", "interrupt")
    assert_intact(run, samplers, 0)


def test_ctrl_c_twice_inside_an_hdf5_write(tmp_path, monkeypatch):
    samplers = [seeded(i, backend=HDFBackend(tmp_path / "a.h5", name=f"e{i}")) for i in range(2)]
    write = h5py.Dataset.__setitem__

    def interrupted(dataset, rows, values):
        write(dataset, rows, values)
        if dataset.name == "/e0/chain" and rows.stop == 100:
            ctrl_c()
            ctrl_c()

    with monkeypatch.context() as patch:
        patch.setattr(h5py.Dataset, "__setitem__", interrupted)
        run = warns_once(samplers, STARTS)
    assert run.report.stopped_by == "interrupt"
    assert_intact(run, samplers, 100)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_during_a_check(presses):
    finished = []

    def measure(idata):
        if idata.posterior.sizes["draw"] == 100 and not finished:
            finished.append(False)
            for _ in range(presses):
                ctrl_c()
            finished[0] = True
        return 1.0

    samplers = [seeded()]
    criterion = chainstop.Criterion("slow", measure=measure, below=0)
    run = warns_once(samplers, STARTS[:1], criteria=[criterion], burn=0, max_draws=500)
    assert finished == [presses == 1]
    assert run.report.stopped_by == "interrupt"
    assert_intact(run, samplers, 100)


def test_max_time_inside_a_block(clock):
    samplers = during_step(74, lambda: clock.advance(HOUR))
    run = warns_once(samplers, STARTS, max_time=HOUR)
    assert run.report.stopped_by == "time"
    assert_intact(run, samplers, 74)


def test_slow_steps_reach_the_file_without_waiting_for_a_check(tmp_path, clock):
    in_file = []

    def slow(x):
        clock.advance(5)
        in_file.append(HDFBackend(tmp_path / "a.h5").iteration)
        return -0.5 * (x**2).sum(axis=1)

    clock.stop()
    warns_once(seeded(log_prob=slow, backend=HDFBackend(tmp_path / "a.h5")), ball(), max_draws=4)
    assert in_file == [0, 0, 0, 1, 1, 2, 2, 3, 3]


def test_an_error_propagates_and_carries_the_run():
    samplers = during_step(74, divide_by_zero)
    with pytest.warns(ConvergenceWarning), pytest.raises(ZeroDivisionError) as caught:
        run_emcee(samplers, STARTS)
    notes = "\n".join(caught.value.__notes__)
    assert "73 steps before this error" in notes
    assert "chainstop_run" in notes
    assert "run_emcee(sampler) continues" in notes
    run = caught.value.chainstop_run
    assert any("ZeroDivisionError" in warning for warning in run.report.warnings)
    assert_intact(run, samplers, 73)


def test_an_error_at_the_start_is_just_that_error():
    with pytest.raises(ZeroDivisionError) as caught:
        run_emcee(during_step(0, divide_by_zero), STARTS)
    assert not hasattr(caught.value, "chainstop_run")


@pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")
def test_steps_that_the_backend_refuses_are_still_in_the_result():
    class Full(Backend):
        room = 60

        def save_step(self, state, accepted):
            if self.iteration == self.room:
                raise OSError("No space left on device")
            super().save_step(state, accepted)

    sampler = seeded(backend=Full())
    with pytest.raises(OSError, match=r"get_chain\(\) has 60 steps") as caught:
        run_emcee(sampler, ball(), **NEVER)
    run = caught.value.chainstop_run
    assert length(run) > 60
    sampler.backend.room = None
    sampler.run_mcmc(None, length(run) - 60)
    np.testing.assert_array_equal(sampler.get_chain(), whole_chain(run))


@pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")
def test_a_run_off_the_main_thread():
    with ThreadPoolExecutor(1) as thread:
        run = thread.submit(run_emcee, seeded(), ball(), max_draws=60).result()
    assert length(run) == 60


TERMINAL = """
import multiprocessing, os, signal, sys
from concurrent.futures import ProcessPoolExecutor
import numpy as np
import chainstop
from ensemble_targets import NEVER, ball, gaussian, length, plain_run, seeded, whole_chain
from events import wait_for_a_signal

fork = multiprocessing.get_context("fork")
checked = fork.RawValue("b")

class Note:
    @chainstop.hookimpl
    def chainstop_on_check(self, progress):
        checked.value = True

def stuck_after_a_check(x):
    if checked.value:
        os.write(1, b"stuck\\n")
        wait_for_a_signal()
    return gaussian(x)

pool = fork.Pool(2) if sys.argv[1] == "pool" else None
executor = None if pool else ProcessPoolExecutor(2, mp_context=fork)
samplers = [seeded(seed, stuck_after_a_check, vectorize=False, pool=pool) for seed in range(2)]
run = chainstop.run_emcee(
    samplers, [ball(0), ball(1)], executor=executor, plugins=[Note()], every=20, **NEVER
)
expected = [plain_run(seed, length(run)).get_chain() for seed in range(2)]
assert np.array_equal(whole_chain(run), np.concatenate(expected, axis=1))
assert all(s.iteration == length(run) and s.pool is pool for s in samplers)
print(run.report.stopped_by, flush=True)
signal.pause()
"""


@pytest.mark.parametrize("workers", ["pool", "executor"])
def test_ctrl_c_at_a_terminal_reaches_the_workers_too(workers, tmp_path):
    with (
        (tmp_path / "stderr").open("w") as stderr,
        subprocess.Popen(
            [sys.executable, "-c", TERMINAL, workers],
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            start_new_session=True,
        ) as process,
        ThreadPoolExecutor(1) as reader,
    ):
        try:
            assert reader.submit(process.stdout.readline).result(HUNG) == "stuck\n"
            # Python can miss a signal that comes just as it begins to wait for the workers.
            wait_until(lambda: psutil.Process(process.pid).status() == psutil.STATUS_SLEEPING)
            os.killpg(process.pid, signal.SIGINT)
            endings = (line for line in process.stdout if line in {"interrupt\n", "cap\n"})
            assert reader.submit(next, endings, None).result(HUNG) == "interrupt\n"
        finally:
            os.killpg(process.pid, signal.SIGKILL)
    assert (tmp_path / "stderr").read_text().count("ConvergenceWarning") == 1
