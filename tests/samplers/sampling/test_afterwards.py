"""Samplers that `sample` cannot stop."""

import pymc as pm
import pytest
from pymc_cases import (
    LOOSE,
    NEVER,
    Case,
    Exact,
    assert_like_pymcs,
    convergence_warnings,
    exact_case,
)

import chainstop
from chainstop import ChainstopError, Report


@pytest.fixture(scope="module")
def population():
    with pm.Model() as model:
        pm.Normal("x")
        return Case(model, pm.DEMetropolis())


class Counting(Exact):
    def setup_chain(self, rng, tune, draws):
        self.rng, self.last = rng, tune + draws


def said(caplog):
    return " ".join(r.getMessage() for r in caplog.records if r.name == "chainstop")


def test_it_runs_to_draws_and_says_so(population, caplog):
    idata = population.until_converged(draws=400, max_time=60, **LOOSE)
    report = Report.from_idata(idata)
    assert (report.converged, report.stopped_by, report.draws) == (True, "cap", 400)
    for text in (said(caplog), " ".join(report.warnings)):
        assert "DEMetropolis" in text
        assert "all 400 draws and is checked afterwards" in text
        assert "max_time has no effect" in text
    assert_like_pymcs(idata, population.sample(None, 400))


def test_without_draws_it_takes_pymcs_default(caplog):
    with convergence_warnings() as warned:
        idata = exact_case(Counting).until_converged(chains=2, burn=100, **NEVER)
    report = Report.from_idata(idata)
    assert (report.converged, report.burn, report.draws, len(warned)) == (False, 100, 900, 1)
    assert idata["posterior"].sizes["draw"] == 900
    assert "set draws=" in said(caplog)


def test_a_block_holds_its_report_and_gives_it_to_no_other_run(population):
    with chainstop.Stop(**LOOSE) as stop:
        idata = population.sample(None, 400)
        idata["posterior"]["x"] = idata["posterior"]["x"] + 100
    assert stop.report.parameters.loc["x", "mean"] == pytest.approx(100, abs=1)
    with pytest.raises(ChainstopError, match="not the draws"):
        stop.attach(population.sample(None, 400, random_seed=8))


@pytest.mark.order_last
@pytest.mark.filterwarnings("ignore")
@pytest.mark.skipif(pm.__version__.startswith("5."), reason="its ZarrTrace needs Zarr 2")
def test_a_zarr_trace(tmp_path, caplog):
    zarr = pytest.importorskip("zarr")
    from pymc.backends.zarr import ZarrTrace

    trace = ZarrTrace(zarr.storage.LocalStore(tmp_path), draws_per_chunk=200)
    idata = exact_case().until_converged(draws=200, chains=2, trace=trace, **LOOSE)
    assert (Report.from_idata(idata).converged, idata["posterior"].sizes["draw"]) == (True, 200)
    assert "ZarrTrace" in said(caplog)
