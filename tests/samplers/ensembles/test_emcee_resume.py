"""Backends that already hold steps, in memory and in HDF5."""

import subprocess
import sys

import emcee
import h5py
import numpy as np
import pytest
from emcee.backends import HDFBackend
from ensemble_targets import NEVER, QUICK, ball, length, plain_run, seeded, whole_chain, with_blob

import chainstop
from chainstop import ChainstopError, run_emcee

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


@pytest.mark.parametrize("on_disk", [False, True])
def test_a_resumed_run_is_the_uninterrupted_one(on_disk, tmp_path):
    uninterrupted = run_emcee(seeded(), ball(), **QUICK)
    sampler = seeded(backend=HDFBackend(tmp_path / "a.h5") if on_disk else None)
    run_emcee(sampler, ball(), max_draws=73, **QUICK)
    if on_disk:
        sampler = seeded(backend=HDFBackend(tmp_path / "a.h5"))
    run = run_emcee(sampler, **QUICK)
    assert run.report.converged
    assert run.report.burn == uninterrupted.report.burn
    np.testing.assert_array_equal(whole_chain(run), whole_chain(uninterrupted))
    np.testing.assert_array_equal(sampler.get_chain(), whole_chain(run))


@pytest.mark.parametrize(
    ("log_prob", "dtype"),
    [
        (with_blob, None),
        (lambda x: (*with_blob(x), x[1]), None),
        (lambda x: (*with_blob(x), x), [("a", float), ("x", float, 2)]),
    ],
    ids=["one", "two", "structured"],
)
def test_the_file_is_the_one_that_emcee_writes(log_prob, dtype, tmp_path):
    options = {"log_prob": log_prob, "vectorize": False, "blobs_dtype": dtype}
    plain_run(0, 12, backend=HDFBackend(tmp_path / "theirs.h5"), **options)
    sampler = seeded(backend=HDFBackend(tmp_path / "ours.h5"), **options)
    run_emcee(sampler, ball(), max_draws=12, every=5)
    with h5py.File(tmp_path / "ours.h5") as ours, h5py.File(tmp_path / "theirs.h5") as theirs:
        assert ours["mcmc"].keys() == theirs["mcmc"].keys()
        for name, dataset in theirs["mcmc"].items():
            np.testing.assert_array_equal(ours["mcmc"][name][:], dataset[:])
        np.testing.assert_equal(dict(ours["mcmc"].attrs), dict(theirs["mcmc"].attrs))


def test_a_backend_that_saves_in_its_own_way_sees_every_step(tmp_path):
    class Counting(HDFBackend):
        saved = 0

        def save_step(self, state, accepted):
            self.saved += 1
            super().save_step(state, accepted)

    backend = Counting(tmp_path / "a.h5")
    run = run_emcee(seeded(backend=backend), ball(), max_draws=12, every=5)
    assert backend.saved == 12
    np.testing.assert_array_equal(backend.get_chain(), whole_chain(run))


def test_a_float32_backend_is_judged_as_stored_and_resumed_from_full_precision():
    sampler = seeded(backend=emcee.backends.Backend(dtype=np.float32))
    run_emcee(sampler, ball(), max_draws=20)
    run = run_emcee(sampler, max_draws=40)
    expected = plain_run(0, 40).get_chain().astype(np.float32)
    np.testing.assert_array_equal(whole_chain(run), expected, strict=True)


def test_resuming_after_an_abandoned_generator_with_its_unused_rows():
    sampler = plain_run(0, 5)
    steps = sampler.sample(sampler.get_last_sample(), iterations=1000)
    for _ in range(7):
        next(steps)
    run = run_emcee(sampler, max_draws=60, **NEVER)
    np.testing.assert_array_equal(whole_chain(run), plain_run(0, 60).get_chain())


def test_ensembles_of_different_lengths_are_evened_up():
    samplers = [plain_run(0, 70), plain_run(1, 20), seeded(2)]
    run = run_emcee(samplers, [None, None, ball(2)], max_draws=110, **NEVER)
    expected = np.concatenate([plain_run(seed, 110).get_chain() for seed in range(3)], axis=1)
    np.testing.assert_array_equal(whole_chain(run), expected)


def test_stored_steps_are_never_dropped_even_past_the_stop_or_the_cap():
    stop = length(run_emcee(seeded(), ball(), **QUICK))
    sampler = plain_run(0, stop + 210)
    capped = run_emcee(sampler, max_draws=100, **NEVER)
    assert (length(capped), capped.report.stopped_by) == (stop + 210, "cap")
    run = run_emcee(sampler, **QUICK)
    assert run.report.converged
    assert length(run) == sampler.iteration >= stop + 250
    assert chainstop.replay(run.idata, **QUICK).draws == run.report.draws


def test_a_converged_run_takes_no_more_steps():
    sampler = seeded()
    first = run_emcee(sampler, ball(), **QUICK)
    again = run_emcee(sampler, **QUICK)
    assert again.report.converged
    assert length(again) == length(first) == sampler.iteration


def test_a_start_must_continue_the_stored_steps():
    sampler = seeded()
    state = sampler.run_mcmc(ball(), 10)
    with pytest.raises(ChainstopError, match=r"already holds 10 steps.*sampler\.reset"):
        run_emcee(sampler, ball())
    run = run_emcee(sampler, state, max_draws=30)
    np.testing.assert_array_equal(whole_chain(run), plain_run(0, 30).get_chain())


def test_after_reset_the_walkers_go_on_from_where_they_were():
    sampler = plain_run(0, 10)
    sampler.reset()
    run = run_emcee(sampler, max_draws=20)
    np.testing.assert_array_equal(whole_chain(run), plain_run(0, 30).get_chain(discard=10))


def test_a_read_only_backend_is_refused(tmp_path):
    plain_run(0, 2, backend=HDFBackend(tmp_path / "a.h5"))
    with pytest.raises(ChainstopError, match="read-only"):
        run_emcee(seeded(backend=HDFBackend(tmp_path / "a.h5", read_only=True)))


def test_a_reader_that_locks_the_file_only_delays_the_run(tmp_path, monkeypatch):
    sampler = seeded(backend=HDFBackend(tmp_path / "a.h5"))
    script = "import h5py, sys; f = h5py.File(sys.argv[1]); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", script, tmp_path / "a.h5"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as reader:
        reader.stdout.readline()

        def until_the_reader_leaves(seconds):
            reader.stdin.close()
            reader.wait()

        monkeypatch.setattr(
            "chainstop.samplers.ensembles.emcee_store.time.sleep", until_the_reader_leaves
        )
        run_emcee(sampler, ball(), max_draws=20)
        assert reader.returncode == 0
    np.testing.assert_array_equal(sampler.get_chain(), plain_run(0, 20).get_chain())


@pytest.mark.parametrize(("code", "is_lock"), [(33, True), (5, False)])
def test_a_lock_as_windows_reports_it_only_delays_the_run(tmp_path, monkeypatch, code, is_lock):
    sampler = seeded(backend=HDFBackend(tmp_path / "a.h5"))
    text = f"unable to lock file, errno = 0, Win32 GetLastError() = {code}"
    grow, pauses = HDFBackend.grow, []

    def grow_after_a_pause(backend, *arguments):
        if not pauses:
            raise OSError(0, f"Unable to synchronously open file ({text})")
        grow(backend, *arguments)

    monkeypatch.setattr(HDFBackend, "grow", grow_after_a_pause)
    monkeypatch.setattr("chainstop.samplers.ensembles.emcee_store.time.sleep", pauses.append)
    if is_lock:
        run_emcee(sampler, ball(), max_draws=20)
        assert len(sampler.get_chain()) == 20
    else:
        with pytest.raises(OSError, match="= 5"):
            run_emcee(sampler, ball(), max_draws=20)
    assert len(pauses) == is_lock
