"""ZeusStop and run_zeus, against zeus itself."""

import logging
import random

import numpy as np
import pytest
import zeus
from ensemble_targets import (
    NEVER,
    QUICK,
    AtCall,
    ball,
    ctrl_c,
    divide_by_zero,
    gaussian,
    length,
    whole,
    whole_chain,
    with_blob,
)
from events import HOUR

import chainstop
from chainstop import ChainstopError, ConvergenceWarning, ZeusStop, run_emcee, run_zeus

unconverged = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")


@pytest.fixture(autouse=True)
def _process_state():
    """zeus takes over the root logger."""
    root = logging.getLogger()
    handlers, level = root.handlers[:], root.level
    yield
    root.handlers[:] = handlers
    root.setLevel(level)


def seeded(log_prob=gaussian, *, vectorize=True):
    np.random.seed(0)  # noqa: NPY002
    random.seed(0)
    return zeus.EnsembleSampler(12, 2, log_prob, vectorize=vectorize, verbose=False)


def plain_run(steps, **options):
    sampler = seeded()
    sampler.run_mcmc(ball(), steps, progress=False, **options)
    return sampler


def call_back(stop, sampler, steps, start=None, **options):
    start = ball() if start is None and not sampler.samples.length else start
    sampler.run_mcmc(start, steps, callbacks=stop, progress=False, **options)
    return chainstop.Run(stop.idata, stop.report)


def test_a_far_start_gives_the_target_and_check_and_replay_agree():
    run = run_zeus(seeded(), 1000 + ball())
    assert run.report.converged
    np.testing.assert_allclose(run.report.parameters["mean"], 0, atol=0.15)
    np.testing.assert_allclose(run.report.parameters["sd"], 1, rtol=0.1)
    assert chainstop.check(run.idata).converged
    replayed = chainstop.replay(run.idata)
    assert (replayed.stopped_by, replayed.draws) == ("criteria", run.report.draws)


@pytest.mark.parametrize("thin_by", [1, 2])
def test_both_give_run_mcmcs_draws_and_the_same_stop(thin_by):
    driven = seeded()
    run = run_zeus(driven, ball(), thin_by=thin_by, **QUICK)
    called = seeded()
    by_callback = call_back(ZeusStop(**QUICK), called, 5000, thin_by=thin_by)
    assert run.report.converged
    assert by_callback.report.criteria == run.report.criteria
    expected = plain_run(length(run), thin_by=thin_by)
    for chain in (whole_chain(run), whole_chain(by_callback), driven.chain, called.chain):
        np.testing.assert_array_equal(chain, expected.get_chain())
    np.testing.assert_array_equal(whole(run, "lp", "sample_stats"), expected.get_log_prob())
    assert driven.ncall == expected.ncall
    if thin_by == 1:  # zeus's own estimate fails after thin_by
        assert driven.ess == expected.ess


def test_a_huge_cap_is_not_allocated():
    rows = []
    sampler = seeded(AtCall(50, lambda: rows.append(len(sampler.samples.samples))))
    run = run_zeus(sampler, ball(), max_draws=10_000_000, **QUICK)
    assert rows[0] < 1000
    assert len(sampler.samples.samples) == length(run)
    sampler.run_mcmc(None, 3, progress=False)
    assert len(sampler.get_chain()) == length(run) + 3


@pytest.mark.parametrize(
    "drive",
    [
        lambda: run_zeus(seeded(), ball(), max_draws=67),
        lambda: call_back(ZeusStop(), seeded(), 67),
        lambda: call_back(ZeusStop(), seeded(), 135, thin=2),
    ],
    ids=["run_zeus", "callback", "callback, thinned"],
)
def test_the_cap_warns_once(drive):
    with pytest.warns(ConvergenceWarning) as caught:
        run = drive()
    assert [w.filename for w in caught] == [__file__]
    assert (run.report.stopped_by, length(run)) == ("cap", 67)


def test_ctrl_c():
    sampler = seeded(AtCall(1300, ctrl_c))
    with pytest.warns(ConvergenceWarning) as caught:
        run = run_zeus(sampler, ball(), **NEVER)
    assert (len(caught), run.report.stopped_by) == (1, "interrupt")
    assert length(run) % 50
    np.testing.assert_array_equal(whole_chain(run), sampler.get_chain())
    np.testing.assert_array_equal(whole_chain(run), plain_run(length(run)).get_chain())


def test_the_callback_has_every_draw_after_ctrl_c():
    sampler, stop = seeded(AtCall(1300, ctrl_c)), ZeusStop(**NEVER)
    with pytest.raises(KeyboardInterrupt):
        call_back(stop, sampler, 5000)
    with pytest.warns(ConvergenceWarning) as caught:
        run = chainstop.Run(stop.idata, stop.report)
    assert (len(caught), run.report.stopped_by) == (1, "interrupt")
    np.testing.assert_array_equal(whole_chain(run), sampler.get_chain())


@unconverged
@pytest.mark.parametrize("by_callback", [False, True])
def test_max_time_inside_a_block(by_callback, clock):
    settings = {"max_time": HOUR, **NEVER}
    sampler = seeded(AtCall(300, lambda: clock.advance(HOUR)))
    if by_callback:
        run = call_back(ZeusStop(**settings), sampler, 500)
    else:
        run = run_zeus(sampler, ball(), **settings)
    assert run.report.stopped_by == "time"
    assert 0 < length(run) == len(sampler.get_chain()) < 50


@unconverged
def test_an_error_carries_the_run_which_can_be_resumed():
    sampler = seeded(AtCall(300, divide_by_zero))
    with pytest.raises(ZeroDivisionError, match=r"run_zeus\(sampler\) continues") as caught:
        run_zeus(sampler, ball())
    before = whole_chain(caught.value.chainstop_run)
    np.testing.assert_array_equal(before, sampler.get_chain())
    with pytest.raises(ChainstopError, match="already holds"):
        run_zeus(sampler, ball())
    run = run_zeus(sampler, **QUICK)
    assert run.report.converged
    np.testing.assert_array_equal(whole_chain(run)[: len(before)], before)
    np.testing.assert_array_equal(whole_chain(run), sampler.get_chain())


@unconverged
def test_blobs_and_names():
    options = {"parameter_names": ["a", "b"], "burn": 10}
    for run in (
        run_zeus(seeded(with_blob, vectorize=False), ball(), max_draws=70, **options),
        call_back(ZeusStop(**options), seeded(with_blob, vectorize=False), 20),
    ):
        np.testing.assert_array_equal(whole(run, "blob", "blobs"), whole(run, "a") + 1)


@unconverged
def test_a_callback_used_again_starts_afresh_and_counts_stored_steps():
    stop, sampler = ZeusStop(**QUICK), seeded()
    assert call_back(stop, sampler, 5000).report.converged
    other = seeded()
    assert length(call_back(stop, other, 20, start=5 + ball())) == 20
    run = call_back(stop, other, 15)
    assert (run.report.stopped_by, length(run)) == ("cap", 35)
    np.testing.assert_array_equal(whole_chain(run), other.get_chain())


def test_beside_other_callbacks_which_may_read_the_report():
    stop, sampler, seen = ZeusStop(**QUICK), seeded(), []

    def peek(iteration, chain, log_prob):
        if iteration == 30:
            seen.append((stop.report.stopped_by, stop.report.draws))

    sampler.run_mcmc(ball(), 5000, callbacks=[stop, peek], progress=False)
    assert seen == [(None, 30)]
    assert stop.report.converged
    assert stop.report.burn + stop.report.draws == len(sampler.get_chain())


def test_mistakes_are_named():
    for call, message in [
        (lambda: ZeusStop(maxRhatt=1.1), "Did you mean 'maxRhat'"),
        (lambda: ZeusStop().idata, "no draws yet"),
        (lambda: run_zeus(seeded(), ball(), var_names="mass"), "matches no variable"),
        (lambda: call_back(ZeusStop(var_names="mass"), seeded(), 2), "matches no variable"),
        (lambda: run_zeus(seeded()), "needs a start"),
        (lambda: run_zeus(seeded(), ball().T), "has shape"),
        (lambda: run_zeus([seeded()], [ball()]), "not list"),
        (lambda: run_emcee(seeded(), ball()), "Use run_zeus"),
    ]:
        with pytest.raises(ChainstopError, match=message):
            call()
    assert ZeusStop().report.status == "undetermined"


@unconverged
def test_a_stranded_walker_never_passes():
    def with_an_island(x):
        return np.logaddexp(gaussian(x), gaussian((x - 30) / 0.3) - 40)

    def report(stranded):
        seeded()
        start = ball(walkers=32)
        start[:stranded] = 30 + 0.1 * start[:stranded]
        sampler = zeus.EnsembleSampler(32, 2, with_an_island, vectorize=True, verbose=False)
        return run_zeus(sampler, start, max_draws=500).report

    assert report(stranded=0).converged
    lost = report(stranded=1)
    assert lost.status == "not_mixing"
    assert lost.message.startswith("Walker 0 is stranded")
