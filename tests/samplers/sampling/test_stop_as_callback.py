"""``sample(callback=stop)`` lends the Stop's settings to that one call."""

from concurrent.futures import ThreadPoolExecutor

import pymc as pm
import pytest
from pymc_cases import LOOSE, LOOSE_STOP, exact_case

import chainstop
from chainstop import Report, Stop

PYMCS = pm.sample


class Meanwhile:
    """A plugin that does some `work` during the run's first check, and waits for its result."""

    def __init__(self, work, *, threaded):
        self._work = work
        self._threaded = threaded
        self.results = []

    @chainstop.hookimpl
    def chainstop_on_check(self):
        work, self._work = self._work, None
        if work is None:
            return
        if self._threaded:
            with ThreadPoolExecutor(1) as pool:
                self.results.append(pool.submit(work).result())
        else:
            self.results.append(work())


def during_a_run(work, *, threaded):
    """What `work` returns in the middle of a run, which must end with its own report."""
    meanwhile = Meanwhile(work, threaded=threaded)
    stop = Stop(**LOOSE, plugins=[meanwhile])
    idata = exact_case().until_converged(callback=stop)
    assert stop.idata is idata
    assert stop.report == Report.from_idata(idata)
    assert stop.report.draws == LOOSE_STOP
    [result] = meanwhile.results
    return result


@pytest.mark.parametrize("threaded", [True, False])
def test_pm_sample_is_left_alone(threaded):
    def work():
        return pm.sample, pm.sampling.sample, exact_case().sample(None, 130)

    first, second, idata = during_a_run(work, threaded=threaded)
    assert first is second is PYMCS
    assert idata["posterior"].sizes["draw"] == 130


@pytest.mark.parametrize("threaded", [True, False])
def test_another_call_of_sample_keeps_its_own_settings(threaded):
    def work():
        return exact_case().until_converged(criteria=["minAfactor"], minAfactor=1, every=30)

    alone = Report.from_idata(work())
    meanwhile = Report.from_idata(during_a_run(work, threaded=threaded))
    assert meanwhile.criteria == alone.criteria
    assert meanwhile.draws == alone.draws


def test_an_open_block_still_takes_the_other_calls():
    with Stop(**LOOSE, min_draws=80) as outer:
        idata = during_a_run(lambda: exact_case().sample(None), threaded=True)
    assert outer.idata is idata
    assert outer.report.draws == 80
