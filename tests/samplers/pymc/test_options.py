"""Stop beside pm.sample's options, chainstop's settings and the user's own callback."""

import gc
import io
import logging
import multiprocessing
import pickle
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from events import HOUR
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


def test_a_bad_setting_fails_when_the_stop_is_made():
    with pytest.raises(chainstop.ChainstopError, match="minAfactor"):
        chainstop.Stop(minAfacter=3)


def test_var_names_that_match_nothing_fail_at_the_first_draw(exact, cores):
    stop, seen = chainstop.Stop(var_names=["y"]), []

    def both(trace, draw):
        seen.append(draw.draw_idx)
        stop(trace, draw)

    with pytest.raises(chainstop.ChainstopError, match="'y' matches no variable"):
        exact.sample(both, cores=cores)
    assert seen == [0]
    assert not stop.report.converged
    assert not multiprocessing.active_children()


def test_criteria_see_what_pm_sample_returns(nuts):
    seen = []

    def measure(idata):
        seen.append(idata)
        return 0.0

    stop = chainstop.Stop(criteria=[chainstop.Criterion("spy", measure=measure, below=1)], every=10)
    idata = nuts.sample(stop)
    for group in ("posterior", "sample_stats"):
        assert set(seen[-1][group].data_vars) == set(idata[group].data_vars)
        for name in idata[group].data_vars:
            assert seen[-1][group][name].equals(idata[group][name]), name
    assert "scaled[south]" in stop.report.parameters.index


def test_dims_and_coords_from_idata_kwargs(compound):
    stop = chainstop.Stop(**LOOSE, coords={"side": ["left"]}, var_names="x")
    labels = {"dims": {"x": ["side"]}, "coords": {"side": ["left", "right"]}}
    stop.attach(compound.sample(stop, idata_kwargs=labels))
    assert list(stop.report.parameters.index) == ["x[left]"]


def test_tuning_draws_can_be_kept(exact, cores):
    stop = chainstop.Stop(**LOOSE)
    idata = stop.attach(exact.sample(stop, cores=cores, discard_tuned_samples=False))
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)
    assert_first_draws(idata, exact.baseline, 4, TUNE, "warmup_posterior")


def test_only_what_pm_sample_stores_is_judged(nuts):
    stop = chainstop.Stop(**LOOSE)
    idata = stop.attach(nuts.sample(stop, var_names=["scale", "scaled"]))
    assert set(idata["posterior"].data_vars) == {"scale", "scaled"}
    assert set(stop.report.parameters.index) == {"scale", "scaled[north]", "scaled[south]"}
    assert "Not judged, since pm.sample does not store them: x." in stop.report.warnings


@pytest.mark.filterwarnings("ignore:`return_inferencedata=False` is deprecated")
def test_a_multitrace(exact, cores):
    stop = chainstop.Stop(**LOOSE)
    trace = exact.sample(stop, cores=cores, return_inferencedata=False)
    assert (trace.nchains, len(trace)) == (4, LOOSE_STOP)
    with pytest.raises(chainstop.ChainstopError, match="to_inference_data"):
        stop.attach(trace)
    idata = stop.attach(pm.to_inference_data(trace, model=exact.model))
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)


def test_no_tuning(exact, cores):
    idata = exact.sample(chainstop.Stop(**LOOSE), tune=0, cores=cores)
    assert_first_draws(idata, exact.sample(None, 70, tune=0), 4, LOOSE_STOP)


def test_attach_splits_off_burn_in_once(exact, cores):
    stop = chainstop.Stop(**LOOSE, burn=25)
    idata = exact.sample(stop, cores=cores, discard_tuned_samples=False)
    assert_first_draws(idata, exact.baseline, 4, 25 + LOOSE_STOP)
    assert stop.attach(stop.attach(idata)) is idata
    expected = exact.baseline["posterior"]["x"].values[:, 25 : 25 + LOOSE_STOP]
    np.testing.assert_array_equal(idata["posterior"]["x"].values, expected)
    assert idata["warmup_posterior"].sizes["draw"] == TUNE + 25
    assert chainstop.Report.from_idata(idata) == stop.report


def test_automatic_burn_in():
    class FromAfar(Exact):
        def reset_tuning(self):
            self.offset = 1000.0

        def draw(self):
            self.offset *= 0.9
            return self.offset + super().draw()

    stop = chainstop.Stop(burn="auto")
    idata = stop.attach(exact_case(FromAfar).sample(stop, 5000, tune=0))
    assert stop.report.converged
    assert idata["posterior"].sizes["draw"] == stop.report.draws
    assert abs(idata["posterior"]["x"].values).max() < 6
    assert chainstop.check(idata).converged


@pytest.mark.parametrize("ours_first", [False, True])
@pytest.mark.parametrize("cap", [50, 1000])
def test_the_users_callback_sees_each_draw_once(exact, cores, ours_first, cap):
    stop, seen = chainstop.Stop(**LOOSE), {chain: [] for chain in range(4)}

    def mine(trace, draw):
        assert (trace.chain, len(trace)) == (draw.chain, draw.draw_idx + 1)
        assert draw.tuning == (draw.draw_idx < TUNE)
        seen[draw.chain].append(float(draw.point["x"]))

    def both(trace, draw):
        for callback in (stop, mine) if ours_first else (mine, stop):
            callback(trace, draw)

    with convergence_warnings():
        idata = exact.sample(both, cap, cores=cores)
    for chain, kept in enumerate(idata["posterior"]["x"].values):
        assert seen[chain][TUNE:][: None if cores == 1 else len(kept)] == kept.tolist()


def test_the_users_callback_can_checkpoint_its_trace(exact, cores):
    stop, saved = chainstop.Stop(**LOOSE), []

    def both(trace, draw):
        stop(trace, draw)
        if draw.draw_idx == TUNE:
            saved.append(pickle.loads(cloudpickle.dumps(trace)))

    assert_first_draws(exact.sample(both, cores=cores), exact.baseline, 4, LOOSE_STOP)
    for trace in saved:
        trace.close()
    assert [len(trace.get_values("x")) for trace in saved] == [TUNE + 1] * 4


def test_a_callback_that_passes_on_only_some_draws(exact, cores):
    stop = chainstop.Stop(**LOOSE)

    def sometimes(trace, draw):
        if not draw.tuning and draw.draw_idx % 7 == 0:
            stop(trace, draw)

    assert_first_draws(exact.sample(sometimes, cores=cores), exact.baseline, 4, LOOSE_STOP)


def test_time_that_runs_out_in_tuning_halts_after_it(exact, cores):
    stop = chainstop.Stop(max_time=1e-9)
    with convergence_warnings() as warned:
        idata = exact.sample(stop, cores=cores, discard_tuned_samples=False)
    assert_first_draws(idata, exact.baseline, 4, TUNE, "warmup_posterior")
    assert_first_draws(idata, exact.baseline, 4, stop.report.draws)
    assert stop.report.stopped_by == "time"
    assert 4 <= stop.report.draws < 8
    [warning] = warned
    assert "ran out of time" in warning


def test_time_that_runs_out_between_checks(exact, cores, clock):
    stop = chainstop.Stop(every=100_000, max_time=HOUR)

    def both(trace, draw):
        if (draw.chain, draw.draw_idx) == (0, TUNE + 150):
            clock.advance(HOUR)
        stop(trace, draw)

    with convergence_warnings() as warned:
        idata = exact.sample(both, 100_000, cores=cores)
    assert 50 <= stop.report.draws <= 200
    assert (stop.report.stopped_by, len(warned)) == ("time", 1)
    assert idata["posterior"]["x"].shape == (4, stop.report.draws)


def test_giving_up(cores):
    class Apart(Exact):
        def draw(self):
            return 20 * self.rng.bit_generator.seed_seq.spawn_key[0] + super().draw()

    stop = chainstop.Stop(give_up=True)
    with convergence_warnings() as warned:
        idata = exact_case(Apart).sample(stop, 20_000, cores=cores)
    report = stop.report
    assert (report.status, report.stopped_by, len(warned)) == ("not_mixing", "gave_up", 1)
    assert idata["posterior"]["x"].shape == (4, report.draws)
    assert report.draws < 5000


def test_a_criterion_that_raises_fails_and_sampling_goes_on(exact, caplog):
    stop = chainstop.Stop(criteria=[chainstop.Criterion("bad", measure=lambda: 1 / 0, below=1)])
    with convergence_warnings() as warned:
        idata = exact.sample(stop, 120)
    assert_first_draws(idata, exact.baseline, 4, 120)
    assert (stop.report.converged, len(warned)) == (False, 1)
    assert sum("ZeroDivisionError" in text for text in stop.report.warnings) == 1


def test_warnings_as_errors_do_not_cost_the_draws(exact, cores):
    with warnings.catch_warnings(record=True) as shown:
        warnings.simplefilter("error", chainstop.ConvergenceWarning)
        idata = exact.sample(chainstop.Stop(**NEVER), 70, cores=cores)
    assert len(shown) == 1
    assert_first_draws(idata, exact.baseline, 4, 70)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
def test_sampling_off_the_main_thread(exact, cores):
    with ThreadPoolExecutor(1) as pool:
        idata = pool.submit(exact.sample, chainstop.Stop(**LOOSE), cores=cores).result()
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)


@pytest.mark.parametrize("bars", [True, "combined"])
def test_every_chains_bar_moves(nuts, cores, bars, monkeypatch):
    from rich.progress import Progress

    moved, advance = [], Progress.advance

    def spy(self, task_id, **options):
        moved.append(task_id)
        advance(self, task_id, **options)

    monkeypatch.setattr(Progress, "advance", spy)
    log = io.StringIO()
    nuts.sample(chainstop.Stop(**LOOSE, progress=log), cores=cores, progressbar=bars)
    assert len(moved) >= 4 * (TUNE + LOOSE_STOP)
    assert len(set(moved[: len(moved) // 2])) == (4 if bars is True else 1)
    assert "Converged (4 chains of 60 draws" in log.getvalue().splitlines()[-1]


def test_a_finished_stop_lets_go_of_the_traces(exact, cores):
    stop, traces = chainstop.Stop(**LOOSE), weakref.WeakValueDictionary()

    def both(trace, draw):
        traces[draw.chain] = trace
        stop(trace, draw)

    idata = exact.sample(both, cores=cores)
    gc.collect()
    assert not traces
    assert pickle.loads(pickle.dumps(stop.attach(idata)))["posterior"].sizes["chain"] == 4


def test_the_hint_at_nutpie_is_given_once_and_only_where_it_was_passed_over(nuts, caplog):
    def hints(stop, **options):
        caplog.clear()
        options |= {"tune": 20, "chains": 1, "progressbar": False, "random_seed": 1}
        with caplog.at_level(logging.WARNING, "chainstop"):
            pm.sample(100, model=nuts.model, callback=stop, **options)
        return sum("chainstop.sample" in message for message in caplog.messages)

    stop = chainstop.Stop(**LOOSE)
    assert hints(stop, nuts_sampler="pymc") == 0
    assert hints(stop) == (not pm.__version__.startswith("5."))
    assert hints(stop) == 0
