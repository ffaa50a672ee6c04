"""Each line of code or flag that a message offers is run, from where the user would stand."""

import json
import re
import shlex

import emcee
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from chains import ar1

import chainstop
from chainstop.cli import main
from chainstop.draws.idata import from_datasets

pytestmark = pytest.mark.filterwarnings("ignore::chainstop.ConvergenceWarning")
X = ar1(4, 2000, phi=0)
DIMS = ("chain", "draw")


def code_in(message):
    """The one call of chainstop's that a message offers."""
    (call,) = re.findall(r"chainstop\.\w+\((?:[^()]|\([^()]*\))*\)", message)
    return call


def saved(posterior, stats=None, **attrs):
    groups = {"posterior": posterior, "sample_stats": stats}
    return from_datasets(
        {
            group: xr.Dataset(
                {name: ((*DIMS, "k")[: x.ndim], x) for name, x in arrays.items()}, attrs=attrs
            )
            for group, arrays in groups.items()
            if arrays
        }
    )


def with_strays(chains, strays):
    x = ar1(chains, 1000, phi=0)
    away = np.isin(np.arange(chains), strays)[:, None]
    return saved({"x": x + 20 * away}, {"lp": -0.5 * x**2 - 40 * away})


NAN = np.where(X > 3, np.nan, X)
FILES = {
    "transient": lambda: saved({"x": X + 30 * 0.97 ** np.arange(2000)}),
    "one stray": lambda: with_strays(4, [1]),
    "strays among many": lambda: with_strays(48, [3, 17]),
    "radians": lambda: saved({"x": 0.2 * X + 2 * np.pi * (np.arange(4) % 2)[:, None]}),
    "degrees": lambda: saved({"x": np.stack([X, 9 * X + 360 * (np.arange(4) % 2)[:, None]], -1)}),
    "NaN": lambda: saved({"x": X, "it's odd": NAN}),
    "NaN in the only variable": lambda: saved({"x": np.stack([X, NAN], axis=-1)}),
}


@pytest.mark.parametrize("name", FILES)
def test_the_flag_and_the_keyword_for_a_file_both_mend_it(name, tmp_path, capsys):
    path = str(tmp_path / "run.nc")
    FILES[name]().to_netcdf(path)
    assert main(["check", path, "--json"]) == 1
    message = json.loads(capsys.readouterr().out)["message"]
    keyword, flag = re.search(r"with (\w+=.*) \((--.*) in a shell\)", message).groups()
    assert main(["check", path, *shlex.split(flag)]) == 0
    assert eval(f"chainstop.check(path, {keyword})").converged


def test_watch_cannot_drop_chains_so_it_sends_the_user_to_check(tmp_path, capsys):
    path = str(tmp_path / "run.nc")
    FILES["one stray"]().to_netcdf(path)
    assert main(["watch", path, "--json", "--idle", "0.01", "--interval", "0.01"]) == 1
    message = json.loads(capsys.readouterr().out)["message"]
    flag = re.search(r"with (--.*) in chainstop check", message)[1]
    assert main(["check", path, *shlex.split(flag)]) == 0


@pytest.mark.parametrize("from_file", [False, True])
def test_emcee_goes_on_by_the_line_given(from_file, tmp_path):
    path = tmp_path / "run.h5"
    backend = emcee.backends.HDFBackend(path) if from_file else None
    sampler = emcee.EnsembleSampler(
        32, 1, lambda w: -0.5 * w[:, 0] ** 2, vectorize=True, backend=backend
    )
    sampler.random_state = np.random.RandomState(1).get_state()
    settings = {"criteria": ["minBulkESS"], "minBulkESS": 200}
    run = chainstop.run_emcee(sampler, ar1(32, 1), max_draws=100, **settings)
    first = sampler.get_chain().copy()
    report = chainstop.check(path, **settings) if from_file else run.report
    assert report.cause == "short"
    more = eval(code_in(report.message)).report
    assert (more.converged, more.settings) == (True, settings)
    np.testing.assert_array_equal(sampler.get_chain()[:100], first)


@pytest.mark.slow
def test_a_callback_run_takes_the_setting_and_the_line_given():
    options = {"tune": 200, "chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    options["compute_convergence_checks"] = False
    with pm.Model():
        x = pm.Normal("x")
        pm.Deterministic("root", x**0.5)
        stop = chainstop.Stop()
        pm.sample(100, callback=stop, **options)
        assert stop.report.cause == "not_finite"
        stop = eval(code_in(stop.report.message))
        pm.sample(100, callback=stop, **options)
        assert stop.report.cause == "short"
    with pm.Model():
        pm.Normal("x")
        stop = chainstop.Stop()
        idata = pm.sample(100, callback=stop, **options)
        more = eval(code_in(stop.report.message))
    assert chainstop.Report.from_idata(more).converged
    np.testing.assert_array_equal(more["posterior"]["x"][:, :100], idata["posterior"]["x"])


@pytest.mark.parametrize("draws", [2, 100])
@pytest.mark.parametrize("mark", [{"modeling_interface": "bambi"}, {"pymc_marketing_version": "1"}])
def test_a_saved_fit_of_a_library_is_told_to_fit_again(mark, draws):
    idata = saved({"x": X[:, :draws]}, inference_library="pymc", sampling_time=1, **mark)
    message = chainstop.check(idata).message
    assert "resume" not in message
    assert int(re.search(r"draws=(\d+) and checkpoint='fit.ckpt'", message)[1]) > 500


@pytest.mark.parametrize("draws", [1, 3, 100])
@pytest.mark.parametrize("stats", [("beta", "log_marginal_likelihood"), ("log_g__",)])
def test_draws_that_are_no_markov_chain_are_not_told_to_grow(stats, draws):
    x = X[:, :draws]
    report = chainstop.check(saved({"x": x}, dict.fromkeys(stats, x), inference_library="pymc"))
    assert (report.status, report.cause, report.draws_needed) == ("undetermined", None, None)
    assert report.message.endswith("Sample the model with MCMC, and check that.")
    assert not re.search("more draws|resume", str(report))
