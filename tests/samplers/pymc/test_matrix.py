"""Every chain comes back, the same as without a callback, however the chains share the cores."""

import os

import numpy as np
import pytest
from pymc_cases import (
    LOOSE,
    LOOSE_STOP,
    NEVER,
    TUNE,
    Exact,
    assert_first_draws,
    convergence_warnings,
    exact_case,
)

import chainstop

LAYOUTS = [(None, None), (1, 1), (4, 1), (4, 2), (3, 2), (4, 4)]
MATRIX = [(step, *layout, "fork") for step in ("nuts", "compound") for layout in LAYOUTS]
# Each spawned worker imports PyMC and compiles afresh, so most of these are left to ask for.
if os.environ.get("CHAINSTOP_TEST_ALL_SPAWN"):
    MATRIX += [(step, chains, cores, "spawn") for step, chains, cores, _ in MATRIX]
else:
    MATRIX += [("compound", 3, 2, "spawn")]


@pytest.mark.parametrize(("step", "chains", "cores", "start"), MATRIX)
def test_every_chain_is_kept_and_unchanged(request, step, chains, cores, start):
    case, stop = request.getfixturevalue(step), chainstop.Stop(**LOOSE)
    idata = case.sample(stop, chains=chains, cores=cores, mp_ctx=start)
    report = stop.report
    assert (report.converged, report.stopped_by, report.draws) == (True, "criteria", LOOSE_STOP)
    assert report.chains == (chains or max(2, min(4, os.cpu_count() // 2)))
    for group in ("posterior", "sample_stats"):
        assert_first_draws(idata, case.baseline, report.chains, report.draws, group)


@pytest.mark.parametrize(("chains", "cores"), [(1, 1), (4, 1), (4, 2), (3, 2), (4, 4)])
@pytest.mark.filterwarnings("ignore:.*(More chains|dimension to be longer)")
@pytest.mark.parametrize("cap", [1, 7, 60, 125])
def test_the_cap_keeps_every_draw(exact, chains, cores, cap):
    stop = chainstop.Stop(**NEVER)
    with convergence_warnings() as warned:
        idata = exact.sample(stop, cap, chains=chains, cores=cores)
    assert_first_draws(idata, exact.baseline, chains, cap)
    assert (stop.report.stopped_by, stop.report.draws) == ("cap", cap)
    [warning] = warned
    assert ("table: minAfactor" if cap >= 60 else "No check ran") in warning


def test_converging_at_the_cap_is_converging(exact, cores):
    stop = chainstop.Stop(**LOOSE)
    idata = exact.sample(stop, LOOSE_STOP, cores=cores)
    assert stop.report.stopped_by == "criteria"
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)


def test_a_chain_that_reaches_the_cap_first_is_cut_to_the_stop():
    class Uneven(Exact):
        def draw(self):
            if self.rng.bit_generator.seed_seq.spawn_key == (0,):
                self.seconds = 0.004
            return super().draw()

    stop, finished = chainstop.Stop(**LOOSE), []

    def both(trace, draw):
        finished.extend([draw.chain] * draw.is_last)
        stop(trace, draw)

    case = exact_case(Uneven)
    idata = case.sample(both, 90, chains=3, cores=2)
    assert finished
    assert_first_draws(idata, exact_case().baseline, 3, LOOSE_STOP)


@pytest.mark.parametrize("chains", [3, 4])
def test_no_more_than_cores_chains_work_at_once(chains):
    stop = chainstop.Stop(**{**LOOSE, "every": 50})
    stats = exact_case(seconds=0.004).sample(stop, chains=chains, cores=2)["sample_stats"]
    began, ended = stats["began"].values.ravel(), stats["ended"].values.ravel()
    at_once = ((began[:, None] >= began) & (began[:, None] < ended)).sum(axis=1)
    # A worker that is told to wait first finishes the draw that it is on.
    assert np.mean(at_once > 2) < 0.25
    assert np.mean(at_once == 2) > 0.1


@pytest.mark.parametrize(("chains", "cores"), [(4, 1), (4, 2), (4, 4)])
def test_little_is_sampled_past_the_stop(exact, chains, cores):
    stop, latest = chainstop.Stop(**LOOSE, min_draws=400), {}

    def both(trace, draw):
        latest[draw.chain] = draw.draw_idx + 1 - TUNE
        stop(trace, draw)

    exact.sample(both, 5000, chains=chains, cores=cores)
    assert min(latest.values()) == stop.report.draws == 400
    assert max(latest.values()) <= (400 if cores == 1 else 550)
