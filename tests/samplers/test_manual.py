import warnings

import numpy as np
import pytest
import xarray as xr
from chains import ar1

from chainstop import ChainstopError, ConvergenceWarning, Criterion, Monitor, Report
from chainstop.runs import schedule


def test_every_draw_up_to_the_stop_comes_back_in_its_own_dtype():
    x = (ar1(4, 3000, (2,), phi=0) + 50 * 0.9 ** np.arange(3000)[:, None]).astype(np.float32)
    blocks = {"x": x, "flag": ar1(4, 3000, phi=0, seed=1) > 0, "name": np.full((4, 3000), "a")}
    monitor = Monitor(var_names="x")
    assert monitor.update(blocks)
    report, idata = monitor.report, monitor.idata
    assert report.burn > 0
    assert idata.posterior.sizes["draw"] == report.draws
    for name, given in blocks.items():
        held = np.concatenate([idata.warmup_posterior[name], idata.posterior[name]], axis=1)
        assert held.dtype == given.dtype
        assert np.array_equal(held, given[:, : report.burn + report.draws])
    assert Report.from_idata(idata) == report
    assert monitor.update(blocks)
    assert monitor.report == report


def test_blocks_are_copied_and_a_wider_dtype_is_not_truncated():
    monitor, buffer = Monitor(), np.ones((2, 3), dtype=int)
    monitor.update(buffer)
    buffer[:] = 7
    monitor.update(np.full((2, 1), 0.5))
    monitor.update(np.empty((2, 0)))
    assert monitor.idata.posterior["x"].values.tolist() == [[1, 1, 1, 0.5]] * 2


def test_a_dataset_brings_its_labels():
    monitor = Monitor()
    monitor.update(xr.Dataset({"t": (("chain", "draw", "s"), ar1(2, 60, (1,)))}, {"s": ["A"]}))
    assert monitor.report.criteria["maxGR"].worst == "t[A]"
    assert monitor.report.stopped_by is None


@pytest.mark.parametrize("block", [np.zeros((3, 5)), np.zeros((2, 5, 2)), {"y": np.zeros((2, 5))}])
def test_a_block_that_does_not_fit_is_refused_and_nothing_is_lost(block):
    monitor = Monitor()
    monitor.update(ar1(2, 60))
    with pytest.raises(ChainstopError, match="This block"):
        monitor.update(block)
    assert np.array_equal(monitor.idata.posterior["x"], ar1(2, 60))


def test_before_any_draws():
    assert Monitor().report.status == "undetermined"
    with pytest.raises(ChainstopError, match="no draws"):
        _ = Monitor().idata


def test_the_cap_warns_once_with_what_failed_and_by_how_much():
    monitor = Monitor(max_draws=320, burn=0)
    with pytest.warns(
        ConvergenceWarning,
        match=r"(?s)x \(ESS \d+, of 400 needed\).*max_draws=320 was the cap.*minAfactor",
    ) as seen:
        assert monitor.update(ar1(4, 400, phi=0.95)) and monitor.update(ar1(4, 5))  # noqa: PT018
    assert len(seen) == 1
    assert seen[0].filename == __file__
    assert (monitor.report.stopped_by, monitor.report.draws) == ("cap", 320)


def test_max_time_halts(clock):
    monitor = Monitor(max_time=60)
    clock.advance(60)
    with pytest.warns(ConvergenceWarning, match="ran out of time"):
        assert monitor.update(ar1(4, 100))
    assert monitor.report.stopped_by == "time"


def test_warnings_as_errors_do_not_cost_the_draws():
    monitor = Monitor(max_draws=100)
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("error")
        assert monitor.update(ar1(4, 100))
    assert [warning.category for warning in shown] == [ConvergenceWarning]


def test_a_fault_of_ours_keeps_the_draws_and_claims_nothing(monkeypatch):
    monkeypatch.setattr(schedule.Streaks, "satisfied", lambda self: 1 / 0)
    monitor, x = Monitor(), ar1(4, 3000, phi=0)
    assert not monitor.update(x[:, :1000])
    assert not monitor.update(x[:, 1000:])
    assert monitor.report.status == "undetermined"
    assert "ZeroDivisionError" in monitor.report.message
    assert np.array_equal(monitor.idata.posterior["x"], x)


def test_an_interrupt_inside_a_check_changes_nothing():
    interrupts = [200]

    def measure(stats):
        if stats.draws in interrupts:
            interrupts.clear()
            raise KeyboardInterrupt
        return 0.0

    x = ar1(4, 3000, phi=0.5)
    options = {"criteria": ["minAfactor", "maxArchange", Criterion("c", measure, below=1)]}
    interrupted, plain = Monitor(**options), Monitor(**options)
    with pytest.raises(KeyboardInterrupt):
        interrupted.update(x[:, :220])
    assert interrupted.update(x[:, 220:])
    assert plain.update(x)
    assert interrupted.report.draws == plain.report.draws


def test_looking_at_the_report_does_not_move_the_stop():
    x = ar1(4, 4000, (2,), phi=0.5)
    looked, plain = Monitor(), Monitor()
    for start in range(0, 4000, 73):
        if looked.update(x[:, start : start + 73]):
            break
        assert not looked.report.converged
    assert plain.update(x)
    assert looked.report.draws == plain.report.draws


def test_give_up_halts_a_run_that_is_not_mixing_and_keeps_its_draws():
    x = ar1(4, 20_000)
    x[0] += 8
    monitor = Monitor(give_up=True)
    with pytest.warns(ConvergenceWarning, match="gave up"):
        assert monitor.update(x)
    report = monitor.report
    assert (report.stopped_by, report.status) == ("gave_up", "not_mixing")
    assert report.draws < 1000
    assert np.array_equal(monitor.idata.posterior["x"], x[:, report.burn :][:, : report.draws])


@pytest.mark.parametrize("seed", range(3))
def test_give_up_lets_a_slow_healthy_run_finish(seed):
    monitor = Monitor(give_up=True)
    assert monitor.update(ar1(32, 20_000, phi=0.97, seed=seed))
    assert monitor.report.converged


def test_finish_ends_a_run_that_the_loop_left():
    monitor = Monitor(burn=0, resume_hint="Ask for {max_draws}.")
    assert not monitor.update(ar1(4, 120))
    with pytest.warns(ConvergenceWarning, match=r"Ask\s+for\s+\d+\.") as seen:
        assert monitor.finish() == monitor.finish() == monitor.report
    assert (len(seen), monitor.report.stopped_by) == (1, "interrupt")
    assert monitor.update(ar1(4, 50))
    assert monitor.idata.posterior.sizes["draw"] == 120
    assert Monitor().finish().status == "undetermined"


def test_existing_draws_are_all_kept():
    x, plain, resumed = ar1(4, 6000, phi=0), Monitor(burn=0), Monitor(burn=0, existing=3000)
    assert plain.update(x)
    assert resumed.update(x)
    assert plain.finish().stopped_by == resumed.report.stopped_by == "criteria"
    assert plain.report.draws < 3000 <= resumed.report.draws
