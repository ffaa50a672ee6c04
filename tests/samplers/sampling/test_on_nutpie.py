"""`sample` on nutpie, beside ``pm.sample`` on nutpie."""

import dataclasses
import datetime as dt
import itertools
import os
import signal
import threading
from functools import cache

import numpy as np
import nutpie
import pymc as pm
import pytest
from nutpie.compiled_pyfunc import from_pyfunc
from pymc_cases import LOOSE, LOOSE_STOP, NEVER, assert_like_pymcs, convergence_warnings

import chainstop
from chainstop import ChainstopError, Report
from chainstop.errors import InputError

pytestmark = pytest.mark.order_last
PYMC_6 = not pm.__version__.startswith("5.")
BACKEND = {"backend": "numba"} if PYMC_6 else {}
#: PyMC 6 chooses nutpie by itself.
OPTIONS = {"tune": 50, "chains": 3, "random_seed": 5, "progressbar": False} | (
    {} if PYMC_6 else {"nuts_sampler": "nutpie"}
)


@pytest.fixture(scope="module")
def model():
    """In context, and compiled only once."""
    with pm.Model(coords={"site": ["north", "south"]}) as model:
        scale = pm.HalfNormal("scale")
        x = pm.Deterministic("x", scale * pm.Normal("z", dims="site"), dims="site")
        pm.Normal("y", x, pm.Data("noise", [1.0, 2.0], dims="site"), observed=[0.3, 1], dims="site")
    with pytest.MonkeyPatch.context() as patch, model:
        patch.setattr(nutpie, "compile_pymc_model", cache(nutpie.compile_pymc_model))
        yield model


@pytest.mark.parametrize(
    "options",
    [
        {"cores": 1},
        {"discard_tuned_samples": False, "target_accept": 0.95, "progressbar": True},
        {"nuts": {"max_treedepth": 2}, "idata_kwargs": {"include_transformed": True}}
        if PYMC_6
        else {"nuts_sampler_kwargs": {"maxdepth": 2}},
    ],
    ids=["plain", "warmup", "options"],
)
def test_it_returns_what_pm_sample_does(model, options):
    idata = chainstop.sample(**OPTIONS | options, **LOOSE)
    report = Report.from_idata(idata)
    assert (report.converged, report.chains, report.draws) == (True, 3, LOOSE_STOP)
    assert idata["posterior"].attrs["inference_library"] == "nutpie"
    assert_like_pymcs(idata, pm.sample(LOOSE_STOP, **OPTIONS | options))
    assert sorted(report.parameters.index) == [
        *["scale", "x[north]", "x[south]", "z[north]", "z[south]"]
    ]


def test_check_and_replay_agree_with_the_default_rule(model):
    idata = chainstop.sample(**OPTIONS | {"tune": 200, "chains": 4})
    report = Report.from_idata(idata)
    assert report.converged
    assert chainstop.check(idata).converged
    assert chainstop.replay(idata).draws == report.draws == idata["posterior"].sizes["draw"]


def test_a_generator_as_the_seed(model):
    ours = chainstop.sample(**OPTIONS | {"random_seed": np.random.default_rng(3)}, **LOOSE)
    theirs = pm.sample(LOOSE_STOP, **OPTIONS | {"random_seed": np.random.default_rng(3)})
    assert_like_pymcs(ours, theirs)


def test_a_block_keeps_nutpie_and_chooses_what_is_judged(model):
    with chainstop.Stop(var_names="scale", **LOOSE) as stop:
        idata = pm.sample(**OPTIONS)
    assert_like_pymcs(idata, pm.sample(LOOSE_STOP, **OPTIONS))
    assert stop.report == Report.from_idata(idata)
    assert list(stop.report.parameters.index) == ["scale"]


@pytest.mark.parametrize("cap", [1, 75])
def test_the_cap(model, cap):
    with convergence_warnings() as warned:
        idata = chainstop.sample(cap, **OPTIONS, **NEVER)
    assert (Report.from_idata(idata).stopped_by, len(warned)) == ("cap", 1)
    assert idata["posterior"]["x"].shape == (3, cap, 2)


def test_burn_in_joins_the_warmup(model):
    idata = chainstop.sample(**OPTIONS, **LOOSE, burn=20)
    expected = pm.sample(20 + LOOSE_STOP, **OPTIONS)["posterior"]["x"].values
    warmup = idata["warmup_posterior"]["x"].values
    # PyMC 5 keeps nutpie's tuning draws, whatever discard_tuned_samples says.
    np.testing.assert_array_equal(warmup[:, 0 if PYMC_6 else OPTIONS["tune"] :], expected[:, :20])
    np.testing.assert_array_equal(idata["posterior"]["x"], expected[:, 20:])


def test_a_nutpie_that_lacks_a_private_name_says_so_and_is_checked_afterwards(
    model, monkeypatch, tmp_path
):
    def renamed(*args, **options):
        sampler = sample(*args, **options)
        if options.get("blocking") is False:
            del sampler._save_warmup
        return sampler

    sample = nutpie.sample
    monkeypatch.setattr(nutpie, "sample", renamed)
    with pytest.warns(UserWarning, match="written only when this run ends.*no _save_warmup"):
        idata = chainstop.sample(checkpoint=tmp_path, **OPTIONS, **LOOSE)
    report = Report.from_idata(idata)
    assert (report.converged, report.draws, chainstop.check(tmp_path).draws) == (True, 1000, 1000)
    assert "checked afterwards" in report.warnings[-1]


def test_no_chain_runs_past_the_stop(model, monkeypatch):
    drawn = []

    def make_expand(*_):
        return lambda x: drawn.append(1) or {"z": x.copy()}

    cheap = from_pyfunc(
        2, lambda: lambda x: (-0.5 * x @ x, -x), make_expand, [np.dtype(float)], [(2,)], ["z"]
    )
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: cheap)
    chainstop.sample(**OPTIONS, **LOOSE, min_draws=200)
    assert 3 * 250 <= len(drawn) <= 3 * 250 * 1.15


def test_a_cap_beyond_any_memory_is_harmless(model):
    idata = chainstop.sample(10**15, **OPTIONS, **LOOSE)
    assert_like_pymcs(idata, pm.sample(LOOSE_STOP, **OPTIONS))


def test_a_run_ends_where_the_memory_would(model, monkeypatch):
    sysconf = os.sysconf
    monkeypatch.setattr(os, "sysconf", lambda name: 1 if name == "SC_PHYS_PAGES" else sysconf(name))
    with convergence_warnings():
        report = Report.from_idata(chainstop.sample(**OPTIONS, **NEVER))
    assert (report.stopped_by, report.draws) == ("cap", 1000)
    assert any("memory" in warning for warning in report.warnings)


@pytest.mark.filterwarnings("ignore:Passing `log_likelihood`:FutureWarning")
def test_max_time_ends_tuning(model, clock):
    more = {"idata_kwargs": {"log_likelihood": True}} if PYMC_6 else {}
    more |= clock.running_out_in_warm_up()
    with convergence_warnings() as warned:
        idata = chainstop.sample(**OPTIONS | {"tune": 10**7}, **more)
    report = Report.from_idata(idata)
    assert (report.status, report.stopped_by, report.draws) == ("undetermined", "time", 0)
    assert idata["posterior"]["x"].shape == (3, 0, 2)
    assert idata["warmup_posterior"].sizes["draw"] > 0
    assert "observed_data" in idata
    assert "tuning" in warned[0]


def test_ctrl_c_returns_the_draws(model):
    class Impatient:
        @chainstop.hookimpl
        def chainstop_on_check(self, progress):
            if progress.draws == 100:
                signal.raise_signal(signal.SIGINT)

    with convergence_warnings():
        idata = chainstop.sample(10**6, plugins=[Impatient()], **OPTIONS, **NEVER)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    report = Report.from_idata(idata)
    assert (report.stopped_by, report.draws >= 100) == ("interrupt", True)
    assert_like_pymcs(idata, pm.sample(report.draws, **OPTIONS))


def test_a_chain_that_dies_leaves_a_whole_result_on_the_error(model, monkeypatch):
    once = threading.Lock()

    def make_expand(*_):
        counter = itertools.count()

        def expand(x):
            if next(counter) == 150 and once.acquire(blocking=False):
                raise ZeroDivisionError("the solver gave up")
            return {"z": x.copy()}

        return expand

    failing = from_pyfunc(
        2, lambda: lambda x: (-0.5 * x @ x, -x), make_expand, [np.dtype(float)], [(2,)], ["z"]
    )
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: failing)
    with convergence_warnings(), pytest.raises(ChainstopError, match="chainstop_run") as raised:
        chainstop.sample(200, **OPTIONS, **NEVER)
    run = raised.value.chainstop_run
    assert run.idata["posterior"]["z"].shape == (3, 100, 2)
    assert "observed_data" in run.idata
    assert Report.from_idata(run.idata) == run.report


def test_labels_that_nutpie_rejects_are_named_with_a_remedy(model, monkeypatch):
    days = [dt.date(2020, 1, day) for day in (1, 2)]
    dated = dataclasses.replace(
        nutpie.compile_pymc_model(model, var_names=None, **BACKEND), _coords={"site": days}
    )
    monkeypatch.setattr(nutpie, "compile_pymc_model", lambda *_, **__: dated)
    with pytest.raises(InputError, match=r'labels of site, .* type date.*nuts_sampler="pymc"'):
        chainstop.sample(**OPTIONS)
