"""emcee's and RadVel's HDF5."""

import errno
import io
import itertools
import subprocess
import sys

import emcee
import h5py
import numpy as np
import pytest
from chains import ar1

from chainstop.readers import NoDrawsYet


def sampler_in(path, name="mcmc"):
    backend = emcee.backends.HDFBackend(path, name=name)
    return emcee.EnsembleSampler(8, 2, lambda x: -0.5 * x @ x, backend=backend)


def write_emcee(path, chain, name="mcmc", **options):
    sampler_in(path, name)
    with h5py.File(path, "a", **options) as file:
        for key, values in {"chain": chain, "log_prob": chain[..., 0]}.items():
            file[name][key].resize(len(chain) + 50, axis=0)
            file[name][key][: len(chain)] = values
        file[name].attrs["iteration"] = len(chain)
    return path


def steps(count=40, seed=0):
    return ar1(8, count, (2,), seed=seed).transpose(1, 0, 2)


def test_an_interrupted_run(tmp_path, load, either_way):
    sampler = sampler_in(tmp_path / "a.h5")
    for _ in sampler.sample(steps()[0], iterations=500):
        if sampler.iteration == 25:
            break
    draws = load(tmp_path / "a.h5")
    np.testing.assert_array_equal(draws.posterior["var_1"], sampler.get_chain()[..., 1].T)
    np.testing.assert_array_equal(draws.sample_stats["lp"], sampler.get_log_prob().T)
    assert draws.ensemble.tolist() == [0] * 8
    assert (draws.free, draws.auto_burn, draws.notes) == ({"var_0", "var_1"}, True, ())


def test_no_steps_yet(tmp_path, refused):
    sampler_in(tmp_path / "a.h5")
    refused("no draws yet", tmp_path / "a.h5", kind=NoDrawsYet)


def test_a_half_written_file_is_worth_another_try_only_while_it_is_fresh(tmp_path, refused, aged):
    path = write_emcee(tmp_path / "a.h5", steps())
    path.write_bytes(path.read_bytes()[:-2000])
    refused("being written", path, kind=NoDrawsYet)
    assert not isinstance(refused("truncated", aged(path)), NoDrawsYet)


def test_several_files_are_ensembles(tmp_path, load, either_way):
    a, b = steps(40), steps(30, seed=1)
    draws = load(write_emcee(tmp_path / "a.h5", a), write_emcee(tmp_path / "b.h5", b))
    assert draws.ensemble.tolist() == [0] * 8 + [1] * 8
    np.testing.assert_array_equal(draws.posterior["var_0"], np.hstack([a[:30], b])[..., 0].T)
    assert "from 30 to 40" in draws.notes[0]


def test_named_groups(tmp_path, load):
    path = write_emcee(tmp_path / "a.h5", steps(), "runs/first")
    assert load(path).chains == 8
    write_emcee(path, steps(seed=1), "runs/second")
    assert load(path).ensemble.tolist() == [0] * 8 + [1] * 8
    write_emcee(path, steps(33, seed=2))
    assert (load(path).chains, load(path).length) == (8, 33)
    assert "not runs/first and runs/second" in load(path).notes[0]


@pytest.mark.parametrize("mode", ["r", "a"])
@pytest.mark.parametrize("libver", ["earliest", "latest"])
def test_a_file_that_this_process_has_open(tmp_path, load, mode, libver):
    h5py.File(tmp_path / "a.h5", "w", libver=libver).close()
    path = write_emcee(tmp_path / "a.h5", steps())
    with h5py.File(path, mode, libver=libver) as file:
        assert load(path).length == 40
        assert file["mcmc"].attrs["iteration"] == 40


WRITER = """
import select, sys, emcee, numpy as np
backend = emcee.backends.HDFBackend(sys.argv[1])
sampler = emcee.EnsembleSampler(8, 2, lambda x: -0.5 * x @ x, backend=backend)
state = np.random.default_rng(0).normal(size=(8, 2))
print("started", flush=True)
while not select.select([sys.stdin], [], [], 0)[0]:
    state = sampler.run_mcmc(state, 20)
"""


@pytest.mark.slow
def test_reading_never_disturbs_a_writer_and_never_sees_wrong_draws(tmp_path, load, monkeypatch):
    monkeypatch.setenv("HDF5_USE_FILE_LOCKING", "TRUE")
    path, seen = tmp_path / "a.h5", {}
    command = [sys.executable, "-c", WRITER, path]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as writer:
        writer.stdout.readline()
        while len(seen) < 30 and writer.poll() is None:
            try:
                draws = load(path)
            except NoDrawsYet:
                continue
            seen[draws.length] = draws
        writer.communicate()
    assert writer.returncode == 0
    final = emcee.backends.HDFBackend(path, read_only=True)
    chain, log_prob = final.get_chain(), final.get_log_prob()
    for length, draws in seen.items():
        np.testing.assert_array_equal(draws.posterior["var_1"], chain[:length, :, 1].T)
        np.testing.assert_array_equal(draws.sample_stats["lp"], log_prob[:length].T)


@pytest.mark.parametrize("burned", [0, 4000])
def test_radvel_with_its_file_still_open(tmp_path, load, either_way, burned):
    with h5py.File(tmp_path / "raw.h5", "a") as file:
        for i in range(11):
            file[f"{i}_chain"], file[f"{i}_log_prob"] = steps(seed=i), steps(seed=i)[..., 0]
            file[f"{i}_accepted"] = np.ones(8)
        file["burned"] = [burned]
        draws = load(tmp_path / "raw.h5")
    assert draws.ensemble.tolist() == np.repeat(range(11), 8).tolist()
    np.testing.assert_array_equal(draws.posterior["var_1"][80:], steps(seed=10)[..., 1].T)
    assert (draws.auto_burn, draws.earliest_stop) == ((False, 0) if burned else (True, None))


def test_only_the_steps_taken_count_against_the_limit(tmp_path, load, refused):
    path = write_emcee(tmp_path / "a.h5", steps())
    with h5py.File(path, "a") as file:
        file["mcmc/chain"].resize(10**12, axis=0)
    assert load(path).length == 40
    with h5py.File(path, "a") as file:
        file["mcmc"].attrs["iteration"] = 10**12
    refused("over the size limit", path)


def test_some_other_hdf5_file(tmp_path, refused):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["image"] = np.ones((3, 3))
    refused("HDF5 file has no posterior", tmp_path / "a.h5")


@pytest.mark.parametrize("empty", ["mcmc", "other"])
def test_an_empty_group_beside_a_full_one(tmp_path, refused, empty):
    sampler_in(write_emcee(tmp_path / "a.h5", steps(), "production"), empty)
    refused(f"group {empty}, but there are in production", tmp_path / "a.h5", kind=NoDrawsYet)


def test_a_lock_that_denies_reading_as_on_windows(tmp_path, load, refused, monkeypatch, aged):
    path, denials = aged(write_emcee(tmp_path / "a.h5", steps())), []

    class Locked(io.FileIO):
        def read(self, size):
            if next(locks):
                raise PermissionError(errno.EACCES, "Permission denied")
            return super().read(size)

        def readinto(self, buffer):
            data = self.read(len(buffer))
            memoryview(buffer)[: len(data)] = data
            return len(data)

    monkeypatch.setattr(type(path), "open", lambda self, *_, **__: Locked(self))
    monkeypatch.setattr("time.sleep", denials.append)
    locks = itertools.chain([True, False, True, True], itertools.repeat(False))
    assert (load(path).length, len(denials)) == (40, 3)
    locks = itertools.repeat(True)
    refused("locked by the program that is writing it", path, kind=NoDrawsYet)
