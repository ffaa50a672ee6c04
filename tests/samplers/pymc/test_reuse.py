"""A Stop speaks of its latest run, and only of draws that it judged."""

import multiprocessing

import numpy as np
import pymc as pm
import pytest
from pymc_cases import (
    LOOSE,
    LOOSE_STOP,
    TUNE,
    Case,
    Exact,
    assert_first_draws,
    convergence_warnings,
    exact_case,
)

import chainstop


@pytest.fixture(scope="module")
def population(exact):
    with exact.model:
        return Case(exact.model, pm.DEMetropolis())


def test_a_second_run_starts_afresh(exact):
    stop = chainstop.Stop(**LOOSE)
    exact.sample(stop, cores=2)
    first = stop.report
    with convergence_warnings() as warned:
        exact.sample(stop, 30, chains=3)
    assert (stop.report.converged, stop.report.chains, len(warned)) == (False, 3, 1)
    assert_first_draws(exact.sample(stop), exact.baseline, 4, LOOSE_STOP)
    assert stop.report == first


class Failing(Exact):
    def reset_tuning(self):
        self.taken = 0

    def draw(self):
        self.taken = getattr(self, "taken", 0) + 1
        if self.taken > TUNE + 30 and self.rng.bit_generator.seed_seq.spawn_key == (2,):
            raise ArithmeticError("overflow")
        return super().draw()


def test_a_failed_run_raises_as_ever_and_spoils_no_other(exact, cores):
    stop = chainstop.Stop(**LOOSE)
    exact.sample(stop)
    with convergence_warnings(), pytest.raises(Exception, match="overflow"):
        exact_case(Failing).sample(stop, cores=cores)
    assert not stop.report.converged
    assert any("Sampling failed" in text for text in stop.report.warnings)
    assert not multiprocessing.active_children()
    assert_first_draws(exact.sample(stop, cores=cores), exact.baseline, 4, LOOSE_STOP)


def test_sampling_while_handling_another_exception(exact, cores):
    stop = chainstop.Stop(**LOOSE)
    try:
        raise LookupError
    except LookupError:
        exact.sample(stop, LOOSE_STOP, cores=cores)
    assert (stop.report.converged, stop.report.warnings) == (True, [])


def test_attach_refuses_other_draws(exact):
    stop = chainstop.Stop(**LOOSE)
    idata, edited = exact.sample(stop), exact.sample(None, LOOSE_STOP)
    edited["posterior"]["x"].values[2, 17] += 1e-9
    twin = exact.sample(None, LOOSE_STOP, random_seed=8)
    for other in (twin, edited, idata.isel(draw=slice(5, None)), idata.isel(chain=[0, 1]), "a"):
        with pytest.raises(chainstop.ChainstopError):
            stop.attach(other)
    assert chainstop.Report.from_idata(stop.attach(idata)).converged


def test_a_population_sampler_never_calls_back(population):
    stop = chainstop.Stop(**LOOSE)
    idata = population.sample(stop, 70)
    assert stop.report.status == "undetermined"
    assert "DEMetropolis" in stop.report.message
    with pytest.warns(chainstop.ConvergenceWarning, match="No check ran"):
        stop.attach(idata)
    assert not chainstop.Report.from_idata(idata).converged


def test_an_old_verdict_does_not_pass_to_a_run_that_never_called_back(exact, population):
    stop = chainstop.Stop(**LOOSE)
    exact.sample(stop)
    idata = population.sample(stop, LOOSE_STOP)
    with pytest.raises(chainstop.ChainstopError, match="not the draws"):
        stop.attach(idata)
    assert stop.report.status == "undetermined"


def test_an_external_sampler(exact):
    stop = chainstop.Stop(**LOOSE)
    options = {"model": exact.model, "nuts_sampler": "nutpie", "tune": 50, "progressbar": False}
    if pm.__version__.startswith("5."):
        pm.sample(LOOSE_STOP, callback=stop, **options)
    else:
        with pytest.raises(ValueError, match="callback"):
            pm.sample(LOOSE_STOP, callback=stop, **options)
    assert stop.report.status == "undetermined"
    assert "chainstop.sample" in stop.report.message


def assert_left_to_pymc(case, cause, **options):
    stop = chainstop.Stop(**LOOSE)
    for _ in range(2):
        with convergence_warnings() as warned:
            idata = stop.attach(case.sample(stop, 70, **{k: v() for k, v in options.items()}))
        assert np.shape(idata["posterior"]["x"]) == (4, 70)
        [warning] = warned
        assert cause in warning
        assert stop.report.status == "undetermined"


def test_another_trace_backend(exact, cores):
    class Logged(pm.backends.NDArray):
        def __copy__(self):
            return Logged(model=self.model)

    assert_left_to_pymc(
        exact, "Logged", cores=lambda: cores, trace=lambda: Logged(model=exact.model)
    )


def test_a_pymc_whose_loop_has_changed(exact, cores, monkeypatch):
    from pymc.sampling import mcmc

    for loop in (mcmc._mp_sample, mcmc._sample_many):
        monkeypatch.setattr(loop, "__code__", loop.__code__.replace(co_name="renamed"))
    assert_left_to_pymc(exact, "sampling loop", cores=lambda: cores)


def test_a_pymc_whose_workers_have_changed(exact, monkeypatch):
    from pymc.sampling.parallel import ProcessAdapter

    monkeypatch.setattr(ProcessAdapter, "terminate_all", lambda all_: [p.join() for p in all_])
    monkeypatch.delattr(ProcessAdapter, "abort")
    assert_left_to_pymc(exact, "has no abort", cores=lambda: 2)
