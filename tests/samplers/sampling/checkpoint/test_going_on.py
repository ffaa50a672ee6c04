"""On PyMC's own samplers, a run that goes on from its checkpoint is the unbroken run."""

import os
import random
import signal
import time
from functools import cache

import numpy as np
import pymc as pm
import pytest
from checkpoint_cases import (
    ABREAST,
    RULE,
    STOP,
    assert_begins_with,
    assert_same_run,
    contents,
    ending,
    job,
    line,
    rows,
)
from events import wait_for_a_signal, wait_until
from pymc_cases import TUNE, Case, convergence_warnings

import chainstop
from chainstop.readers import BUILT_IN, NoDrawsYet, load


@cache
def unbroken(case):
    return line(case, None)


def ctrl_c_at(length):
    def press(trace, draw):
        if (draw.chain, draw.draw_idx) == (0, length):
            signal.raise_signal(signal.SIGINT)

    return press


def interrupted(run, length, **options):
    with convergence_warnings():
        idata = run(callback=ctrl_c_at(length), **options | ABREAST)
    assert chainstop.Report.from_idata(idata).stopped_by == "interrupt"
    return idata


def test_a_checkpoint_changes_nothing_in_a_run(compound, path, cores, often):
    idata = line(compound, path, cores=cores)
    assert_same_run(idata, unbroken(compound))
    stored, live = chainstop.check(path, **RULE), chainstop.Report.from_idata(idata)
    assert (stored.status, stored.chains, stored.draws) == ("converged", 4, STOP)
    assert stored.parameters.equals(chainstop.check(idata, **RULE).parameters)
    assert live.stopped_by == "criteria"


def test_kills_at_random_moments_change_nothing(nuts, path, cores, often):
    def never_finish(trace, draw):
        if draw.draw_idx >= TUNE + STOP - 5:
            wait_for_a_signal()

    def run():
        line(nuts, path, cores=cores, callback=never_finish, **ABREAST)

    expected, delays = unbroken(nuts), random.Random(cores)
    for target in (5, TUNE // 2, TUNE + 5):
        with job(run) as process:
            wait_until(lambda: rows(path) >= target)  # noqa: B023
            time.sleep(delays.uniform(0, 0.03))  # any moment will do
            before = rows(path)
            os.killpg(process.pid, signal.SIGKILL)
            assert ending(process) == -signal.SIGKILL
        assert rows(path) >= before
        if rows(path) > TUNE:
            assert_begins_with(expected, load([path], BUILT_IN))
        else:
            with pytest.raises(NoDrawsYet, match="only tuning"):
                chainstop.check(path)
    stored, seen = contents(path).lengths, []
    idata = line(nuts, path, cores=cores, callback=lambda trace, draw: seen.append(draw))
    assert_same_run(idata, expected)
    for chain, length in enumerate(stored):
        numbers = [draw.draw_idx for draw in seen if draw.chain == chain]
        assert numbers == list(range(length, length + len(numbers)))
    assert all(draw.tuning == (draw.draw_idx < TUNE) for draw in seen)


def test_it_goes_on_with_other_cores_and_another_seed(compound, path):
    def run(**options):
        return line(compound, path, **options)

    interrupted(run, 20, cores=1)
    assert 0 < rows(path) < TUNE
    so_far = interrupted(run, TUNE + 30, cores=2, random_seed=None)
    assert rows(path) >= TUNE + so_far["posterior"].sizes["draw"]
    earlier = contents(path).seconds
    idata = run(cores=1, chains=None, tune=500, random_seed=8)
    assert_same_run(idata, unbroken(compound))
    assert idata["posterior"].attrs["sampling_time"] > contents(path).seconds > earlier > 0


@pytest.mark.parametrize("kind", [pm.Metropolis, pm.Slice, pm.DEMetropolisZ])
def test_each_step_method_keeps_its_tuning(kind, path):
    with pm.Model() as model:
        pm.Normal("x", 0, 30, shape=2)
        case = Case(model, kind(**({} if kind is pm.Slice else {"tune_interval": 7})))

    def run(**options):
        return line(case, path, chains=2, **options)

    # The second ends tuning exactly, at which DEMetropolisZ drops most of its history.
    for length, cores in ((17, 1), (TUNE - 2, 1), (TUNE + 9, 2)):
        interrupted(run, length, cores=cores)
    assert_same_run(run(), line(case, None, chains=2))


def test_a_mass_matrix_that_pymc_cannot_export_is_kept(nuts, path):
    options = {
        "model": nuts.model,
        "init": "jitter+adapt_diag_grad",
        "nuts_sampler": "pymc",
        "var_names": ["scaled"],
        "tune": 130,
        "chains": 2,
        "cores": 1,
        "random_seed": 1,
        "progressbar": False,
        "compute_convergence_checks": False,
        **RULE,
    }
    interrupted(chainstop.sample, 110, checkpoint=path, **options)
    assert_same_run(chainstop.sample(checkpoint=path, **options), chainstop.sample(**options))


def test_a_higher_cap_adds_draws_and_a_lower_one_loses_none(exact, path, cores):
    with convergence_warnings() as warned:
        assert line(exact, path, draws=50, cores=cores)["posterior"].sizes["draw"] == 50
        assert line(exact, path, draws=30, cores=cores)["posterior"].sizes["draw"] == 50
        assert chainstop.check(path).draws == 50
        assert line(exact, path, draws=70, cores=cores)["posterior"].sizes["draw"] == 70
    assert len(warned) == 2  # check, which judges the second, finds 50 draws enough for RULE
    assert_same_run(line(exact, path, cores=cores), unbroken(exact))


@pytest.mark.parametrize("later", [{"draws": 30}, {"every": 5}, {"burn": 60, "every": 5}])
def test_no_later_call_shrinks_what_a_checkpoint_reads_as(exact, path, later):
    line(exact, path)
    with convergence_warnings():
        line(exact, path, **later)
    assert chainstop.check(path).draws == STOP
    resumed = line(exact, None, resume=path, discard_tuned_samples=True)
    assert_begins_with(resumed, load([path], BUILT_IN))


def test_a_looser_rule_returns_all_that_a_killed_run_stored(exact, path):
    interrupted(lambda **options: line(exact, path, **options), TUNE + 70)
    stored = load([path], BUILT_IN)
    assert_begins_with(line(exact, path, every=5), stored)


def test_a_crash_keeps_the_draws_before_it(exact, path, cores, often):
    def crash(trace, draw):
        if draw.draw_idx == TUNE + 100:
            raise RuntimeError("out of luck")

    with pytest.raises(RuntimeError, match="out of luck"), convergence_warnings():
        line(exact, path, cores=cores, callback=crash)
    assert rows(path) > TUNE
    stored = load([path], BUILT_IN)
    idata = line(exact, path, cores=cores)
    assert_begins_with(idata, stored)
    assert len(np.unique(idata["posterior"]["x"])) == 4 * STOP
