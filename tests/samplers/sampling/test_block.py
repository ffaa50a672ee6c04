"""``with stop:``."""

import math
import re
from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytest
from pymc_cases import (
    LOOSE,
    LOOSE_STOP,
    NEVER,
    assert_first_draws,
    convergence_warnings,
    exact_case,
)
from scipy.signal import lfilter

import chainstop
from chainstop import ChainstopError, Report, Stop

PYMCS = pm.sample


@pytest.fixture(scope="module")
def exact():
    case = exact_case()
    assert case.baseline
    return case


@pytest.fixture(autouse=True)
def pymc_is_left_as_it_was():
    yield
    assert pm.sample is pm.sampling.sample is pm.sampling.mcmc.sample is PYMCS


def test_pm_sample_is_ours_with_the_stops_settings(exact):
    with Stop(**LOOSE) as stop:
        assert pm.sample is chainstop.sample
        idata = exact.sample(None)
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)
    assert stop.report == Report.from_idata(idata)
    assert stop.report.converged
    assert stop.attach(idata) is stop.idata is idata


def test_pymcs_default_for_draws_gives_way(exact):
    with Stop(**LOOSE, min_draws=1020) as stop:
        pm.sample(step=exact.step, model=exact.model, tune=1, chains=2, cores=1, quiet=True)
    assert (stop.report.converged, stop.report.draws) == (True, 1020)


def test_nothing_is_patched_by_sample_itself(exact):
    seen = set()
    exact.until_converged(callback=lambda trace, draw: seen.add(pm.sample), **LOOSE)
    assert seen == {PYMCS}


def test_a_setting_in_the_call_wins(exact):
    with Stop(**NEVER | {"criteria": iter(NEVER["criteria"])}) as stop:
        exact.until_converged(min_afactor=1)
    assert (stop.report.converged, list(stop.report.criteria)) == (True, ["minAfactor"])


def test_angles_given_as_an_iterator_reach_the_run(exact):
    name = exact.model.free_RVs[0].name
    with Stop(**LOOSE, circular=iter([name])) as stop:
        exact.sample(None)
    assert stop.report.parameters["period"].max() == pytest.approx(math.tau)


@pytest.mark.parametrize("error", [KeyboardInterrupt, SystemExit, ValueError])
def test_it_is_put_back_whatever_happens(error):
    with pytest.raises(error), Stop():
        raise error


def test_a_failed_call_leaves_no_earlier_verdict(exact):
    with Stop(**LOOSE) as stop:
        exact.sample(None)
        with pytest.raises(ChainstopError):
            exact.sample(None, draws=-1)
    assert stop.report.status == "undetermined"


def test_blocks_nest(exact):
    with Stop(**LOOSE) as outer:
        with Stop(**LOOSE, min_draws=80) as inner, inner:
            exact.sample(None)
        exact.sample(None)
    assert (inner.report.draws, outer.report.draws) == (80, LOOSE_STOP)


def test_the_blocks_of_two_threads_may_overlap(exact):
    first, second = Stop(**LOOSE), Stop(**LOOSE, min_draws=80)
    with ThreadPoolExecutor(1) as pool:
        with first:
            pool.submit(second.__enter__).result()
            exact.sample(None)
        pool.submit(exact.sample, None).result()
        pool.submit(second.__exit__, None, None, None).result()
    assert (first.report.draws, second.report.draws) == (LOOSE_STOP, 80)


@pytest.mark.parametrize("wrapped", [False, True])
def test_the_stop_may_be_the_callback_as_well(exact, wrapped):
    with Stop(**LOOSE) as stop:
        idata = exact.sample((lambda trace, draw: stop(trace, draw)) if wrapped else stop)  # noqa: PLW0108
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)
    assert stop.report.converged


def test_a_stop_given_to_sample_lends_its_settings(exact):
    stop = Stop(**LOOSE)
    idata = exact.until_converged(callback=stop)
    assert stop.report == Report.from_idata(idata)
    assert stop.report.draws == LOOSE_STOP


def test_what_a_library_edits_is_judged_again_for_each_fit(exact):
    def fit():
        idata = exact.sample(None)
        idata["posterior"]["x"] = idata["posterior"]["x"] + 100
        return idata

    with Stop(**LOOSE) as stop:
        fits = [fit(), fit()]
    for report in [stop.report, *map(Report.from_idata, fits)]:
        assert report.parameters.loc["x", "mean"] == pytest.approx(100, abs=0.5)


def test_an_edit_that_spoils_the_run_is_not_converged(exact):
    with convergence_warnings() as warned, Stop(**LOOSE) as stop:
        idata = exact.sample(None)
        x = idata["posterior"]["x"]
        idata["posterior"]["x"] = x.where(x > 0)
    assert not stop.report.converged
    assert not Report.from_idata(idata).converged
    assert len(warned) == 1


def test_the_advice_works_for_a_slower_variable_that_a_library_adds(exact):
    def fit(stop):
        with stop:
            posterior = exact.sample(None, 20_000)["posterior"]
            slow = lfilter([1], [1, -0.95], posterior["x"].values, axis=1)
            posterior["slow"] = posterior["x"].copy(data=slow)
        return stop.report

    with pytest.warns(chainstop.ConvergenceWarning):
        short = fit(Stop(criteria=["minBulkESS"], minBulkESS=100))
    assert short.cause == "short"
    longer = fit(eval(re.search(r"Stop\(.*min_draws=\d+\)", short.message)[0]))
    assert (longer.converged, list(longer.criteria)) == (True, ["minBulkESS"])
