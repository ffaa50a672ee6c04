"""Step methods that leave work for their last draw. PyMC-BART itself is in tests/libraries."""

import logging
import multiprocessing
import os

import pymc as pm
import pytest
from pymc_cases import (
    LOOSE,
    LOOSE_STOP,
    NEVER,
    TUNE,
    Case,
    Exact,
    assert_first_draws,
    convergence_warnings,
    exact_case,
)

import chainstop

told_the_draws = pytest.mark.skipif(
    not hasattr(Exact, "setup_chain"), reason="this PyMC does not tell a step the number of draws"
)


class Saving(Exact):
    """Writes down, for each chain that is ended, the draws that it is told were kept."""

    def __init__(self, vars, log=None, **_):  # noqa: A002
        super().__init__(vars)
        self.log = log

    def step(self, point):
        drawn, stats = super().step(point)
        return {**point, **drawn}, stats

    def end_chain(self, draws):
        with self.log.open("a") as file:
            file.write(f"{draws}\n")


class Counting(Exact):
    def setup_chain(self, rng, tune, draws):
        super().setup_chain(rng, tune, draws)
        self.last = tune + draws


class Relaying(Exact):
    def setup_chain(self, rng, tune, draws):
        super().setup_chain(rng, tune, draws)
        self.tuning = tune


class CountingByPosition(Relaying):
    def setup_chain(self, *args):
        super().setup_chain(*args)
        self.last = args[2]


class Inheriting(Counting):
    pass


@pytest.fixture
def log(tmp_path):
    path = tmp_path / "ended.txt"
    path.touch()
    return path


def said(caplog):
    return [r.getMessage() for r in caplog.records if r.name == "chainstop"]


@pytest.mark.parametrize(
    ("settings", "stopped_by"), [(LOOSE, "criteria"), ({**NEVER, "max_time": 1e-3}, "time")]
)
def test_each_chains_step_is_ended_once(exact, cores, log, caplog, settings, stopped_by):
    stop = chainstop.Stop(**settings)
    with convergence_warnings():
        idata = exact_case(Saving, log=log).sample(stop, cores=cores)
    assert stop.report.stopped_by == stopped_by
    assert_first_draws(idata, exact.baseline, 4, stop.report.draws)
    assert log.read_text().split() == [str(stop.report.draws)] * 4
    assert not said(caplog)


def test_inside_compound_steps(cores, log):
    with pm.Model() as model:
        x, y = pm.Normal("x"), pm.Normal("y")
        inner = pm.CompoundStep([Saving([model.rvs_to_values[x]], log=log)])
        case = Case(model, pm.CompoundStep([pm.Slice([y]), inner]))
    case.sample(chainstop.Stop(**LOOSE), chains=3, cores=cores)
    assert log.read_text().split() == [str(LOOSE_STOP)] * 3


def test_a_chain_that_reaches_the_cap_ends_by_itself(cores, log):
    with convergence_warnings():
        exact_case(Saving, log=log).sample(chainstop.Stop(**NEVER), 70, cores=cores)
    assert not log.read_text()


def test_an_interrupt_ends_them_too(cores, log):
    stop = chainstop.Stop(**NEVER)

    def interrupt(trace, draw):
        stop(trace, draw)
        if draw.draw_idx == TUNE + 150:
            raise KeyboardInterrupt

    with convergence_warnings():
        exact_case(Saving, log=log).sample(interrupt, cores=cores)
    assert stop.report.stopped_by == "interrupt"
    assert log.read_text().split() == [str(stop.report.draws)] * 4


@pytest.mark.parametrize(("dies", "cause"), [(False, "disk is full"), (True, "process had ended")])
def test_a_failure_to_end_is_told_and_costs_no_draws(exact, cores, dies, cause):
    class Failing(Exact):
        def end_chain(self, draws):
            if dies and multiprocessing.parent_process():
                os._exit(1)
            raise OSError(cause)

    stop = chainstop.Stop(**LOOSE)
    with pytest.warns(UserWarning, match=f"not completed.*{cause}"):
        idata = exact_case(Failing).sample(stop, cores=cores)
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)
    assert sum(cause in warning for warning in stop.report.warnings) == 1


@told_the_draws
@pytest.mark.parametrize("kind", [Counting, CountingByPosition, Inheriting])
def test_a_step_that_counts_on_the_draws_gets_them_all(exact, cores, kind):
    stop = chainstop.Stop(**LOOSE)
    with convergence_warnings() as warned:
        idata = exact_case(kind).sample(stop, 100, cores=cores)
    assert_first_draws(idata, exact.baseline, 4, 100)
    [warning] = warned
    assert f"{kind.__name__} is told the number of draws" in warning
    assert stop.report.status == "undetermined"


@pytest.mark.parametrize("kind", [Exact, pytest.param(Relaying, marks=told_the_draws)])
def test_an_unknown_step_is_stopped_with_one_note(cores, kind, caplog):
    stop, case = chainstop.Stop(**LOOSE), exact_case(kind)
    with caplog.at_level(logging.WARNING, "chainstop"):
        for _ in range(2):
            assert case.sample(stop, cores=cores)["posterior"].sizes["draw"] == LOOSE_STOP
    [note] = said(caplog)
    assert kind.__name__ in note
    assert "early stop will skip" in note


def test_pymcs_own_steps_need_no_note(compound, caplog):
    compound.sample(chainstop.Stop(**LOOSE))
    assert not said(caplog)
