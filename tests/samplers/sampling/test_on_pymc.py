"""`sample` on PyMC's own step methods."""

import signal
import tracemalloc

import arviz as az
import numpy as np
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
    assert_like_pymcs,
    compound_case,
    convergence_warnings,
    exact_case,
)

import chainstop
from chainstop import Report
from chainstop.samplers import ending

both_cores = pytest.mark.parametrize("cores", [1, 2])


@pytest.fixture(scope="module")
def exact():
    return exact_case()


@pytest.fixture(scope="module")
def compound():
    return compound_case()


@both_cores
def test_it_returns_what_pm_sample_does(compound, cores):
    options = {"cores": cores, "discard_tuned_samples": False}
    idata = compound.until_converged(**options, **LOOSE | {"min_draws": 100})
    report = Report.from_idata(idata)
    assert (report.converged, report.stopped_by, report.draws) == (True, "criteria", 100)
    assert_like_pymcs(idata, compound.sample(None, 100, **options))


def test_a_discrete_model_gets_pymcs_steps_and_var_names_is_what_is_stored():
    with pm.Model():
        pm.Deterministic("twice", 2 * pm.Poisson("k", 5))
        options = {"var_names": ["k"], "metropolis": {"scaling": 3.0}, "random_seed": 1}
        options |= {"tune": 20, "chains": 2, "cores": 1, "quiet": True}
        idata = chainstop.sample(**options, **LOOSE)
        assert_like_pymcs(idata, pm.sample(LOOSE_STOP, **options))
    assert list(Report.from_idata(idata).parameters.index) == ["k"]


@both_cores
def test_the_users_callback_sees_every_draw(exact, cores):
    seen, other = set(), chainstop.Stop(**NEVER)

    def callback(trace, draw):
        seen.add((draw.chain, draw.draw_idx))
        other(trace, draw)

    idata = exact.until_converged(callback=callback, cores=cores, **LOOSE)
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)
    assert seen >= {(chain, at) for chain in range(4) for at in range(TUNE + LOOSE_STOP)}
    assert "is stopping this run" in other.report.message


def test_burn_in_joins_the_warmup(exact):
    idata = exact.until_converged(burn=20, **LOOSE)
    expected = exact.baseline["posterior"]["x"].values
    np.testing.assert_array_equal(idata["warmup_posterior"]["x"], expected[:, :20])
    np.testing.assert_array_equal(idata["posterior"]["x"], expected[:, 20 : 20 + LOOSE_STOP])


@pytest.mark.filterwarnings("ignore:`return_inferencedata=False`:FutureWarning")
def test_a_multitrace(exact):
    trace = exact.until_converged(return_inferencedata=False, **LOOSE)
    assert (trace.nchains, len(trace)) == (4, LOOSE_STOP)


@both_cores
def test_the_cap_warns_once(exact, cores):
    with convergence_warnings() as warned:
        idata = exact.until_converged(draws=130, cores=cores)
    assert_first_draws(idata, exact.baseline, 4, 130)
    assert Report.from_idata(idata).stopped_by == "cap"
    [warning] = warned
    assert "chainstop.sample(resume=idata)" in warning


def test_memory_follows_the_draws_and_not_the_cap(exact):
    exact.until_converged(**LOOSE)
    tracemalloc.start()
    try:
        idata = exact.until_converged(draws=10**12, **LOOSE)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_first_draws(idata, exact.baseline, 4, LOOSE_STOP)
    assert peak < 20e6


@both_cores
def test_max_time_ends_tuning(exact, cores, tmp_path, clock):
    with convergence_warnings() as warned:
        idata = exact.until_converged(tune=10**7, cores=cores, **clock.running_out_in_warm_up())
    idata.to_netcdf(tmp_path / "run.nc")
    report = Report.from_idata(az.from_netcdf(tmp_path / "run.nc"))
    assert (report.status, report.stopped_by, report.draws) == ("undetermined", "time", 0)
    assert idata["posterior"]["x"].shape == (4, 0)
    assert idata["warmup_posterior"].sizes["draw"] > 0
    [warning] = warned
    assert "tuning" in warning


@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`:FutureWarning")
def test_no_draws_is_no_error_for_the_log_likelihood(clock):
    with pm.Model():
        pm.Normal("y", pm.Poisson("k", 5), observed=[4.0, 5.0])
        with convergence_warnings():
            idata = chainstop.sample(
                tune=10**7,
                chains=2,
                cores=1,
                quiet=True,
                idata_kwargs={"log_likelihood": True},
                **clock.running_out_in_warm_up(),
            )
    assert Report.from_idata(idata).stopped_by == "time"


def test_max_time_counts_compiling_but_leaves_time_to_sample(clock):
    clock.stop()
    now = clock()
    assert ending.clock_start(now - 10, 60) == ending.clock_start(now - 10, None) == now - 10
    assert ending.clock_start(now - 100, 60) + 60 == pytest.approx(now + 2, abs=1e-6)
    assert ending.clock_start(now - 100, 1) >= now


@both_cores
def test_ctrl_c_returns_the_draws(exact, cores):
    def interrupt(trace, draw):
        if (draw.chain, draw.draw_idx) == (3, TUNE + 110):
            raise KeyboardInterrupt

    with convergence_warnings():
        idata = exact.until_converged(callback=interrupt, cores=cores, **NEVER)
    report = Report.from_idata(idata)
    assert (report.stopped_by, report.draws >= 100) == ("interrupt", True)
    assert_first_draws(idata, exact.baseline, 4, report.draws)


@pytest.mark.parametrize("presses", [1, 2])
def test_ctrl_c_while_pymc_builds_the_result(exact, monkeypatch, recwarn, presses):
    baseline, convert = exact.baseline, pm.to_inference_data

    def interrupted(*args, **kwargs):
        for _ in range(presses):
            signal.raise_signal(signal.SIGINT)
        return convert(*args, **kwargs)

    monkeypatch.setattr(pm, "to_inference_data", interrupted)
    idata = exact.until_converged(**LOOSE)
    assert_first_draws(idata, baseline, 4, LOOSE_STOP)
    assert Report.from_idata(idata).converged
    assert any("cut the result short" in str(w.message) for w in recwarn) == (presses == 2)


class Failing(Exact):
    taken = 0

    def draw(self):
        self.taken += 1
        if self.taken > TUNE + 120:
            raise ZeroDivisionError("the solver gave up")
        return super().draw()


@both_cores
def test_a_failure_carries_the_draws(exact, cores):
    with convergence_warnings(), pytest.raises(Exception, match="chainstop_run") as raised:
        exact_case(Failing).until_converged(cores=cores, **NEVER)
    run = raised.value.chainstop_run
    assert (run.report.converged, run.report.draws >= 100) == (False, True)
    assert_first_draws(run.idata, exact.baseline, 4, run.report.draws)


def test_a_failure_after_sampling_carries_them_too(exact):
    with pytest.raises(TypeError, match="chainstop_run") as raised:
        exact.until_converged(idata_kwargs={"no_such_option": 1}, **LOOSE)
    assert_first_draws(raised.value.chainstop_run.idata, exact.baseline, 4, LOOSE_STOP)


class NearPi(Exact):
    def step(self, point):
        angle = (self.rng.normal(np.pi, 0.2) + np.pi) % (2 * np.pi) - np.pi
        return {"x_circular__": np.asarray(angle)}, [{"began": 0.0, "ended": 0.0}]


def test_pymcs_circular_variables_are_judged_as_angles(tmp_path):
    with pm.Model() as model:
        pm.VonMises("x", np.pi, 25)
        case = Case(model, NearPi(model.value_vars))
    idata, stop = case.until_converged(checkpoint=tmp_path, **LOOSE), chainstop.Stop(**LOOSE)
    case.sample(stop)
    saved = (chainstop.check(each) for each in (idata, tmp_path))
    for report in (Report.from_idata(idata), stop.report, *saved):
        assert report.parameters.loc["x", "sd"] == pytest.approx(0.2, abs=0.05)
