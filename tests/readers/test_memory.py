"""What is true of a file is true of the same draws in memory."""

import json
import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from chains import ar1

import chainstop
from chainstop.readers import BUILT_IN, NoDrawsYet
from chainstop.readers.loading import draws_in

X = ar1(4, 3000, (2,), phi=0)


def tree(posterior, stats=None, groups=(), **attrs):
    def dataset(arrays):
        return xr.Dataset({name: (("chain", "draw"), array) for name, array in arrays.items()})

    held = {"posterior": dataset(posterior).assign_attrs(attrs)}
    held |= {"sample_stats": dataset(stats)} if stats else {}
    return xr.DataTree.from_dict(held | {name: xr.Dataset({"v": 1.0}) for name in groups})


def essence(report):
    values = {name: result.value for name, result in report.criteria.items()}
    return repr((report.status, report.chains, report.draws, report.warnings, values))


@pytest.fixture
def both(tmp_path):
    """The report on draws in memory, once it is known to be that on their file."""

    def check(data):
        if isinstance(data, dict):
            np.savez(path := tmp_path / "run.npz", **data)
        elif isinstance(data, pd.DataFrame):
            data.to_csv(path := tmp_path / "run.csv", index=False)
        else:
            data.to_netcdf(path := tmp_path / "run.nc", engine="h5netcdf")
        report = chainstop.check(data)
        assert essence(report) == essence(chainstop.check(path))
        return report

    return check


@pytest.mark.parametrize("fill", [np.nan, 0])
@pytest.mark.parametrize("wrap", [dict, tree])
def test_padding_is_not_draws(both, wrap, fill):
    x = X.copy()
    for chain, end in enumerate([2900, 2500, 3000, 2700]):
        x[chain, end:] = fill
    report = both(wrap({"a": x[..., 0], "b": x[..., 1]}))
    assert (report.status, report.draws) == ("converged", 2500)


@pytest.mark.parametrize("names", ["a", "ab"])
def test_a_last_value_of_nan_is_a_fault(both, names):
    x = X.copy()
    x[2, -1, 0] = np.nan
    report = both({name: x[..., at] for at, name in enumerate(names)})
    assert (report.status, report.draws) == ("undetermined", 3000)


def test_what_a_live_run_kept_is_never_padding(both):
    x = X[..., 0].copy()
    x[:, -5:] = np.nan
    assert both(tree({"a": x}, chainstop_run=json.dumps({}))).status == "undetermined"


def test_draws_that_are_all_nan_get_a_report():
    assert chainstop.check(np.full((4, 500), np.nan)).status == "undetermined"


@pytest.mark.parametrize("name", ["tune", "in_warmup", "sampler_0__tune"])
def test_tuning_that_the_statistics_mark(both, name):
    tuning = np.tile(np.arange(3000) < 400, (4, 1))
    report = both(tree({"a": X[..., 0] + 9 * tuning}, {name: tuning}))
    assert (report.status, report.draws) == ("converged", 2600)
    with pytest.raises(NoDrawsYet, match="only tuning"):
        chainstop.check(tree({"a": X[..., 0]}, {name: np.ones_like(tuning)}))


def test_a_samplers_columns_are_not_parameters(both):
    arrays = {
        "a": X[..., 0],
        "lp__": X[..., 1],
        "stepsize__": np.arange(1.0, 5)[:, None] + np.zeros(3000),
        "divergent__": 1.0 * (X[..., 1] > 3),
        "draw": np.tile(np.arange(3000), (4, 1)),
    }
    frame = pd.DataFrame({name: array.ravel() for name, array in arrays.items()})
    for data in (arrays, frame.assign(chain=np.arange(4).repeat(3000)).round(6)):
        report = both(data)
        assert (report.chains, list(report.parameter_columns["label"])) == (4, ["a"])
        assert any(f"{(X[..., 1] > 3).sum()} " in w and "diverge" in w for w in report.warnings)


def test_a_statistic_is_judged_when_asked_for():
    arrays = {"a": X[..., 0], "log_prob": X[..., 1] + np.arange(4)[:, None]}
    assert chainstop.check(arrays).converged
    assert chainstop.check(arrays, var_names=["a", "log_prob"]).status == "not_mixing"


def test_weights(both):
    counts = np.tile([1, 2, 3], (4, 1000))
    assert both({"a": X[..., 0], "weight": counts}).draws > 3000
    shares = np.exp(X[..., 1]) / np.exp(X[..., 1]).sum()
    for data in ({"a": X[..., 0], "weight": shares}, tree({"a": X[..., 0]}, {"weight": shares})):
        report = both(data)
        assert report.status == "undetermined"
        assert "not a Markov chain" in report.message


@pytest.mark.parametrize(
    ("stats", "details", "sign"),
    [
        ((), {"inference_library": "pymc"}, "statistics are missing"),
        ((), {"inference_library": "numpyro"}, "statistics are missing"),
        ((), {"groups": ["fit"]}, "Laplace"),
        (["lp"], {"groups": ["pathfinder"]}, "Pathfinder"),
        (["lp_approx"], {"inference_library": "cmdstanpy"}, "approximate methods"),
        (["beta", "log_marginal_likelihood"], {"inference_library": "pymc"}, "SMC"),
        (["lp"], {"inference_library": "pymc"}, None),
        ((), {}, None),
    ],
)
def test_draws_that_are_not_a_markov_chain(both, stats, details, sign):
    report = both(tree({"a": X[:, :100, 0]}, dict.fromkeys(stats, X[:, :100, 1]), **details))
    found = {warning for warning in report.warnings if "Markov chain" in warning}
    assert [sign in warning for warning in found] == ([True] if sign else [])


@pytest.mark.parametrize(
    ("x", "attrs", "flagged", "status"),
    [
        (X[:1, :, 0], {}, True, "undetermined"),
        (X[..., 0], {}, True, "converged"),
        (X[..., 0], {"sampling_time": 1.5}, False, "converged"),
        (ar1(1, 9000, phi=0.2), {}, False, "converged"),
        # As under NUTS, the values are uncorrelated but their sizes are not.
        (abs(ar1(1, 9000, phi=0.6)) * np.sign(ar1(1, 9000, phi=0, seed=1)), {}, False, "converged"),
    ],
    ids=["one chain", "several chains", "timed", "correlated", "correlated in size"],
)
def test_pymcs_draws_without_statistics(both, x, attrs, flagged, status):
    idata = tree({"a": x}, inference_library="pymc", **attrs)
    assert (bool(draws_in(idata, BUILT_IN).not_mcmc), both(idata).status) == (flagged, status)


@pytest.mark.parametrize(
    ("details", "interface"),
    [({"modeling_interface": "Bambi"}, "bambi"), ({"groups": ["fit_data"]}, "pymc-marketing")],
)
def test_the_library_that_called_the_sampler(tmp_path, load, details, interface):
    tree({"a": X[..., 0]}, **details).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert load(tmp_path / "a.nc").interface == interface


@pytest.mark.slow
def test_pymcs_other_methods(both):
    import pymc as pm
    import pytensor

    quiet = {"random_seed": 1, "progressbar": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""), pm.Model():
        pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=[1.2, 0.4, 2.1])
        advi = pm.fit(2, **quiet).sample(100, random_seed=1)
        smc = pm.sample_smc(30, chains=1, cores=1, compute_convergence_checks=False, **quiet)
        prior = pm.sample_prior_predictive(100, random_seed=1)
    assert "Markov chain" in both(advi).message
    for data in (advi, advi.posterior, prior.prior):
        draws = draws_in(data, BUILT_IN)
        assert ("variational" in draws.not_mcmc, bool(draws.doubt)) == (True, True)
    assert "SMC" in draws_in(smc, BUILT_IN).not_mcmc
    with pytest.raises(chainstop.ChainstopError, match="no posterior group"):
        chainstop.check(prior)
    with pytest.raises(chainstop.ChainstopError, match="find_MAP"):
        chainstop.check({"mu": np.array(1.2)})


@pytest.mark.slow
def test_a_fit_of_cmdstanpys(data_dir, tmp_path):
    import cmdstanpy

    paths = sorted(data_dir.glob("cmdstan/bern/bern?.csv"))
    copies = [Path(shutil.copy(path, tmp_path)) for path in paths]
    # CmdStanPy 2 takes the run's settings from the JSON that CmdStan writes beside each chain.
    hmc = {"value": "hmc", "hmc": {"engine": {"value": "nuts", "nuts": {"max_depth": 10}}}}
    sample = {"num_samples": 1000, "num_warmup": 1000, "algorithm": hmc}
    config = {f"stan_{part}_version": "2" for part in ("major", "minor", "patch")}
    config |= {"model_name": "bernoulli_model", "method": {"value": "sample", "sample": sample}}
    for number, copy in enumerate(copies, start=1):
        own = {**config, "id": number, "output": {"file": str(copy)}}
        (tmp_path / f"{copy.stem}_config.json").write_text(json.dumps(own))
    fit, expected = cmdstanpy.from_csv([str(copy) for copy in copies]), chainstop.check(copies)
    assert essence(chainstop.check(fit)) == essence(expected)
    stored = pickle.dumps(fit)
    for copy in copies:
        copy.unlink()
    report = chainstop.check(pickle.loads(stored))
    assert (report.status, report.chains) == (expected.status, len(paths))
    assert report.criteria["maxRhat"].value == pytest.approx(expected.criteria["maxRhat"].value)


@pytest.mark.parametrize("names", ["a", "ab"])
def test_flat_columns_are_said_to_be_taken_as_one_chain(both, names):
    def warned(data):
        return any("no chain column" in warning for warning in both(data).warnings)

    columns = dict(zip(names, X[0, :300].T, strict=False))
    assert warned(columns)
    assert warned(pd.DataFrame(columns))
    assert not warned({name: column[None] for name, column in columns.items()})
