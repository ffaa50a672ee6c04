import dataclasses
import inspect
import itertools
import json
import os
import signal
import threading
import time
from pathlib import Path

import arviz as az
import numpy as np
import nutpie
import pandas as pd
import pymc as pm
import pytest
from events import wait_until
from nutpie.compiled_pyfunc import from_pyfunc

import chainstop
from chainstop import ChainstopError, ConvergenceWarning, Criterion, Report, run_nutpie
from chainstop.draws import as_draws
from chainstop.draws.convert import group_of
from chainstop.samplers.nutpie.model import plain_labels

SCHOOLS = ["Choate", "Deerfield", "Andover", "Exeter", "Hotchkiss", "Lawrenceville", "Paul", "Mt"]
NEVER = {"minBulkESS": 1e12}
ENDLESS = {"max_draws": 5_000_000, "tune": 50, **NEVER}
MCLMC = "sampler" in inspect.signature(nutpie.sample).parameters


def workers():
    """The ids of nutpie's threads."""
    found = []
    for task in Path("/proc/self/task").glob("*"):
        try:
            if (task / "comm").read_text().startswith("nutpie-worker"):
                found.append(int(task.name))
        except OSError:
            continue
    return found


@pytest.fixture(autouse=True)
def leaves_nothing_behind():
    handler = signal.getsignal(signal.SIGINT)
    yield
    assert signal.getsignal(signal.SIGINT) is handler
    wait_until(lambda: not workers())  # an idle pool winds down by itself


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"school": SCHOOLS}) as model:
        sigma = pm.Data("sigma", [15.0, 10, 16, 11, 9, 11, 10, 18], dims="school")
        mu, tau = pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5)
        theta = pm.Deterministic("theta", mu + tau * pm.Normal("z", dims="school"), dims="school")
        pm.Normal("y", theta, sigma, observed=[28.0, 8, -3, 7, -1, 1, 18, 12], dims="school")
    return model


@pytest.fixture(scope="module")
def first_run(model):
    """A run of the context's model, and what it compiled, which the other tests reuse."""
    compile_model, compiled = nutpie.compile_pymc_model, []

    def remember(*args, **kwargs):
        compiled.append(compile_model(*args, **kwargs))
        return compiled[0]

    with pytest.MonkeyPatch.context() as patch, model:
        patch.setattr(nutpie, "compile_pymc_model", remember)
        return run_nutpie(seed=1, cores=2), compiled[0]


@pytest.fixture(scope="module")
def run(first_run):
    return first_run[0]


@pytest.fixture(scope="module")
def compiled(first_run):
    return first_run[1]


def gaussian(on_draw=lambda chain, count: None, on_logp=lambda: None):
    """A model in plain Python, which tells of each chain's every draw, tuning included."""

    def logp(x):
        on_logp()
        return -0.5 * float(x @ x), -x

    def make_expand(seed, other_seed, chain):
        counts = iter(range(1, 10**9))

        def expand(x):
            on_draw(expand, next(counts))
            return {"x": x.copy()}

        return expand

    return from_pyfunc(2, lambda: logp, make_expand, [np.dtype(float)], [(2,)], ["x"])


def unconverged(model, **keywords):
    with pytest.warns(ConvergenceWarning) as caught:
        run = run_nutpie(model, seed=1, **keywords)
    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert not run.report.converged
    return run


def assert_first_draws(run, compiled, **options):
    """Every chain is back, with the draws that nutpie gives by itself."""
    report = run.report
    length = report.burn + report.draws
    plain = nutpie.sample(
        compiled, draws=length + 7, chains=report.chains, progress_bar=False, **options
    )
    for name, values in run.idata.posterior.data_vars.items():
        assert values.shape[:2] == (report.chains, report.draws)
        np.testing.assert_array_equal(values, plain.posterior[name][:, report.burn : length])
    for name in ("diverging", "energy", "logp"):
        expected = plain.sample_stats[name][:, report.burn : length]
        np.testing.assert_array_equal(run.idata.sample_stats[name], expected)
    return plain


def test_stops_with_the_draws_that_nutpie_gives(run, compiled):
    report = run.report
    assert (report.converged, report.stopped_by, report.chains) == (True, "criteria", 4)
    assert 250 <= report.draws < 5000
    assert_first_draws(run, compiled, seed=1)


def test_check_and_replay_agree(run, compiled):
    assert chainstop.check(run.idata).converged
    longer = nutpie.sample(compiled, draws=5000, chains=4, seed=1, progress_bar=False)
    for idata in (run.idata, longer):
        replayed = chainstop.replay(idata, var_names="~tau_log__")
        assert (replayed.stopped_by, replayed.draws) == ("criteria", run.report.draws)


def test_idata_is_labelled_like_the_model(run):
    idata = run.idata
    assert set(idata.posterior.data_vars) == {"mu", "tau", "z", "theta"}
    assert idata.posterior["theta"].dims == ("chain", "draw", "school")
    assert idata.posterior["school"].values.tolist() == SCHOOLS
    assert "theta[Choate]" in run.report.parameters.index
    assert len(run.report.parameters) == 18
    assert idata.observed_data["y"].sel(school="Choate") == 28
    assert idata.constant_data["sigma"].sel(school="Mt") == 18
    assert group_of(idata, "warmup_posterior") is None
    assert as_draws(idata).free == {"mu", "tau", "z"}
    assert {"lp", "tree_depth", "reached_max_treedepth"} <= set(idata.sample_stats.data_vars)
    stats = idata.sample_stats.data_vars
    assert [name for name, values in stats.items() if np.isnan(values).any()] == []


def test_saves_to_netcdf(run, tmp_path):
    run.idata.to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    assert Report.from_idata(loaded) == run.report
    np.testing.assert_array_equal(loaded.posterior["theta"], run.idata.posterior["theta"])


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2020-01-01", periods=8),
        pd.CategoricalIndex(SCHOOLS),
        pd.MultiIndex.from_product([["a", "b"], range(4)]),
    ],
    ids=["dates", "categories", "pairs"],
)
def test_any_labels_become_storable(labels):
    plain = plain_labels(labels)
    assert (plain.shape, plain.dtype.kind in "MU", len(set(plain))) == ((8,), True, 8)


def test_means_match_posteriordb(run, data_dir):
    path = data_dir / "models" / "eight_schools-eight_schools_noncentered.json"
    for name, truth in json.loads(path.read_text())["reference"].items():
        draws = run.idata.posterior[name.partition("[")[0]].values
        draws = draws[..., int(name[-2]) - 1] if "[" in name else draws
        error = np.hypot(chainstop.stats.mcse_mean(draws), truth["mcse_mean"])
        assert abs(draws.mean() - truth["mean"]) < 4 * error, name


@pytest.mark.parametrize(("cores", "delay"), [(1, 0), (4, 0), (None, 0.05)])
def test_the_stop_depends_on_neither_cores_nor_timing(run, compiled, cores, delay):
    class Slow:
        @chainstop.hookimpl
        def chainstop_on_check(self):
            time.sleep(delay)

    again = run_nutpie(compiled, seed=1, cores=cores, plugins=[Slow()])
    assert again.report.draws == run.report.draws
    assert group_of(again.idata, "posterior").equals(group_of(run.idata, "posterior"))


def test_chains_beyond_cores_advance_together_on_that_many_cpus():
    counts, cpus, allowed = {}, set(), os.sched_getaffinity(0)

    def note(chain, count):
        counts[chain] = count
        cpus.update(os.sched_getaffinity(0))

    run = run_nutpie(gaussian(note), seed=1, cores=1, max_draws=1_000_000, preset="stan")
    assert run.report.converged
    assert max(counts.values()) < 500_000
    assert len(cpus) == 1
    assert os.sched_getaffinity(0) == allowed


@pytest.mark.parametrize("chains", [1, 3])
def test_nutpies_options_reach_it(compiled, chains):
    options = {"seed": 5, "tune": 200, "target_accept": 0.95, "maxdepth": 7}
    run = run_nutpie(compiled, chains=chains, min_draws=1500, **options)
    assert run.report.converged
    assert run.report.draws >= 1500
    assert run.idata.posterior.attrs["tuning_steps"] == 200
    assert_first_draws(run, compiled, **options)


@pytest.mark.filterwarnings("ignore:.*low_rank_modified_mass_matrix.*:FutureWarning")
def test_low_rank_adaptation(compiled):
    options = {"seed": 2, "low_rank_modified_mass_matrix": True}
    assert_first_draws(run_nutpie(compiled, **options), compiled, **options)


def test_tuning_draws_and_burn_in_go_to_the_warmup_groups(compiled):
    run = run_nutpie(compiled, seed=1, tune=150, burn=70, save_warmup=True)
    plain = assert_first_draws(run, compiled, seed=1, tune=150)
    expected = np.hstack([plain.warmup_posterior["mu"], plain.posterior["mu"][:, :70]])
    np.testing.assert_array_equal(run.idata.warmup_posterior["mu"], expected)
    assert run.idata.warmup_sample_stats["diverging"].shape == (4, 220)


def test_divergences_are_warned_of_and_can_be_stored(compiled, tmp_path):
    options = {"target_accept": 0.3, "store_divergences": True, "store_gradient": True}
    run = unconverged(compiled, max_draws=300, **options, **NEVER)
    plain = assert_first_draws(run, compiled, seed=1, **options)
    stats = run.idata.sample_stats
    assert any(f"{int(stats['diverging'].sum())} divergences" in w for w in run.report.warnings)
    np.testing.assert_array_equal(stats["gradient"], plain.sample_stats["gradient"][:, :300])
    located = np.isfinite(stats["divergence_start"]).all("unconstrained_parameter")
    np.testing.assert_array_equal(located, stats["diverging"])
    run.idata.to_netcdf(tmp_path / "run.nc")


def test_selection_narrows_what_is_judged_but_not_what_is_kept(compiled):
    run = run_nutpie(compiled, seed=1, var_names="theta", coords={"school": ["Exeter"]})
    assert run.report.parameters.index.tolist() == ["theta[Exeter]"]
    assert run.idata.posterior["z"].shape == (4, run.report.draws, 8)


def test_transformed_variables_are_hidden_where_nutpie_does_not_list_them(compiled):
    if hasattr(compiled, "reparameterized_names"):
        compiled = dataclasses.replace(compiled, reparameterized_names=None)
    assert "tau_log__" not in run_nutpie(compiled, seed=1).idata.posterior


@pytest.mark.parametrize("cap", [1, 30, 175])
def test_cap(compiled, cap):
    run = unconverged(compiled, max_draws=cap)
    assert (run.report.stopped_by, run.report.draws) == ("cap", cap)
    assert_first_draws(run, compiled, seed=1)


def test_max_time_waits_for_the_end_of_tuning():
    run = unconverged(gaussian(), **{**ENDLESS, "tune": 1000}, max_time=1e-3)
    assert run.report.stopped_by == "time"
    assert run.report.draws >= 50
    assert_first_draws(run, gaussian(), seed=1, tune=1000)


def send_sigint():
    os.kill(os.getpid(), signal.SIGINT)


def raise_interrupt():
    raise KeyboardInterrupt


def send_two_sigints():
    signal.raise_signal(signal.SIGINT)
    signal.raise_signal(signal.SIGINT)


@pytest.mark.parametrize("interrupt", [send_sigint, raise_interrupt, send_two_sigints])
def test_ctrl_c(interrupt):
    class Impatient:
        @chainstop.hookimpl
        def chainstop_on_check(self, progress):
            if progress.draws == 150:
                interrupt()

    run = unconverged(gaussian(), plugins=[Impatient()], **ENDLESS)
    assert run.report.stopped_by == "interrupt"
    assert run.report.draws >= 150
    assert_first_draws(run, gaussian(), seed=1, tune=50)


def test_ctrl_c_during_tuning():
    once = threading.Lock()

    def interrupt(chain, count):
        if count == 20 and once.acquire(blocking=False):
            send_sigint()

    run = unconverged(gaussian(interrupt), tune=5_000_000)
    assert (run.report.stopped_by, run.report.status) == ("interrupt", "undetermined")
    assert run.idata.posterior["x"].shape == (4, 0, 2)


def failing_at(draw):
    """A model one of whose chains dies at `draw`, tuning included."""
    once = threading.Lock()

    def fail(chain, count):
        if count == draw and once.acquire(blocking=False):
            raise ZeroDivisionError("the solver gave up")

    return gaussian(fail)


@pytest.mark.parametrize(
    "keywords", [{}, {"max_draws": 200}, {"max_draws": 200, "progress_bar": True}], ids=str
)
def test_a_chain_that_dies_is_reported_and_the_draws_are_kept(keywords):
    with (
        pytest.warns(ConvergenceWarning),
        pytest.raises(ChainstopError, match=r"Expanding function raised.*chainstop_run") as raised,
    ):
        run_nutpie(failing_at(171), seed=1, **{**ENDLESS, **keywords})
    run = raised.value.chainstop_run
    assert any("Expanding function raised" in warning for warning in run.report.warnings)
    assert (run.report.converged, run.report.draws) == (False, 120)
    assert_first_draws(run, gaussian(), seed=1, tune=50)


def test_an_error_in_the_density_is_quoted():
    calls = itertools.count()

    def fail():
        if next(calls) == 20_000:
            raise ZeroDivisionError("the solver gave up")

    with (
        pytest.warns(ConvergenceWarning),
        pytest.raises(ChainstopError, match="the solver gave up") as raised,
    ):
        run_nutpie(gaussian(on_logp=fail), chains=1, **ENDLESS)
    assert "backtrace" not in str(raised.value)
    assert raised.value.chainstop_run.report.draws > 1000


def test_a_chain_that_dies_in_tuning_is_an_error():
    with pytest.raises(ChainstopError, match="Expanding function raised"):
        run_nutpie(failing_at(10), **ENDLESS)


def test_a_model_that_cannot_start_is_an_error():
    def fail():
        raise ZeroDivisionError("no density here")

    with pytest.raises(ChainstopError, match="no density here"):
        run_nutpie(gaussian(on_logp=fail))


def test_a_criterion_that_raises_does_not_stop_sampling(compiled):
    broken = Criterion("broken", measure=lambda idata: 1 / 0, below=1)
    run = unconverged(compiled, max_draws=400, criteria=[broken, "maxRhat"])
    assert (run.report.stopped_by, run.report.draws) == ("cap", 400)
    assert sum("ZeroDivisionError" in warning for warning in run.report.warnings) == 1


@pytest.mark.skipif(not MCLMC, reason="this nutpie has NUTS alone")
@pytest.mark.parametrize("options", [{}, {"trajectory": "euclidean", "num_tune": 77}], ids=str)
def test_mclmc(options):
    run = run_nutpie(gaussian(), seed=1, chains=2, sampler="mclmc", **options)
    assert run.report.converged
    assert_first_draws(run, gaussian(), seed=1, sampler="mclmc", **options)


def test_runs_off_the_main_thread(run, compiled):
    runs = []
    thread = threading.Thread(target=lambda: runs.append(run_nutpie(compiled, seed=1)))
    thread.start()
    thread.join()
    assert runs[0].report.draws == run.report.draws


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"target_acept": 0.9}, "Did you mean 'target_accept'"),
        ({"maxRhatt": 1.1}, "Did you mean 'maxRhat'"),
        ({"max_draw": 5}, "Did you mean 'max_draws'"),
        ({"draws": 1000}, "max_draws"),
        ({"blocking": False}, "does not take blocking"),
        ({"num_draws": 1000}, "max_draws"),
        ({"num_try_init": 3}, r"nutpie [\d.]+ does not take num_try_init\."),
        ({"trajectory": "euclidean"}, "does not take trajectory"),
        ({"sampler": "mclmc", "maxdepth": 3}, "take maxdepth except with" if MCLMC else "not take"),
        ({"target_accept": 2}, "between 0 and 1"),
        ({"tune": 0}, "tune must be"),
        ({"chains": 0}, "chains must be"),
        ({"cores": 1.5}, "cores must be"),
        ({"seed": -1}, "seed must be"),
        ({"max_draws": 0}, "max_draws must be"),
        ({"var_names": "thta"}, "Did you mean 'theta'"),
        ({"var_names": "tau_log__"}, "matches no variable"),
    ],
    ids=str,
)
def test_bad_settings_fail_before_compiling(model, keywords, message, monkeypatch):
    monkeypatch.delattr(nutpie, "compile_pymc_model")
    with pytest.raises(ChainstopError, match=message):
        run_nutpie(model, **keywords)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"var_names": "y"}, "matches no variable"),
        ({"coords": {"x_dim_0": [5]}}, "has no '5'"),
        ({"maxdepth": "deep"}, "nutpie refused"),
        ({"compile_kwargs": {"backend": "jax"}}, "already compiled"),
    ],
    ids=str,
)
def test_bad_settings_of_a_compiled_model_do_not_wait_for_tuning(keywords, message):
    with pytest.raises(ChainstopError, match=message):
        run_nutpie(gaussian(), tune=10_000_000, **keywords)


def test_models_that_nutpie_cannot_sample():
    with pytest.raises(ChainstopError, match="There is no model"):
        run_nutpie()
    with pytest.raises(ChainstopError, match="not str"):
        run_nutpie("model.stan")
    with pm.Model():
        with pytest.raises(ChainstopError, match="no free variables"):
            run_nutpie()
        pm.Poisson("k", 3)
        with pytest.raises(ChainstopError, match=r"discrete variables \(k\)"):
            run_nutpie()
