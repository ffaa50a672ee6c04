"""Every chain comes back, the same as without a callback, however the chains share the cores."""

import os
from itertools import groupby

import pytest
from events import wait_until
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


class Held(Exact):
    """Chain 0 waits in its draw number `at` until the file `go` exists."""

    def __init__(self, vars, at=0, go=None, **options):  # noqa: A002
        super().__init__(vars, **options)
        self.left, self.go = at, go

    def draw(self):
        if self.left == 0 and self.rng.bit_generator.seed_seq.spawn_key == (0,):
            wait_until(self.go.exists)
        self.left -= 1
        return super().draw()


def test_a_chain_that_reaches_the_cap_first_is_cut_to_the_stop(exact, tmp_path):
    stop, finished = chainstop.Stop(**LOOSE), tmp_path / "finished"

    def both(trace, draw):
        if draw.is_last:
            finished.touch()
        stop(trace, draw)

    idata = exact_case(Held, at=TUNE + 5, go=finished).sample(both, 90, chains=3, cores=2)
    assert finished.exists()
    assert_first_draws(idata, exact.baseline, 3, LOOSE_STOP)


@pytest.mark.parametrize("chains", [3, 4])
def test_no_more_than_cores_chains_work_at_once(chains, tmp_path):
    """While chain 0 holds one of two cores, the others go on, and take turns on the second."""
    stop, go, order = chainstop.Stop(**LOOSE), tmp_path / "go", []

    def both(trace, draw):
        if not go.exists():
            order.append(draw.chain)
        if all(order.count(chain) >= TUNE + 50 for chain in range(1, chains)):
            go.touch()
        stop(trace, draw)

    # Draws this slow would come mingled if their chains worked side by side.
    exact_case(Held, at=0, go=go, seconds=0.004).sample(both, chains=chains, cores=2)
    assert set(order) == set(range(1, chains))
    turns = [chain for chain, _ in groupby(order)]
    assert len(turns) < len(order) / 5


@pytest.mark.parametrize(("chains", "cores"), [(4, 1), (4, 2), (4, 4)])
def test_little_is_sampled_past_the_stop(exact, chains, cores):
    stop, latest = chainstop.Stop(**LOOSE, min_draws=400), {}

    def both(trace, draw):
        latest[draw.chain] = draw.draw_idx + 1 - TUNE
        stop(trace, draw)

    exact.sample(both, 5000, chains=chains, cores=cores)
    assert min(latest.values()) == stop.report.draws == 400
    assert max(latest.values()) <= (400 if cores == 1 else 550)
