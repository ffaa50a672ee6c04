"""Runs that go on from their draws alone: nutpie's, resumed ones, and another release's."""

import shutil
import signal
from functools import cache
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytest
import xarray as xr
from checkpoint_cases import (
    ABREAST,
    RULE,
    assert_begins_with,
    contents,
    groups_of,
    line,
    rows,
    signalled_at,
)
from pymc_cases import NEVER, TUNE, convergence_warnings

import chainstop
from chainstop.draws import as_draws
from chainstop.errors import InputError
from chainstop.readers import BUILT_IN, NoDrawsYet, load

STORED = Path(__file__).parents[3] / "stored"


def small_model():
    """The model of the stored checkpoints."""
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        mu = pm.Normal("mu", dims="site")
        pm.Normal("y", mu, pm.LogNormal("scale", 0, 0.3), observed=[0.5, -1.0], dims="site")
    return model


@pytest.fixture(scope="module")
def on_nutpie():
    """Runs nutpie on a model that is compiled once."""
    model = small_model()
    compile_model = nutpie.compile_pymc_model
    compiled = cache(lambda names: compile_model(model, var_names=names and list(names)))

    def compile_once(_model, var_names=None, **_):
        return compiled(var_names and tuple(var_names))

    def run(path, **options):
        defaults = {
            "chains": 2,
            "tune": 400,
            "random_seed": 3,
            "progressbar": False,
            "compute_convergence_checks": False,
            **RULE,
        }
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(nutpie, "compile_pymc_model", compile_once)
            options = defaults | options
            return chainstop.sample(model=model, nuts_sampler="nutpie", checkpoint=path, **options)

    run(None)
    return run


def outline(idata):
    return {
        name: (
            {key: group[key].dims for key in group.data_vars if group[key].dtype.kind in "biuf"},
            {key: group[key].values.tolist() for key in group.coords if key != "draw"},
        )
        for name, group in groups_of(idata).items()
        if group.data_vars
    }


def test_nutpie_is_unchanged_and_its_result_is_returned_again(on_nutpie, path):
    first, again = on_nutpie(path), on_nutpie(path)
    xr.testing.assert_equal(groups_of(first)["posterior"], groups_of(on_nutpie(None))["posterior"])
    for name, group in groups_of(first).items():
        xr.testing.assert_identical(groups_of(again)[name], group)
    assert chainstop.check(path, **RULE).draws == 120


def test_nutpie_keeps_its_draws_through_a_kill_and_a_sigterm(on_nutpie, path):
    endless, stored = {**NEVER, "draws": 10**6, "every": 10**5}, []
    for number in (signal.SIGKILL, signal.SIGTERM):
        before = max(rows(path), 400)
        assert signalled_at(before + 1, number, lambda: on_nutpie(path, **endless)) == -number
        stored.append(load([path], BUILT_IN))
    idata = on_nutpie(path, min_draws=stored[1].length + 200, draws=10**6, every=200)
    for draws in stored:
        assert_begins_with(idata, draws)
    assert_begins_with(idata, load([path], BUILT_IN))
    assert outline(idata) == outline(on_nutpie(None))
    assert chainstop.Report.from_idata(idata).stopped_by == "criteria"
    assert idata["posterior"].attrs["inference_library"] == "nutpie"


def test_nutpie_tunes_on_from_where_it_was(on_nutpie, path):
    def run():
        on_nutpie(path, tune=10**6)

    assert signalled_at(1, signal.SIGTERM, run) == -signal.SIGTERM
    with pytest.raises(NoDrawsYet, match="only tuning"):
        chainstop.check(path)
    done = rows(path)
    assert signalled_at(done + 1, signal.SIGKILL, run) == -signal.SIGKILL
    assert rows(path) > done
    assert contents(path).tune == 10**6


def test_nutpie_goes_on_though_var_names_leaves_out_a_free_variable(on_nutpie, path):
    with convergence_warnings():
        first = on_nutpie(path, var_names=["mu"], draws=50)
    idata = on_nutpie(path, var_names=["mu"], min_draws=120)
    np.testing.assert_array_equal(idata["posterior"]["mu"][:, :50], first["posterior"]["mu"])
    assert "scale" not in {*first["posterior"].data_vars, *idata["posterior"].data_vars}
    for report in (chainstop.Report.from_idata(idata), chainstop.check(path, **RULE)):
        assert list(report.parameters.index) == ["mu[north]", "mu[south]"]
        assert report.draws > 50


def test_a_resumed_run_has_a_checkpoint_too(nuts, path):
    def press(trace, draw):
        if draw.chain == 0 and not draw.tuning and next(counter) == 30:
            signal.raise_signal(signal.SIGINT)

    counter = iter(range(10**6))
    with convergence_warnings():
        source, other = (line(nuts, None, draws=45, random_seed=seed) for seed in (1, 2))
        line(nuts, path, resume=source, cores=2, callback=press, **ABREAST)
    stored = load([path], BUILT_IN)
    assert 45 < stored.length < 120
    with pytest.raises(InputError, match="does not begin with the draws given as resume="):
        line(nuts, path, resume=other)
    idata = line(nuts, path, resume=source, min_draws=120)
    assert_begins_with(idata, as_draws(source))
    assert_begins_with(idata, stored)
    assert idata["warmup_posterior"].sizes["draw"] == TUNE
    assert chainstop.check(path, **RULE).draws == idata["posterior"].sizes["draw"] >= 120


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_checkpoint_goes_on_or_is_resumed(path, version):
    shutil.copytree(STORED / f"checkpoint_{version}", path)
    options = {"model": small_model(), "cores": 1, "progressbar": False, "quiet": True, **RULE}
    stored = load([path], BUILT_IN)
    resumed = chainstop.sample(resume=path, **options | {"every": 5, "consecutive": 1})
    np.testing.assert_array_equal(resumed["observed_data"]["y"], [0.5, -1.0])
    idata = chainstop.sample(checkpoint=path, min_draws=40, **options)
    for each in (resumed, idata):
        assert_begins_with(each, stored)
    assert chainstop.Report.from_idata(idata).stopped_by == "criteria"
