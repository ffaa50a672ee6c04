"""However Ctrl-C arrives, every chain comes back at one length, with one warning."""

import _thread
import multiprocessing
import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from events import HUNG
from pymc_cases import NEVER, TUNE, assert_first_draws, convergence_warnings

import chainstop

# ArviZ doubts any run with fewer draws than chains.
pytestmark = pytest.mark.filterwarnings("ignore:.*(More chains|dimension to be longer)")


@pytest.fixture(autouse=True)
def _the_handler_is_put_back():
    yield
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def throw():
    raise KeyboardInterrupt


def interrupting(stop, how, chain, draw_idx, ours_first=False):
    def both(trace, draw):
        if ours_first:
            stop(trace, draw)
        if (draw.chain, draw.draw_idx) == (chain, draw_idx):
            how()
        if not ours_first:
            stop(trace, draw)

    return both


def assert_interrupted(case, stop, callback, least, **options):
    with convergence_warnings() as warned:
        idata = stop.attach(case.sample(callback, 130, **options))
    report = stop.report
    assert (report.stopped_by, report.converged) == ("interrupt", False)
    assert least <= report.draws < 130
    assert_first_draws(idata, case.baseline, 4, report.draws)
    [warning] = warned
    assert "interrupted" in warning


@pytest.mark.parametrize("ours_first", [False, True])
@pytest.mark.parametrize("chain", [0, 3])
@pytest.mark.parametrize("how", [throw, _thread.interrupt_main])
def test_from_the_users_callback(exact, cores, how, chain, ours_first):
    stop = chainstop.Stop(**NEVER)
    callback = interrupting(stop, how, chain, TUNE + 115, ours_first)
    assert_interrupted(exact, stop, callback, 1 if cores > 1 else 100, cores=cores)


@pytest.mark.parametrize("kept", [3, 129])
def test_soon_after_tuning_and_at_the_last_draw(exact, kept):
    stop = chainstop.Stop(**NEVER)
    assert_interrupted(exact, stop, interrupting(stop, throw, 0, TUNE + kept), kept // 2)


def test_in_pymcs_progress_bar(exact, cores, monkeypatch):
    from pymc.progress_bar import MCMCProgressBarManager

    def update(self, chain_idx, is_last, draw, tuning, stats):
        if (chain_idx, draw) == (0, TUNE + 115):
            raise KeyboardInterrupt

    monkeypatch.setattr(MCMCProgressBarManager, "update", update)
    stop = chainstop.Stop(**NEVER)
    assert_interrupted(exact, stop, stop, 1, cores=cores)


@pytest.mark.parametrize("presses", [1, 2, "always"])
def test_in_a_check(exact, cores, presses):
    finished = []

    def measure(idata):
        if idata["posterior"].sizes["draw"] >= 40 and (presses == "always" or not finished):
            finished.append(False)
            for _ in range(1 if presses == 1 else 2):
                signal.raise_signal(signal.SIGINT)
            finished[0] = True
        return 2.0

    stop = chainstop.Stop(criteria=[chainstop.Criterion("c", measure=measure, below=1)], every=20)
    assert_interrupted(exact, stop, stop, 40, cores=cores)
    assert finished[0] == (presses == 1)


def test_in_the_final_report(exact, cores):
    class Plugin:
        @chainstop.hookimpl
        def chainstop_on_finish(self):
            signal.raise_signal(signal.SIGINT)

    with convergence_warnings() as warned:
        idata = exact.sample(chainstop.Stop(**NEVER, plugins=[Plugin()]), 70, cores=cores)
    assert_first_draws(idata, exact.baseline, 4, 70)
    assert len(warned) == 1


def test_in_one_worker(exact):
    def signal_a_worker():
        [worker] = [p for p in multiprocessing.active_children() if p.name == "worker_chain_1"]
        os.kill(worker.pid, signal.SIGINT)
        worker.join()

    stop = chainstop.Stop(**NEVER)
    assert_interrupted(exact, stop, interrupting(stop, signal_a_worker, 1, TUNE + 110), 1, cores=2)


def test_a_worker_that_is_killed_is_still_an_error(exact):
    def kill_the_workers():
        for worker in multiprocessing.active_children():
            worker.kill()

    stop = chainstop.Stop(**NEVER)
    with convergence_warnings(), pytest.raises((EOFError, ConnectionError)):
        exact.sample(interrupting(stop, kill_the_workers, 1, TUNE), cores=2)
    assert stop.report.stopped_by is None


def test_in_tuning_the_warm_up_comes_back(exact, cores):
    stop = chainstop.Stop(**NEVER)

    def both(trace, draw):
        stop(trace, draw)
        seen.add(draw.chain)
        if len(seen) == 4 and draw.draw_idx >= 5:
            raise KeyboardInterrupt

    seen = set()
    with convergence_warnings() as warned:
        idata = stop.attach(
            exact.sample(both, tune=5000, cores=cores, compute_convergence_checks=True)
        )
    assert "posterior" not in idata
    assert idata["warmup_posterior"].sizes["chain"] == 4
    assert (stop.report.stopped_by, stop.report.draws, len(warned)) == ("interrupt", 0, 1)


def test_before_our_first_call_no_chain_is_dropped_in_silence(exact):
    stop = chainstop.Stop(**NEVER)
    with convergence_warnings() as warned:
        idata = exact.sample(interrupting(stop, throw, 0, 0), chains=2)
    assert idata["warmup_posterior"]["x"].shape == (2, 1)
    assert (stop.report.stopped_by, len(warned)) == ("interrupt", 1)


def test_the_users_own_handler_is_called_and_kept(exact):
    calls = []

    def measure():
        signal.raise_signal(signal.SIGINT)
        return 0.0

    def mine(number, frame):
        calls.append(number)

    stop = chainstop.Stop(criteria=[chainstop.Criterion("c", measure=measure, below=1)], every=10)
    signal.signal(signal.SIGINT, mine)
    exact.sample(stop)
    assert signal.signal(signal.SIGINT, signal.default_int_handler) is mine
    assert calls
    assert stop.report.converged


def test_a_real_ctrl_c_to_the_whole_process_group():
    script = Path(__file__).with_name("ctrl_c.py")
    done = subprocess.run(
        [sys.executable, script],
        env={**os.environ, "PYTHONPATH": str(script.parents[2])},
        start_new_session=True,
        capture_output=True,
        text=True,
        timeout=HUNG,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("kept") == 12
