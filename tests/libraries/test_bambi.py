"""Bambi shifts its intercept after sampling, and drops the offsets of its group effects."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import chainstop


@pytest.fixture(scope="module")
def model():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.arange(60.0), "site": list("abcdef") * 10})
    table["y"] = 2 + table["x"] + np.tile(rng.normal(size=6), 10) + rng.normal(size=60)
    return bmb.Model("y ~ x + (1|site)", table)


def test_attach_reports_on_what_bambi_returns(model):
    stop = chainstop.Stop(criteria=["minBulkESS"], minBulkESS=50)
    idata = model.fit(
        5000, tune=200, chains=2, cores=2, callback=stop, random_seed=1, progressbar=False
    )
    assert stop.report.parameters.loc["Intercept", "mean"] > 25
    report = chainstop.Report.from_idata(stop.attach(idata))
    assert (report.converged, report.stopped_by) == (True, "criteria")
    assert report.draws == idata["posterior"].sizes["draw"] < 5000
    intercept = float(idata["posterior"]["Intercept"].mean())
    assert report.parameters.loc["Intercept", "mean"] == pytest.approx(intercept)
    assert not any("offset" in label for label in report.parameters.index)


@pytest.mark.parametrize("method", ["pymc", pytest.param("nutpie", marks=pytest.mark.order_last)])
def test_a_block_stops_bambi_and_reports_on_what_it_returns(model, method):
    options = {"tune": 200, "chains": 2, "random_seed": 1, "progressbar": False}
    with chainstop.Stop(criteria=["minBulkESS"], minBulkESS=50) as stop:
        idata = model.fit(draws=20_000, inference_method=method, **options)
    report, posterior = chainstop.Report.from_idata(idata), idata["posterior"]
    assert report == stop.report
    assert (report.converged, report.stopped_by) == (True, "criteria")
    assert posterior.attrs["inference_library"] == method
    intercept = float(posterior["Intercept"].mean())
    assert report.parameters.loc["Intercept", "mean"] == pytest.approx(intercept)
    plain = model.fit(draws=report.draws, inference_method=method, **options)
    np.testing.assert_array_equal(posterior["x"], plain["posterior"]["x"])


def test_bambi_survives_a_time_limit_in_tuning(model, clock):
    stop = chainstop.Stop(**clock.running_out_in_warm_up())
    with pytest.warns(chainstop.ConvergenceWarning, match="tuning"), stop:
        idata = model.fit(tune=10**7, chains=2, inference_method="pymc", progressbar=False)
    assert chainstop.Report.from_idata(idata).stopped_by == "time"


def test_the_advice_for_a_short_fit_works(model, tmp_path):
    rule = {"criteria": ["minBulkESS"], "minBulkESS": 50}
    options = {"tune": 100, "chains": 2, "inference_method": "pymc", "progressbar": False}
    folder = tmp_path / "fit.ckpt"
    with pytest.warns(chainstop.ConvergenceWarning), chainstop.Stop(**rule) as stop:
        short = model.fit(draws=20, checkpoint=folder, **options)
    assert "checkpoint=" in stop.report.message
    assert "resume=" not in stop.report.message
    with chainstop.Stop(**rule) as stop:
        with pytest.raises(chainstop.ChainstopError, match="Bambi changes the draws"):
            model.fit(draws=20_000, resume=short, **options)
        for way in ("resume", "checkpoint"):
            whole = model.fit(draws=20_000, **{way: folder}, **options)
            assert stop.report.converged
            np.testing.assert_array_equal(whole["posterior"]["x"][:, :20], short["posterior"]["x"])
