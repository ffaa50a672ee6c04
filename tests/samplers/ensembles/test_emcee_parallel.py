"""Pools and executors give the draws of a run in series."""

import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing.pool import ThreadPool

import numpy as np
import pytest
from emcee.backends import HDFBackend
from ensemble_targets import (
    NEVER,
    QUICK,
    Shrinking,
    ball,
    fails_far_out,
    gaussian,
    length,
    plain_run,
    seeded,
    whole,
    whole_chain,
    with_blob,
)

from chainstop import run_emcee

STARTS = [ball(seed) for seed in range(3)]

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


def tuned_run(executor=None, path=None):
    """Three ensembles with blobs, which were given the same tuning move."""
    move = Shrinking()
    backends = [path and HDFBackend(path, name=f"e{i}") for i in range(3)]
    samplers = [
        seeded(i, with_blob, vectorize=False, moves=move, backend=backends[i]) for i in range(3)
    ]
    return run_emcee(samplers, STARTS, tune=True, executor=executor, **QUICK), samplers


@pytest.fixture(scope="module")
def in_series():
    return tuned_run()


def assert_same(parallel, in_series):
    (run, samplers), (expected, originals) = parallel, in_series
    assert run.report.converged
    assert run.report.criteria == expected.report.criteria
    np.testing.assert_array_equal(whole_chain(run), whole_chain(expected))
    np.testing.assert_array_equal(whole(run, "blob", "blobs"), whole(run, "var_0") + 1)
    for sampler, original in zip(samplers, originals, strict=True):
        np.testing.assert_array_equal(sampler.get_chain(), original.get_chain())
        np.testing.assert_array_equal(sampler.acceptance_fraction, original.acceptance_fraction)
        np.testing.assert_equal(sampler.random_state, original.random_state)
        assert sampler._moves[0].a == original._moves[0].a != 2


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as executor:
        yield executor


def test_threads(in_series):
    with ThreadPoolExecutor(2) as executor:
        assert_same(tuned_run(executor), in_series)


def test_processes_with_one_hdf5_file(in_series, processes, tmp_path):
    assert_same(tuned_run(processes, tmp_path / "a.h5"), in_series)


def test_an_error_in_a_process_carries_the_run_and_its_traceback(processes):
    def failing(executor):
        samplers = [seeded(seed, fails_far_out) for seed in range(3)]
        with pytest.raises(ZeroDivisionError) as caught:
            run_emcee(samplers, STARTS, executor=executor, **NEVER)
        assert {s.iteration for s in samplers} == {length(caught.value.chainstop_run)}
        return caught.value

    error = failing(processes)
    assert "in fails_far_out" in "\n".join(error.__notes__)
    np.testing.assert_array_equal(
        whole_chain(error.chainstop_run), whole_chain(failing(None).chainstop_run)
    )


def test_a_log_probability_that_cannot_be_pickled_is_explained(processes):
    with pytest.raises((pickle.PicklingError, AttributeError), match="able to pickle the log"):
        run_emcee(seeded(log_prob=lambda x: gaussian(x)), ball(), executor=processes)  # noqa: PLW0108


def test_a_pool_is_used_and_survives_an_executor(processes):
    class Counting(ThreadPool):
        calls = 0

        def map(self, function, items):
            self.calls += 1
            return super().map(function, items)

    expected = plain_run(0, 20).get_chain()
    with Counting(2) as pool, ThreadPoolExecutor(1) as threads:
        for executor in (None, threads):
            pool.calls = 0
            sampler = seeded(vectorize=False, pool=pool)
            run = run_emcee(sampler, ball(), max_draws=20, executor=executor)
            np.testing.assert_array_equal(whole_chain(run), expected)
            assert (sampler.pool, pool.calls) == (pool, 41)
        with pytest.warns(UserWarning, match="pool goes unused"):
            run_emcee(sampler, max_draws=30, executor=processes)
        assert (sampler.pool, sampler.iteration) == (pool, 30)


def test_what_is_shipped_does_not_grow_with_the_run():
    sizes = []

    class Measuring(ThreadPoolExecutor):
        def submit(self, function, *args):
            sizes.append(len(pickle.dumps(args)))
            return super().submit(function, *args)

    with Measuring(1) as executor:
        run_emcee(seeded(), ball(), max_draws=400, executor=executor, **NEVER)
    assert len(sizes) >= 8
    assert max(sizes) < 5000


@pytest.mark.order_last
def test_a_dask_cluster(in_series):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        assert_same(tuned_run(client.get_executor()), in_series)
        # dask can ship a closure, and the client itself serves as the executor.
        sampler = seeded(log_prob=lambda x: -0.5 * (x**2).sum(axis=1))
        run = run_emcee(sampler, ball(), max_draws=20, executor=client)
    np.testing.assert_array_equal(whole_chain(run), plain_run(0, 20).get_chain())
