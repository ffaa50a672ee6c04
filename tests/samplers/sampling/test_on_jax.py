"""PyMC on NumPyro and BlackJAX. JAX is imported only inside tests, since it makes forks unsafe."""

import io
import itertools
import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from checkpoint_cases import assert_same_run, contents, groups_of
from jax_cases import MEAN, Y, compilations, on_draw, options
from jax_overhead import blackjax_for_pymc
from pymc_cases import LOOSE, LOOSE_STOP, NEVER, assert_like_pymcs, convergence_warnings

import chainstop
from chainstop import ChainstopError, Report
from chainstop.checkpoint.writer import Checkpoint
from chainstop.draws.idata import from_datasets
from chainstop.samplers import loop
from chainstop.samplers.pymc.defaults import is_pymc_5

pytestmark = [
    pytest.mark.order_last,
    pytest.mark.filterwarnings("ignore:.*(log_likelihood|nuts_sampler_kwargs):FutureWarning"),
    pytest.mark.filterwarnings("ignore:Some donated buffers:UserWarning"),
]

SAMPLERS = ["numpyro", "blackjax"]
DENSE = {
    "numpyro": {"dense_mass": True, "max_tree_depth": 2},
    "blackjax": {"is_mass_matrix_diagonal": False, "max_num_doublings": 2},
}


@pytest.fixture(scope="module", autouse=True)
def compiled(tmp_path_factory):
    """A folder through which runs of the same program share its compiling."""
    import jax
    from jax.experimental.compilation_cache.compilation_cache import reset_cache

    folder = tmp_path_factory.mktemp("compiled")
    settings = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.1,
    }
    before = {name: getattr(jax.config, name) for name in settings}
    for values in (settings, before):
        for name, value in values.items():
            jax.config.update(name, value)
        reset_cache()
        if values is settings:
            yield folder


@pytest.fixture
def unoptimized():
    """Quicker compiling, for runs whose draws need not match others to the bit."""
    import jax

    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def plain(draws, **keywords):
    with blackjax_for_pymc():
        return pm.sample(draws, **keywords)


def unconverged(**keywords):
    with convergence_warnings() as warned:
        idata = chainstop.sample(**NEVER | keywords)
    assert len(warned) == 1
    return idata, Report.from_idata(idata)


def assert_begins(idata, expected, length):
    for name, values in expected["posterior"].data_vars.items():
        np.testing.assert_array_equal(idata["posterior"][name][:, :length], values[:, :length])


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """For a sampler: a run under the default rule, all that was seen of it, and PyMC's own."""
    made, write = {}, Checkpoint.write

    def make(sampler):
        folder, status, copies = tmp_path_factory.mktemp(sampler), io.StringIO(), {}

        def write_and_copy(checkpoint):
            write(checkpoint)
            if 0 < (rows := max(checkpoint.stored.contents.lengths, default=0)) < 400:
                copies[rows] = shutil.copytree(checkpoint.path, folder / str(rows))

        with pytest.MonkeyPatch.context() as patch, compilations() as totals:
            patch.setattr(Checkpoint, "due", True)
            patch.setattr(Checkpoint, "write", write_and_copy)
            with chainstop.Stop(progress=status) as stop:
                idata = pm.sample(20_000, checkpoint=folder / "run", **options(sampler))
        return SimpleNamespace(
            idata=idata,
            report=stop.report,
            status=status.getvalue(),
            totals=totals,
            copies=copies,
            pymcs=plain(stop.report.draws, **options(sampler)),
        )

    return lambda sampler: made.get(sampler) or made.setdefault(sampler, make(sampler))


@pytest.fixture(params=SAMPLERS)
def sampler(request):
    return request.param


def test_it_stops_with_the_result_of_pm_sample(runs, sampler):
    run = runs(sampler)
    assert (run.report.converged, run.report.stopped_by) == (True, "criteria")
    assert run.report == Report.from_idata(run.idata)
    assert {"log_likelihood", "constant_data"} < groups_of(run.idata).keys()
    assert_like_pymcs(run.idata, run.pymcs)
    mu = run.idata["posterior"]["mu"].values
    assert np.all(abs(mu.mean((0, 1)) - MEAN) < 4 * chainstop.stats.mcse_mean(mu))


def test_check_and_replay_agree(runs, sampler):
    run = runs(sampler)
    assert chainstop.check(run.idata).converged
    assert chainstop.replay(run.pymcs).draws == run.report.draws


def test_it_is_compiled_once_and_before_the_first_block(runs, sampler):
    totals = runs(sampler).totals
    assert len(totals) > 10
    assert totals[0] == totals[-1] > 0


def test_the_status_is_live(runs, sampler):
    lines = runs(sampler).status.splitlines()
    assert "Warm-up" in lines[0]
    assert len(lines) > 2


def test_vectorized_chains_and_options_of_the_kernel(sampler, request):
    if sampler == "blackjax":
        request.getfixturevalue("unoptimized")
    nested = {"nuts_kwargs": DENSE[sampler]} if is_pymc_5() else DENSE[sampler]
    keywords = options(sampler, tune=30, chains=3, var_names=["scaled", "scale_log__"])
    keywords["nuts_sampler_kwargs"] = {
        "chain_method": "vectorized",
        "keep_untransformed": True,
        "jitter": False,
        **nested,
    }
    with compilations() as totals:
        idata = chainstop.sample(**keywords, **LOOSE)
    assert totals[0] == totals[-1]
    assert list(idata["posterior"].data_vars) == ["scale_log__", "scaled"]
    assert idata["sample_stats"]["tree_depth"].max() == 2
    expected = plain(LOOSE_STOP, **keywords)
    if sampler == "numpyro":
        assert_like_pymcs(idata, expected)
    else:  # its vectorized warm-up rounds in another way
        for name, group in groups_of(expected).items():
            xr.testing.assert_allclose(groups_of(idata)[name], group, atol=1e-2)
    assert any("Not judged" in note for note in Report.from_idata(idata).warnings)


def test_a_checkpoint_goes_on_exactly_from_warmup(runs, sampler):
    run = runs(sampler)
    folder = run.copies[max(rows for rows in run.copies if rows < 100)]
    keywords = options(sampler, checkpoint=folder, random_seed=99)
    del keywords["nuts_sampler"], keywords["target_accept"]
    assert_same_run(chainstop.sample(**keywords), run.idata)


def test_a_killed_process_goes_on_exactly(runs, compiled, tmp_path):
    run, folder = runs("numpyro"), tmp_path / "run"
    code = (
        "import sys, chainstop, jax_cases as cases\n"
        "from chainstop.checkpoint.writer import Checkpoint\n"
        "Checkpoint.due = True\n"
        "chainstop.sample(checkpoint=sys.argv[1], "
        f"plugins=[cases.on_draw(400, {signal.SIGKILL:d})], **cases.options('numpyro'))"
    )
    paths = [str(Path(__file__).parents[2]), *sys.path]
    env = {"PYTHONPATH": os.pathsep.join(paths), "JAX_COMPILATION_CACHE_DIR": str(compiled)}
    job = subprocess.run([sys.executable, "-c", code, folder], env=os.environ | env, check=False)
    assert job.returncode == -signal.SIGKILL
    assert 100 < contents(folder).shortest < 100 + run.report.draws
    assert_same_run(chainstop.sample(checkpoint=folder, **options("numpyro")), run.idata)


def test_a_checkpoint_of_another_mass_matrix_is_refused(runs):
    copies = runs("blackjax").copies
    keywords = options("blackjax", nuts={"is_mass_matrix_diagonal": False})
    with pytest.raises(ChainstopError, match="another mass matrix"):
        chainstop.sample(checkpoint=copies[min(copies)], **keywords)


def test_a_run_of_pm_sample_goes_on_with_its_sampler(runs, sampler, request):
    held = groups_of(runs(sampler).pymcs)
    request.getfixturevalue("unoptimized")
    cut = {n: g.isel(draw=slice(150), missing_dims="ignore") for n, g in held.items()}
    short = from_datasets({name: cut[name] for name in cut if name != "constant_data"})
    idata = chainstop.sample(resume=short, model=options(sampler)["model"], random_seed=1)
    report, stats = Report.from_idata(idata), idata["sample_stats"]
    assert (report.converged, report.stopped_by) == (True, "criteria")
    assert not [note for note in report.warnings if "earlier draws" in note]
    assert_begins(idata, short, 150)
    assert idata["log_likelihood"].sizes["draw"] == report.draws
    assert set(stats.data_vars) == set(short["sample_stats"].data_vars)
    before, after = (stats.isel(draw=span).mean() for span in (slice(150), slice(150, None)))
    assert abs(after["lp"] - before["lp"]) < 0.5
    assert abs(after["acceptance_rate"] - before["acceptance_rate"]) < 0.04
    assert after["n_steps"] < 1.5 * before["n_steps"]
    mu = idata["posterior"]["mu"].values[:, 150:]
    assert np.all(abs(mu.mean((0, 1)) - MEAN) < 4 * chainstop.stats.mcse_mean(mu))


def test_an_automatic_warmup_goes_on_until_it_settles(sampler, monkeypatch, caplog, unoptimized):
    """The first review is made to fail. There are three chains for two devices."""
    reviews, has_settled = itertools.count(), loop.has_settled
    monkeypatch.setattr(loop, "has_settled", lambda *args: next(reviews) and has_settled(*args))
    keywords = options(sampler, tune="auto", chains=3, discard_tuned_samples=False)
    idata = chainstop.sample(**keywords, **LOOSE)
    report, spent = Report.from_idata(idata), idata["warmup_posterior"]["mu"].values
    assert (report.warmup.draws, report.warmup.reason, report.draws) == (600, "settled", LOOSE_STOP)
    assert spent.shape == (3, 600, len(Y))
    assert idata["posterior"].attrs["tuning_steps"] == 600
    assert len(np.unique(spent[:, -1, 0])) == 3
    assert 0.8 < idata["sample_stats"]["acceptance_rate"].mean() < 0.98
    if sampler == "numpyro":  # it adapts again in the second round, and never on a kept draw
        assert len(np.unique(idata["warmup_sample_stats"]["step_size"][0, 300:])) > 250
        assert np.ptp(idata["sample_stats"]["step_size"].values, axis=1).max() == 0
    assert "too few devices for 3 chains" in caplog.text


def test_ctrl_c_keeps_the_draws(runs):
    idata, report = unconverged(plugins=[on_draw(100, signal.SIGINT)], **options("blackjax"))
    assert report.stopped_by == "interrupt"
    assert 100 <= report.draws == idata["log_likelihood"].sizes["draw"] <= 300
    assert_begins(idata, runs("blackjax").pymcs, report.draws)


def test_max_time_ends_a_long_warmup_and_keeps_it(unoptimized, clock):
    keywords = options("numpyro", tune=10**8, chains=1, **clock.running_out_in_warm_up())
    idata, report = unconverged(**keywords)
    assert (report.status, report.stopped_by, report.draws) == ("undetermined", "time", 0)
    assert idata["warmup_posterior"].sizes["draw"] == idata["posterior"].attrs["tuning_steps"] > 0


def test_bad_options_are_named_before_sampling():
    with pytest.raises(ChainstopError, match="chain_method must be"):
        chainstop.sample(**options("numpyro", nuts={"chain_method": "threads"}))
    # On PyMC 5 an unknown option only warns, and then the other one ends the call.
    keywords = options("numpyro", nuts={"chain_method": "threads", "dense_mas": True})
    with warnings.catch_warnings(record=True) as caught, pytest.raises(ChainstopError) as raised:
        chainstop.sample(**keywords)
    assert "mean 'dense_mass'" in str(caught[-1].message if is_pymc_5() else raised.value)


def test_a_missing_sampler_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "blackjax", None)
    with pytest.raises(ImportError, match=r"chainstop\[blackjax\]"):
        chainstop.sample(**options("blackjax"))
