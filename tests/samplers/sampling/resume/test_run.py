"""What `sample(resume=...)` returns, and when."""

import inspect
import re
from functools import partial
from types import SimpleNamespace

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytest
import xarray as xr
from resume_cases import (
    LOOSE,
    NEVER,
    QUIET,
    begins_with,
    compile_once,
    extended,
    groups,
    line_run,
    line_step,
    plain,
)

import chainstop
from chainstop.draws.idata import from_datasets, set_group
from chainstop.errors import InputError, SettingError


@pytest.fixture(scope="module")
def model():
    return line_run()[0]


@pytest.fixture(scope="module")
def earlier(model):
    idata = line_run()[1].copy()
    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    set_group(idata, "posterior_predictive", groups(idata)["log_likelihood"])
    set_group(idata, "prior", groups(idata)["posterior"].isel(chain=[0]))
    return idata


@pytest.fixture(scope="module")
def resumed(model, earlier):
    before = groups(earlier)
    whole = chainstop.sample(resume=earlier, model=model, random_seed=1, **QUIET)
    assert all(group.identical(before[name]) for name, group in groups(earlier).items())
    return whole


def test_the_earlier_draws_come_back_and_the_whole_converges(earlier, resumed):
    report = chainstop.Report.from_idata(resumed)
    assert report.converged
    assert report.draws == resumed.posterior.sizes["draw"] > 130
    assert resumed.posterior["draw"].values.tolist() == list(range(report.draws))
    for group in ("posterior", "sample_stats", "log_likelihood"):
        assert begins_with(resumed, earlier, group)
        assert resumed[group].sizes["draw"] == report.draws
    assert chainstop.check(resumed).converged
    assert chainstop.replay(resumed).draws == report.draws


def test_other_groups_are_extended_or_kept(earlier, resumed):
    before, after = groups(earlier), groups(resumed)
    assert after.keys() == before.keys()
    for name in ("observed_data", "constant_data", "prior", "posterior_predictive"):
        assert after[name].identical(before[name])
    residuals = after["observed_data"]["y"].values - after["posterior"]["mu"].values[..., None]
    expected = -0.5 * (residuals**2 + np.log(2 * np.pi))
    np.testing.assert_allclose(after["log_likelihood"]["y"], expected)
    notes = chainstop.Report.from_idata(resumed).warnings
    assert [note.split()[0] for note in notes if "first 130 draws" in note] == [
        "posterior_predictive"
    ]


@pytest.mark.parametrize("name", [None, "fit.nc", "fit.zarr"])
def test_a_run_that_passes_is_returned_at_once(model, resumed, name, tmp_path):
    source = resumed if name is None else str(tmp_path / name)
    if name == "fit.nc":
        resumed.to_netcdf(source)
    elif name:
        pytest.importorskip("zarr")
        with np.testing.suppress_warnings() as quiet:
            quiet.filter(Warning)
            xr.DataTree.from_dict(groups(resumed)).to_zarr(source)
    calls = []
    again = chainstop.sample(resume=source, model=model, callback=lambda **_: calls.append(1))
    assert not calls
    assert chainstop.Report.from_idata(again).converged
    before = groups(resumed)
    assert groups(again).keys() == before.keys()
    assert all(group.equals(before[name]) for name, group in groups(again).items())
    assert not np.shares_memory(again.posterior["mu"].values, resumed.posterior["mu"].values)
    if name == "fit.nc":
        again.to_netcdf(source)


def test_draws_caps_the_total(model, earlier):
    same = extended(model, earlier, 100)
    assert same.posterior.sizes["draw"] == 130
    report = chainstop.Report.from_idata(same)
    assert report.stopped_by == "cap"
    assert any("draws=100 caps the total" in note for note in report.warnings)


def test_a_seed_fixes_the_new_draws_on_any_cores_and_repeats_none(model, tmp_path):
    earlier, same = line_run()[1], {"random_seed": 1, "step": line_step()[1]}
    earlier.to_netcdf(tmp_path / "fit.nc")
    one = extended(model, earlier, 161, **same)
    two = extended(model, tmp_path / "fit.nc", 161, cores=2, mp_ctx="fork", **same)
    assert one.posterior.sizes["draw"] == 161
    assert groups(one)["posterior"].equals(groups(two)["posterior"])
    # Chains that are fed the same numbers soon coincide, wherever they start.
    mu = extended(model, one, 192, **same).posterior["mu"].values
    assert abs(np.corrcoef(mu[:, 130:161].ravel(), mu[:, 161:].ravel())[0, 1]) < 0.5


@pytest.mark.parametrize(
    ("error", "at"), [(KeyboardInterrupt, 5), (KeyboardInterrupt, 130), (RuntimeError, 130)]
)
def test_ctrl_c_or_a_failure_loses_nothing(model, error, at):
    earlier = line_run()[1]

    def fail(trace, draw):
        if draw.draw_idx == at:
            raise error

    try:
        whole = extended(model, earlier, 1000, callback=fail, step=line_step()[1])
    except RuntimeError as raised:
        whole = raised.chainstop_run.idata
    report = chainstop.Report.from_idata(whole)
    assert begins_with(whole, earlier)
    assert not report.converged
    assert report.draws == whole.posterior.sizes["draw"]
    assert report.draws == 130 if at == 5 else 140 < report.draws <= 161


@pytest.mark.parametrize("length", [130, 20_000])
def test_the_line_in_the_verdict_gets_the_draws(length):
    with pm.Model() as model:
        pm.Normal("x")
    # Exact draws, each repeated until the run holds about 250 that differ.
    x = np.repeat(np.random.default_rng(1).normal(size=(4, 65)), length // 65 + 1, axis=1)
    idata = from_datasets({"posterior": xr.Dataset({"x": (("chain", "draw"), x[:, :length])})})
    with model:
        with pytest.warns(chainstop.ConvergenceWarning) as caught:
            idata = chainstop.sample(length, resume=idata)
        (line,) = re.findall(r"idata = chainstop\.sample\(.*?\)", str(caught[0].message))
        assert ("draws=" in line) == (length == 20_000)
        # Only a few more draws are needed to show that they come.
        sample = partial(chainstop.sample, min_draws=length + 1, **QUIET, **LOOSE)
        exec(line, names := {"chainstop": SimpleNamespace(sample=sample), "idata": idata})
    assert names["idata"].posterior.sizes["draw"] > length
    assert chainstop.Report.from_idata(names["idata"]).converged


@pytest.mark.parametrize(
    ("options", "says"),
    [
        ({"chains": 3}, "has 2 chains"),
        ({"return_inferencedata": False}, "returns InferenceData"),
        ({"var_names": ["mu", "nu"]}, "asks for nu"),
    ],
)
def test_arguments_that_cannot_apply_are_refused(model, earlier, options, says):
    with pytest.raises(SettingError, match=says):
        chainstop.sample(resume=earlier, model=model, **options)


def test_only_a_whole_run_is_taken(model, earlier, tmp_path):
    with pytest.raises(InputError, match="InferenceData, a DataTree or a path, not dict"):
        chainstop.sample(resume={"mu": np.zeros((2, 9))}, model=model)
    with pytest.raises(InputError, match="No such file"):
        chainstop.sample(resume=tmp_path / "lost.nc", model=model)


def test_var_names_says_what_is_stored(model, earlier):
    stored = chainstop.sample(resume=earlier, model=model, var_names=["mu"], **LOOSE)
    assert list(stored.posterior.data_vars) == ["mu"]
    with pytest.raises(InputError, match="lacks the model's free wide, top and under"):
        chainstop.sample(resume=stored, model=model, **NEVER)


def test_idata_kwargs_are_honoured_now(model):
    asked = {"log_prior": True, "log_likelihood": True, "include_transformed": True}
    whole = extended(model, line_run()[1], 140, step=line_step()[1], idata_kwargs=asked)
    for group in ("log_prior", "log_likelihood"):
        assert whole[group].sizes["draw"] == 140
    np.testing.assert_allclose(np.exp(whole.posterior["top_log__"]), whole.posterior["top"])


def test_a_thinned_run_is_thinned_alike(model):
    held = groups(line_run()[1])
    thinned = {n: g.isel(draw=slice(None, None, 5), missing_dims="ignore") for n, g in held.items()}
    seen = {}

    def note(trace, draw):
        if draw.chain == 0 and not draw.tuning:
            seen[len(seen)] = float(draw.point["mu"])

    whole = extended(model, from_datasets(thinned), 40, step=line_step()[1], callback=note)
    assert whole.posterior["draw"].values.tolist() == list(range(0, 200, 5))
    assert whole.posterior["mu"].values[0, 26:].tolist() == [seen[at] for at in range(4, 70, 5)]
    assert any("thinned to one in 5" in n for n in chainstop.Report.from_idata(whole).warnings)


@pytest.mark.parametrize("length", [200, 2000])
def test_draws_that_are_no_markov_chain_are_refused_before_sampling(length):
    with pm.Model() as model, pytensor.config.change_flags(mode="FAST_COMPILE"):
        pm.Normal("b", pm.Normal("a"), 0.6)
        advi = pm.fit(10, progressbar=False, random_seed=1).sample(length, random_seed=1)
    with pytest.raises(InputError, match="no Markov chain"):
        chainstop.sample(resume=advi, model=model)


def test_the_options_of_a_step_method_carry_over_or_the_change_is_named():
    with pm.Model() as model:
        pm.Normal("x", 0, [1, 100])
        options = {"nuts_sampler": "pymc", "tune": 0, "chains": 2, "random_seed": 1}
        first = extended(model, None, 60, max_treedepth=1, **options)
    assert extended(model, first, 80).sample_stats["tree_depth"].max() == 1
    deeper = extended(model, first, 80, max_treedepth=3)
    assert deeper.sample_stats["tree_depth"].max() > 1
    notes = chainstop.Report.from_idata(deeper).warnings
    assert any("sampled with max_treedepth=1" in note for note in notes)


@pytest.mark.order_last
@pytest.mark.parametrize("maker", ["pymc", "chainstop"])
def test_nutpies_options_carry_over(maker, monkeypatch):
    if maker == "pymc" and pm.__version__.startswith("5."):
        pytest.skip("its nutpie does not record them")
    monkeypatch.setattr(nutpie, "compile_pymc_model", compile_once)
    own = {"maxdepth": 2, "max_energy_error": 50.0}
    if "adaptation" in inspect.signature(nutpie.sample).parameters:
        own["adaptation"] = "draw_diag"
    else:  # the same choice, as nutpie 0.16.8 spells it
        own["use_grad_based_mass_matrix"] = False
    options = {"nuts_sampler_kwargs": own, "nuts_sampler": "nutpie", "tune": 50, "chains": 2}
    model, real, seen = line_run()[0], nutpie.sample, []
    first = plain(model, 60, **options) if maker == "pymc" else extended(model, None, 60, **options)
    monkeypatch.setattr(nutpie, "sample", lambda *a, **k: seen.append(k) or real(*a, **k))
    extended(model, first, 80)
    assert own.items() <= seen[-1].items()
