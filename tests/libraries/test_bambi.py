"""Bambi shifts its intercept after sampling, and drops the offsets of its group effects."""

import re
from pathlib import Path

import bambi as bmb
import numpy as np
import pandas as pd
import pytest

import chainstop


def test_attach_reports_on_what_bambi_returns():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": np.arange(60.0), "site": list("abcdef") * 10})
    table["y"] = 2 + table["x"] + np.tile(rng.normal(size=6), 10) + rng.normal(size=60)
    stop = chainstop.Stop(criteria=["minBulkESS"], minBulkESS=50)
    idata = bmb.Model("y ~ x + (1|site)", table).fit(
        5000, tune=200, chains=2, cores=2, callback=stop, random_seed=1, progressbar=False
    )
    assert stop.report.parameters.loc["Intercept", "mean"] > 25
    report = chainstop.Report.from_idata(stop.attach(idata))
    assert (report.converged, report.stopped_by) == (True, "criteria")
    assert report.draws == idata["posterior"].sizes["draw"] < 5000
    intercept = float(idata["posterior"]["Intercept"].mean())
    assert report.parameters.loc["Intercept", "mean"] == pytest.approx(intercept)
    assert not any("offset" in label for label in report.parameters.index)


def test_the_manuals_example():
    page = (Path(__file__).parents[2] / "docs" / "pymc.md").read_text(encoding="utf-8")
    names = {}
    exec(re.search(r"```py\n(.*?)```", page, re.DOTALL)[1], names)
    assert chainstop.Report.from_idata(names["idata"]).converged
